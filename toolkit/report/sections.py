"""The page's text, as HTML. Whatever comes from a result is escaped here."""

import json
import re
from html import escape

import numpy as np
import xarray as xr

from cardiozoo.analyses.common.spans import clock
from cardiozoo.analyses.hrv.summarize.measures import SHOWN
from cardiozoo.analyses.review.channels import channels_of, seconds_of
from cardiozoo.analyses.review.figures import Figure
from cardiozoo.report.figures import as_written, figures_of

_CLOCK = r"\d+(?::\d\d){1,2}(?:\.\d)?"
_SPAN = re.compile(rf"(?<= ){_CLOCK}(?:–{_CLOCK})?")


def sections(result: xr.DataTree) -> dict[str, str]:
    """By their names in `page.html`."""
    names, figures = ", ".join(own.name for own in channels_of(result)), figures_of(result)
    length, checks = clock(seconds_of(result)), _listed(result, "model_checks")
    return {
        "subtitle": escape(f"{names} · {result.attrs['fs']:g} Hz · {length} long"),
        "figures": "".join(map(_card, figures)),
        "notes": _paragraphs(_listed(result, "notes")),
        "warnings": _warnings(_listed(result, "warnings")),
        "variability": _variability(result),
        "bases": _table(figures),
        "checks": _paragraphs(checks or ["They found nothing."]),
        "version": escape(result.attrs["cardiozoo_version"]),
    }


def _listed(node: xr.DataTree | xr.Dataset, key: str) -> list[str]:
    return json.loads(node.attrs.get(key, "[]"))


def _paragraphs(texts: list[str]) -> str:
    return "".join(f"<p>{escape(text)}</p>" for text in texts)


def _card(figure: Figure) -> str:
    value, interval = as_written(figure)
    return (
        f'<div title="{escape(figure.basis)}"><dt>{escape(figure.label)}</dt>'
        f"<dd>{value} <small>{interval}</small></dd></div>"
    )


def _warnings(texts: list[str]) -> str:
    """Each has its first sentence in bold, and its times as links to the signal."""
    if not texts:
        return '<p class="clear">Nothing was found that changes how to read this recording.</p>'
    linked = (_SPAN.sub(r'<a href="#signal" class="time">\g<0></a>', escape(own)) for own in texts)
    items = (re.sub(r"^[^.<]{1,40}\.(?= )", r"<b>\g<0></b>", own) for own in linked)
    return f'<h2>Warnings</h2><ul id="warnings">{"".join(f"<li>{own}</li>" for own in items)}</ul>'


def _variability(result: xr.DataTree) -> str:
    if "variability" not in result.children:
        return ""
    found, figures = result["variability"].dataset, []
    for name, (label, factor) in SHOWN.items():
        if np.isfinite(draws := factor * found[name].values).any():
            median, low, high = np.nanquantile(draws, [0.5, 0.025, 0.975])
            figures.append(Figure(name, label, median, low, high, ""))
    cautions = (
        own.replace("lf is NaN", "No LF").replace("hf is NaN", "No HF")
        for own in _listed(found, "warnings")
    )
    low, middle, high = json.loads(found.attrs["bands"])
    bands = f"LF is from {low:.2g} to {middle:.2g} Hz, and HF from there to {high:.2g} Hz."
    return _table(figures) + _paragraphs([bands, *cautions])


def _table(figures: list[Figure]) -> str:
    rows = (
        "<tr><th>{}</th><td>{}</td><td>{}</td><td>{}</td></tr>".format(
            escape(own.label), *as_written(own), escape(own.basis)
        )
        for own in figures
    )
    return (
        f"<table><tr><td></td><td></td><td>95% interval</td><td></td></tr>{''.join(rows)}</table>"
    )
