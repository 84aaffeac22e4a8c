"""What the page's scripts draw, taken from a result."""

import json
from typing import Any

import numpy as np
import xarray as xr

from cardiozoo.analyses.delineation.summarize.marks import POINTS
from cardiozoo.analyses.review.beats import (
    column,
    doubtful,
    ends_usual_interval,
    is_usual,
)
from cardiozoo.analyses.review.channels import channels_of, has_pressure, pace_of, seconds_of
from cardiozoo.analyses.review.findings import BY_BEAT
from cardiozoo.analyses.review.quality import NOISY_DB
from cardiozoo.analyses.review.shapes import INTERVALS
from cardiozoo.analyses.review.wording import WORDING
from cardiozoo.report.packing import floats, signal, times

Data = dict[str, Any]
_TRACK_POINTS = 1200  # about one for each pixel
_TRENDS = {  # title: (columns of the beat table, factor)
    "Intervals (ms)": (INTERVALS, 1000),
    "Transit time (ms)": (("ptt",), 1000),
}
_PRESSURES = {"Systolic and diastolic": (("sbp", "dbp"), 1)}


def plot_data(result: xr.DataTree) -> Data:
    fs, pace, quality = result.attrs["fs"], pace_of(result), result["quality"].dataset
    return {
        "seconds": seconds_of(result),
        "pace": pace,
        "signals": [
            signal(own, fs, pace) | {"name": own.name, "units": own.units, "kind": own.kind}
            for own in channels_of(result)
        ],
        "beats": _beats(result["beats"].dataset),
        "doubtful": _doubtful(result),
        "findings": _findings(result["findings"].dataset),
        "quality": {
            "start": times(quality["start"]),
            "snr": [floats(np.round(own)) for own in quality["snr"].values.T],
            "noisy": NOISY_DB,
        },
        "trends": _trends(result),
        "shapes": _shapes(result["shapes"].dataset),
        "hasRate": "rate" in result["figures"]["figure"],
        "spectrum": _spectrum(result),
    }


def _beats(beats: Any) -> Data:
    marks = {name: beats[name] - beats["time"] for name in POINTS if name in beats}
    return {
        "time": times(beats["time"]),
        "interval": floats(np.round(1000 * beats["interval"], 1)),
        "usual": floats(usual := is_usual(beats)),
        "usualInterval": floats(ends_usual_interval(beats, usual)),
        "shape": floats(beats["shape_id"]),
        "marks": {
            name: floats(np.round(lag, 3))
            for name, lag in (marks or {"beat": 0 * beats["time"]}).items()
        },
    }


def _doubtful(result: xr.DataTree) -> Data:
    at, probability = doubtful(result)
    return {"time": times(at), "probability": floats(probability)}


def _findings(findings: Any) -> list[Data]:
    rows = zip(
        *(findings[name].values.tolist() for name in ("kind", "channel", "start", "stop")),
        strict=True,
    )
    return [
        {
            "title": WORDING[kind][0],
            "channel": name,
            "start": round(start, 3),
            "stop": round(stop, 3),
        }
        for kind, name, start, stop in rows
        if kind not in BY_BEAT
    ]


def _trends(result: xr.DataTree) -> list[Data]:
    beats = result["beats"].dataset
    rate: list[Data] = [
        {
            "label": "from the beats",
            "values": floats(np.round(60 / beats["interval"], 1)),
            "colour": 0,
        }
    ]
    if "rate" in result.children:
        track = result["rate"].dataset
        apart = max(1 / pace_of(result), seconds_of(result) / _TRACK_POINTS)
        stride = max(1, round(apart / float(track["time"][1] - track["time"][0])))
        track = track.isel(time=slice(None, None, stride))
        bpm, sd = (floats(np.round(track[n].where(track["locked"]), 1)) for n in ("bpm", "bpm_sd"))
        step = float(track["time"][1])
        rate.append(
            {"label": "tracked, with 95% band", "values": bpm, "sd": sd, "step": step, "colour": 1}
        )
    trends = [{"title": "Rate (bpm)", "series": rate}]
    for title, (names, factor) in (_TRENDS | (_PRESSURES if has_pressure(result) else {})).items():
        series = [
            {"label": name.upper(), "values": floats(factor * beats[name]), "colour": k}
            for k, name in enumerate(names)
            if np.isfinite(column(beats, name, np.nan)).any()
        ]
        trends += [{"title": title, "series": series}] if series else []
    return trends


def _shapes(shapes: Any) -> list[Data]:
    found = []
    for shape_id in shapes["shape_id"].values.tolist():
        own = shapes.sel(shape_id=shape_id)
        curves = np.stack([own[name].values for name in ("low", "median", "high")], 1)
        found.append(
            {
                "id": shape_id,
                "count": own["count"].item(),
                "lags": (1000 * own["lag"].values[[0, -1]]).tolist(),
                "marks": _milliseconds(own, POINTS),
                "intervals": _milliseconds(own, INTERVALS),
                "curves": [[floats(line) for line in lines] for lines in curves],
            }
        )
    return found


def _milliseconds(shape: Any, names: tuple[str, ...]) -> dict[str, float]:
    return {
        name: 1000 * shape[name].item() for name in names if name in shape and shape[name].count()
    }


def _spectrum(result: xr.DataTree) -> Data | None:
    if "variability" not in result.children or "density" not in result["variability"]:
        return None
    found = result["variability"].dataset
    return {
        "top": found["frequency"].values[-1].item(),
        "bands": json.loads(found.attrs["bands"]),
        "curves": [floats(1e6 * found[f"density{end}"]) for end in ("_low", "", "_high")],
    }
