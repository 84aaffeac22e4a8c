"""The side bar. It is added as the pages are read, so GitHub shows them without directives."""

import shutil
from pathlib import Path

from sphinx.application import Sphinx

SECTIONS = {
    "Recordings": ["docs/analyses", "docs/files"],
    "Models": ["docs/declaring", "docs/posteriors", "docs/methods", "docs/modelling", "docs/zoo"],
    "Tutorials": ["tutorials/first_model", "tutorials/your_variant", "tutorials/*"],
    "Measurements": ["docs/accuracy", "docs/speed", "benchmarks/README"],
    "Reference": ["docs/api", "docs/architecture"],
}


def toctree(entries: list[str], caption: str = "") -> str:
    options = [":hidden:", ":glob:", *[f":caption: {caption}"] * bool(caption)]
    return "\n".join(["\n", "```{toctree}", *options, "", *entries, "```"])


def add_contents(app: Sphinx, page: str, source: list[str]) -> None:
    """The README holds the sections, and a page those in the folder of its name."""
    if page == app.config.root_doc:
        source[0] += "".join(toctree(entries, name) for name, entries in SECTIONS.items())
    elif page == "benchmarks/README":
        source[0] += toctree(["results/*"])
    elif page.startswith("docs/") and (app.srcdir / page).is_dir():
        source[0] += toctree([f"{Path(page).name}/*"])


def add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(app.outdir / f"{app.config.root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_contents)
    app.connect("build-finished", add_index)
