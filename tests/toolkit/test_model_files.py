import sys

from cardiozoo.model_files import load_model


def test_a_model_file_imports_its_neighbours(tmp_path):
    (tmp_path / "neighbouring_parts.py").write_text("def walk():\n    return 7\n")
    (tmp_path / "mine.py").write_text("from neighbouring_parts import walk\n")
    before = list(sys.path)
    assert load_model(f"{tmp_path / 'mine.py'}:walk")() == 7
    assert sys.path == before
