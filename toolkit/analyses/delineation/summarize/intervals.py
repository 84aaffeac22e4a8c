"""PR, QRS, QT and QTc from the points: for each beat, for the recording, and as draws.

A point's posterior is taken as normal. Part of its variance is shared by all the beats, as a reader
who marks one T wave late marks the next one late too; so it does not average out.
"""

import numpy as np
import xarray as xr

from cardiozoo.analyses.delineation.summarize.marks import POINTS
from cardiozoo.results import Columns, drawn

# By name: from which point to which, and the power of the RR interval that divides it.
INTERVALS = {
    "pr": ("p_on", "qrs_on", 0.0),
    "qrs": ("qrs_on", "qrs_off", 0.0),
    "qt": ("qrs_on", "t_off", 0.0),
    "qtc": ("qrs_on", "t_off", 1 / 2),  # Bazett
    "qtc_fridericia": ("qrs_on", "t_off", 1 / 3),
}
SHARED = {False: 0.6, True: 0.15}  # without a reader's marks, and with them; as cross-validated


def per_beat(times: np.ndarray, sd: np.ndarray, rr: np.ndarray) -> Columns:
    """`times` and `sd` are over (beat, point)."""
    columns = {}
    for name, (first, last, power) in INTERVALS.items():
        ends = [POINTS.index(first), POINTS.index(last)]
        columns[name] = np.diff(times[:, ends])[:, 0] / rr**power, "s"
        columns[f"{name}_sd"] = np.hypot(*sd[:, ends].T) / rr**power, "s"
    return columns


def typical(beats: xr.Dataset, shared: float) -> xr.Dataset:
    """Medians over the usual beats. An interval that under half of them have is left out."""
    found: dict[str, float] = {}
    for name in INTERVALS:
        if (rows := _counted(beats, name)).any():
            sd = np.median(beats[f"{name}_sd"].values[rows])
            sd *= np.sqrt(shared + (1 - shared) * np.pi / 2 / rows.sum())
            found |= {name: np.median(beats[name].values[rows]), f"{name}_sd": sd}
    return xr.Dataset({name: ((), value, {"units": "s"}) for name, value in found.items()})


def posterior(beats: xr.Dataset, shared: float, seed: int, count: int) -> xr.Dataset:
    times, sd = (np.column_stack([beats[p + end] for p in POINTS]) for end in ("", "_sd"))
    rng, rr = np.random.default_rng(abs(seed)), beats["rr"].values
    columns = {name: np.empty((count, len(rr))) for name in (*POINTS, *INTERVALS)}
    for k in range(count):
        common, own = rng.normal(size=len(POINTS)), rng.normal(size=times.shape)
        points = times + sd * (np.sqrt(shared) * common + np.sqrt(1 - shared) * own)
        points = np.where(np.isnan(points), np.nan, np.fmax.accumulate(points, 1))
        intervals = {name: own for name, (own, _) in per_beat(points, sd, rr).items()}
        for name, values in (dict(zip(POINTS, points.T, strict=True)) | intervals).items():
            if name in columns:
                columns[name][k] = values
    for name in INTERVALS:
        if (rows := _counted(beats, name)).any():
            columns[f"typical_{name}"] = np.median(columns[name][:, rows], 1)
    return drawn({name: (own, "s") for name, own in columns.items()}, "beat")


def _counted(beats: xr.Dataset, name: str) -> np.ndarray:
    is_usual = beats["normal_prob"].values >= min(0.5, float(beats["normal_prob"].median()))
    rows = is_usual & np.isfinite(beats[name].values)
    return rows & (2 * rows.sum() >= is_usual.sum())
