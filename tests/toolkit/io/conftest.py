import pytest

from cardiozoo.io.arrays import mat_to_npz, matlab_files


@pytest.fixture
def quick_matlab(monkeypatch):
    """Reads MAT files in this process, which saves a second for each."""

    def run_reader(path, copy, reader, sizes):
        mat_to_npz.copy_arrays(str(path), str(copy), reader)
        return True

    monkeypatch.setattr(matlab_files, "_run_reader", run_reader)
