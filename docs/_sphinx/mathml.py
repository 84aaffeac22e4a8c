"""Equations as MathML, which browsers typeset with no script and no download."""

import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator


def typeset(translator: HTML5Translator, node: nodes.Element) -> None:
    is_block = isinstance(node, nodes.math_block)
    latex = node.astext().strip("`")  # GitHub's $`...`$
    latex = latex.replace("{aligned}", "{align*}")  # the converter's name for it
    markup = convert(latex, display="block" if is_block else "inline")
    markup = markup.replace("<mi>&#x0007E;</mi>", "<mo>&#x0223C;</mo>")  # its \sim is a plain tilde
    if unknown := re.search(r"\\[A-Za-z]+", markup):
        logging.getLogger(__name__).warning(f"cannot typeset {unknown[0]}", location=node)
    translator.body.append(f'<div class="equation">{markup}</div>' if is_block else markup)
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (typeset, None), (typeset, None))
