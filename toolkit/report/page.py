"""`write_report`: one web page that needs no network."""

import json
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template

import xarray as xr

from cardiozoo.errors import InputError
from cardiozoo.io.writing import as_text
from cardiozoo.report.figures import key_figures, rounded
from cardiozoo.report.packing import pack


def write_report(result: xr.DataTree, path: str | Path, *, title: str = "Recording") -> None:
    """Write a result of `analyze` as one self-contained HTML file."""
    if result.attrs.get("analysis") != "analyze":
        raise InputError("A report is made from a result of analyze.")
    channels, warnings = (json.loads(result.attrs[key]) for key in ("channels", "warnings"))
    data, parts = pack(result, channels), files("cardiozoo.report") / "data"
    minutes, seconds = divmod(round(data["seconds"]), 60)
    length = f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    figures = key_figures(result).items()
    page = Template((parts / "page.html").read_text("utf-8")).substitute(
        title=escape(title),
        subtitle=escape(f"{' and '.join(channels)} · {result.attrs['fs']:g} Hz · {length} long"),
        figures="".join(
            f"<div><dd>{rounded(v)}</dd><dt>{escape(k)}</dt></div>" for k, v in figures
        ),
        warnings="".join(f"<li>{escape(text)}</li>" for text in warnings or ["None."]),
        version=escape(result.attrs["cardiozoo_version"]),
        data=json.dumps(data).replace("<", "\\u003c"),  # no name can close the script element
        script=(parts / "viewer.js").read_text("utf-8"),
    )
    Path(path).write_text(as_text(page), "utf-8")
