"""The manual's settings. Its source is the repository, so links work as they do on GitHub."""

import sys
from pathlib import Path

import cardiozoo

sys.path.append(str(Path(__file__).parent))

project, release = "cardiozoo", cardiozoo.__version__
extensions = [
    *("myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"),
    *("contents", "mathml", "public_names"),
]
root_doc = "README"
include_patterns = [
    *("README.md", "docs/**.md", "docs/api/*.rst", "tutorials/*.ipynb"),
    *("benchmarks/README.md", "benchmarks/results/*.md"),
]
exclude_patterns = [".*", "build", "out"]

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
nb_execution_mode = "off"
nb_merge_streams = True
highlight_language = "none"

default_role = "py:obj"
add_module_names = False
autodoc_preserve_defaults = True
autodoc_typehints = "none"
autosummary_generate = False
napoleon_use_param = False  # so that arguments which share a line keep sharing it
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_math_renderer = "mathml"
html_static_path = ["manual.css"]
html_css_files = ["manual.css"]
html_show_search_summary = False  # a page opened from disk may not fetch the others
html_copy_source = html_show_copyright = False
