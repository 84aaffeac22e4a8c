import os
import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import cardiozoo as cz

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.stem)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(examples(page)), str(page), "exec"), {})


def test_links_lead_somewhere():
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text())
    ]
    assert links
    assert [(page.name, link) for page, link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("package", [cz, cz.models, cz.inference, cz.diagnostics])
def test_the_reference_lists_every_public_name(package):
    reference = (ROOT / "docs" / "api.md").read_text()
    assert all(hasattr(package, name) for name in package.__all__)
    assert [name for name in package.__all__ if not re.search(rf"`{name}[(`]", reference)] == []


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
