"""`write_report`: one web page that needs no network."""

import json
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template

import xarray as xr

from cardiozoo.errors import InputError
from cardiozoo.io.writing import as_text
from cardiozoo.report.plots import plot_data
from cardiozoo.report.sections import sections

_SCRIPTS = ("unpack", "plot", "signals", "timelines", "shapes", "variability", "jumps", "viewer")


def write_report(result: xr.DataTree, path: str | Path, *, title: str = "Recording") -> None:
    """Write a result of `analyze` as one self-contained HTML file.

    The page has the headline figures, the warnings, every channel, quality and trends over time,
    the typical beats, variability and the model checks.

    Args:
        result: From `analyze`, or from `load` if it was saved, by this release or an earlier one.
        path: The file to write. One that exists is replaced.
        title: The page's heading.

    Returns:
        None. Open the file in a browser; it needs no network.

    Raises:
        InputError: If `result` is not from `analyze`.

    Example:
        >>> import pathlib, tempfile
        >>> import cardiozoo as cz
        >>> result = cz.analyze(cz.example_recording().sel(time=slice(0, 20)))
        >>> page = pathlib.Path(tempfile.mkdtemp(), "report.html")
        >>> cz.write_report(result, page, title="Record 208")
        >>> "<h1>Record 208</h1>" in page.read_text("utf-8")
        True
    """
    if not isinstance(result, xr.DataTree) or result.attrs.get("analysis") != "analyze":
        raise InputError("A report is made from a result of analyze.")
    if "findings" not in result.children:
        from cardiozoo.analyses.review.analysis import reviewed

        result = reviewed(result)
    parts, data = files("cardiozoo.report") / "data", plot_data(result)
    fields = sections(result) | {
        "title": escape(title),
        "style": (parts / "page.css").read_text("utf-8"),
        "script": "\n".join((parts / f"{name}.js").read_text("utf-8") for name in _SCRIPTS),
    }
    head, tail = (
        as_text(Template(half).substitute(fields))
        for half in (parts / "page.html").read_text("utf-8").split("$data")
    )
    with Path(path).open("w", encoding="utf-8") as file:
        file.write(head)
        for piece in json.JSONEncoder(allow_nan=False).iterencode(data):  # a day's are tens of MB
            file.write(piece.replace("<", "\\u003c"))  # no name can close the script element
        file.write(tail)
