"""Which files hold a result of `analyze`, and how each is written."""

from pathlib import Path

import numpy as np
import xarray as xr

from cardiozoo.analyses.delineation.summarize.marks import POINTS, write_marks
from cardiozoo.io.writing import Writer, write_csv, write_netcdf
from cardiozoo.report.page import write_report

SUFFIXES = "nc csv ann html"


def writers(result: xr.DataTree, title: str) -> list[Writer]:
    """One for each of `SUFFIXES`."""
    return [
        lambda path: write_netcdf(result, path),
        lambda path: write_csv(result["beats"].to_dataset(), path),
        lambda path: _write_annotations(result, path),
        lambda path: write_report(result, path, title=title),
    ]


def _write_annotations(result: xr.DataTree, path: Path) -> None:
    beats = result["beats"].to_dataset()
    if not beats.sizes["beat"]:
        path.write_bytes(bytes(2))  # the format's end mark, alone
        return
    if "r_peak" not in beats:
        beats = beats.assign(
            dict.fromkeys(POINTS, beats["time"] * np.nan) | {"r_peak": beats["time"]}
        )
    write_marks(beats, result.attrs["fs"], path, result.attrs["start"])
