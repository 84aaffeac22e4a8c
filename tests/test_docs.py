import os
import re
import runpy
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
PAGES = [
    README,
    *sorted(page for own in ("docs", "benchmarks") for page in (ROOT / own).rglob("*.md")),
]


def examples(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M))


# The block in api.md holds only the imports of the docstrings' examples.
WITH_EXAMPLES = [page for page in PAGES if examples(page) and page.name != "api.md"]
QUICK = {"README", "beats", "beat_sequence", "files", "multi_harmonic", "priors"}


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.slow] * (page.stem not in QUICK), id=page.stem)
        for page in WITH_EXAMPLES
    ],
)
def test_examples_hold(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile(examples(page), str(page), "exec"), {})


def test_examples_check_their_results():
    assert [p.name for p in WITH_EXAMPLES if not re.search("^assert ", examples(p), re.M)] == []


def test_links_lead_somewhere():
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text())
    ]
    assert links
    assert [(page.name, link) for page, link in links if not (page.parent / link).exists()] == []


def test_a_benchmark_keeps_only_a_whole_table(tmp_path, monkeypatch, capsys):
    (results := tmp_path / "benchmarks" / "results").mkdir(parents=True)
    script = results.parent / "result_files.py"
    script.write_text((ROOT / "benchmarks" / script.name).read_text())
    recorded = runpy.run_path(str(script))["recorded"]
    monkeypatch.setattr(sys, "argv", [str(results.parent / "f1.py"), "--data", str(tmp_path)])
    with recorded("f1", "Beats"):
        print("| whole |")
    with recorded("f1", "Beats", keep=False):
        print("| partial |")
    with pytest.raises(KeyboardInterrupt), recorded("f1", "Beats"):
        raise KeyboardInterrupt
    title, command, _, table = (results / "f1.md").read_text().split("\n\n")
    assert (title, command) == ("# Beats", "    python benchmarks/f1.py --data DIR")
    assert (table, capsys.readouterr().out) == ("| whole |\n", "| whole |\n| partial |\n")


@pytest.mark.parametrize("file", sorted((ROOT / "tutorials").glob("*.ipynb")), ids=lambda f: f.stem)
def test_tutorials_run_and_keep_their_pictures(file):
    notebook = nbformat.read(file, as_version=4)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any(
        "image/png" in output.get("data", {}) or "image/jpeg" in output.get("data", {})
        for output in outputs
    )
    if not os.environ.get("CARDIOZOO_SLOW_TESTS"):
        pytest.skip("CARDIOZOO_SLOW_TESTS is not set")
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": file.parent}}).execute()
