"""A result's series, packed small for the page. Signals come in tiles that it unpacks on demand."""

import base64
import zlib
from typing import Any

import numpy as np
import xarray as xr

from cardiozoo.analyses.delineation.summarize.marks import POINTS

_TILE_SECONDS = 60
_SHORT_SECONDS = 3600  # longer recordings are shown more coarsely
_MISSING = -(2**15)
_OVERVIEW_BLOCKS = 30_000
_TRENDS = {  # title: (columns of the beat table, factor)
    "Intervals (ms)": (("pr", "qrs", "qt"), 1000),
    "Transit time (ms)": (("ptt",), 1000),
    "Systolic and diastolic": (("sbp", "dbp"), 1),
}


def pack(result: xr.DataTree, labels: list[str]) -> dict[str, Any]:
    raw, beats, fs = result["observed_data"].dataset, result["beats"].dataset, result.attrs["fs"]
    seconds = raw.sizes["time"] / fs
    shown_fs, levels = (500, 2000) if seconds <= _SHORT_SECONDS else (125, 200)
    stride = max(1, round(fs / shown_fs))
    signals = []
    for name, label in zip(raw, labels, strict=True):
        lines = [raw[name].values]
        if "smoothed" in result.children:
            lines += [result["smoothed"][n].values for n in (str(name), f"{name}_sd")]
        units = raw[name].attrs.get("units")
        signal = _signal([line[::stride] for line in lines], fs / stride, levels)
        signals.append(signal | {"title": f"{label} ({units})" if units else label})
    marks = {name: beats[name] - beats["time"] for name in POINTS if name in beats}
    return {
        "seconds": seconds,
        "signals": signals,
        "beats": _encode(np.round(1000 * beats["time"].values), "<i4"),
        "marks": {
            n: _floats(np.round(lag, 3))
            for n, lag in (marks or {"beat": 0 * beats["time"]}).items()
        },
        "trends": _trends(result),
    }


def _signal(lines: list[np.ndarray], fs: float, levels: int) -> dict[str, Any]:
    size, block = (
        round(_TILE_SECONDS * fs),
        max(round(fs / 10), len(lines[0]) // _OVERVIEW_BLOCKS, 1),
    )
    tiles = [
        _tile([line[i : i + size] for line in lines], levels) for i in range(0, len(lines[0]), size)
    ]
    starts = np.arange(0, len(lines[0]), block)
    overview = [
        _floats(np.column_stack([f.reduceat(line, starts) for f in (np.fmin, np.fmax)]))
        for line in lines[:2]
    ]
    return {
        "fs": fs,
        "tileSize": size,
        "tiles": tiles,
        "overview": overview,
        "overviewFs": 2 * fs / block,
    }


def _tile(lines: list[np.ndarray], levels: int) -> dict[str, Any]:
    """Steps between whole levels, line after line. The last of three is a standard deviation."""
    known = np.concatenate([line[np.isfinite(line)] for line in lines[:2]])
    low, high = (known.min(), known.max()) if len(known) else (0.0, 1.0)
    step, parts = (high - low) / levels or 1.0, []
    for line, zero in zip(lines, (low, low, 0.0), strict=False):
        present = np.isfinite(line)
        changes = np.full(len(line), _MISSING)
        changes[present] = np.diff(
            np.round((line[present] - zero) / step).clip(0, 30_000), prepend=0
        )
        parts.append(changes)
    return {"low": float(low), "step": float(step), "data": _encode(np.concatenate(parts), "<i2")}


def _trends(result: xr.DataTree) -> list[dict[str, Any]]:
    beats = result["beats"].dataset
    rate: list[dict[str, Any]] = [
        {"label": "beat to beat", "values": _floats(np.round(60 / beats["interval"], 1))}
    ]
    if "rate" in result.children:
        track = result["rate"].dataset
        per_second = max(1, round(1 / float(track["time"][1] - track["time"][0])))
        track = track.isel(time=slice(None, None, per_second))
        locked = _floats(np.round(track["bpm"].where(track["locked"]), 1))
        rate.append(
            {"label": "tracked, where locked", "values": locked, "step": float(track["time"][1])}
        )
    trends = [{"title": "Rate (bpm)", "series": rate}]
    for title, (columns, factor) in _TRENDS.items():
        series = [
            {"label": column.upper(), "values": _floats(factor * beats[column])}
            for column in columns
            if column in beats and beats[column].count()
        ]
        trends += [{"title": title, "series": series}] if series else []
    return trends


def _floats(values: Any) -> str:
    return _encode(values, "<f4")


def _encode(values: Any, dtype: str) -> str:
    return base64.b64encode(zlib.compress(np.asarray(values).astype(dtype).tobytes())).decode()
