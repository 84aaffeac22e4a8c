"""Each beat's shape, and the typical beat of each shape in every channel."""

import numpy as np
import xarray as xr
from scipy import signal

from cardiozoo.analyses.delineation.summarize.marks import POINTS
from cardiozoo.analyses.review.beats import column, is_usual, period_of
from cardiozoo.analyses.review.channels import Channel, channels_of, pace_of

NO_SHAPE = -1
INTERVALS = ("pr", "qrs", "qt")
_COMPARED_FS = 125.0  # at an adult's pace
_REACH, _SLACK = 15, 6  # samples at that rate, to each side
_MOST_BEATS = 400  # spread over the recording, for a typical beat
_LAGS = 240
_ONSET = 0.1  # s before a beat's time, by which even a wide complex has not begun


def typical_beats(result: xr.DataTree) -> tuple[np.ndarray, xr.Dataset]:
    """Each beat's `shape_id`, which is 0 for the usual shape, and the group `shapes`."""
    beats, channels, fs = result["beats"].dataset, channels_of(result), result.attrs["fs"]
    pace, usual = pace_of(result), is_usual(beats)
    ids, centres = _sorted_by_shape(beats, channels[0], fs, _COMPARED_FS * pace)
    period = min(period_of(beats), 1.2 / pace)
    lags = np.linspace(-0.4 * period, 0.8 * period, _LAGS + 1)
    until_next = np.diff(centres, append=np.inf) - _ONSET / pace
    shapes = np.unique(ids[ids != NO_SHAPE])
    curves = np.empty((3, len(shapes), len(channels), len(lags)), np.float32)
    by_beat = {name: beats[name].values - centres for name in POINTS if name in beats}
    by_beat |= {name: beats[name].values for name in INTERVALS if name in beats}
    medians = {name: np.full(len(shapes), np.nan) for name in by_beat}
    for k, shape in enumerate(shapes):
        rows = np.flatnonzero(ids == shape)
        rows = rows[usual[rows]] if shape == 0 and usual[rows].any() else rows
        some = rows[:: -(-len(rows) // _MOST_BEATS)]
        for c, own in enumerate(channels):
            cut = _cut(own.values, fs, centres[some], lags)
            if own.kind == "ecg":  # an early beat is no part of the one before it
                cut[lags > until_next[some, None]] = np.nan
            elif c:  # the pulse beside it, which not every beat has
                cut[column(beats, "pulse_prob", 1.0)[some] < 0.5] = np.nan
            curves[:, k, c] = _deciles(cut, own.kind != "pulse")
        for name, values in by_beat.items():
            if 2 * np.isfinite(values[rows]).sum() >= len(rows):
                medians[name][k] = np.nanmedian(values[rows])
    variables: dict[str, tuple] = {
        name: (("shape_id", "channel", "lag"), own)
        for name, own in zip(("low", "median", "high"), curves, strict=True)
    }
    variables["count"] = "shape_id", np.bincount(ids[ids != NO_SHAPE])[shapes]
    variables |= {name: ("shape_id", own, {"units": "s"}) for name, own in medians.items()}
    names = [own.name for own in channels]
    return ids, xr.Dataset(
        variables, {"shape_id": shapes, "channel": names, "lag": ("lag", lags, {"units": "s"})}
    )


def _sorted_by_shape(
    beats: xr.Dataset, main: Channel, fs: float, rate: float
) -> tuple[np.ndarray, np.ndarray]:
    """The model says which beats have another shape. Those are grouped, and aligned in groups."""
    from cardiozoo.analyses.beats.summarize.shapes import group_beats  # the page needs no JAX

    centres, ids = beats["time"].values.copy(), np.zeros(beats.sizes["beat"], int)
    is_odd = column(beats, "odd_prob", 0.0) > column(beats, "probability", 1.0) / 2
    if not is_odd.any():
        return ids, centres
    wide = np.arange(-_REACH - _SLACK, _REACH + _SLACK + 1)
    x = main.values if main.clean is None else main.clean
    cut = signal.detrend(np.nan_to_num(_cut(x, fs, centres[is_odd], wide / rate)))
    places = len(wide) * np.arange(len(cut)) - wide[0]
    found = group_beats(cut.ravel(), places, wide[_SLACK:-_SLACK], np.zeros(len(cut)), _SLACK)
    shifts, kinds = (found.centres - places) / rate, np.full(len(cut), NO_SHAPE)
    groups, counts = np.unique(found.kinds[found.kinds >= 0], return_counts=True)
    for number, group in enumerate(groups[np.argsort(-counts, kind="stable")], 1):
        members = found.kinds == group
        shifts[members] -= np.median(shifts[members])
        kinds[members] = number
    # A beat's own peak is the finer guide, unless it is another peak than its group's.
    centres[is_odd] += np.where(np.abs(shifts) > 1.5 / rate, shifts, 0)
    ids[is_odd] = kinds
    return ids, centres


def _cut(x: np.ndarray, fs: float, times: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """(time, lag), and NaN beyond the ends. Unlike `windows`, it builds nothing as long as `x`."""
    places = np.add.outer(times, lags) * fs
    left = np.floor(places).astype(int).clip(0, len(x) - 2)
    values = x[left] + (places - left) * (x[left + 1] - x[left])
    return np.where((places >= 0) & (places <= len(x) - 1), values, np.nan)


def _deciles(cut: np.ndarray, level: bool) -> np.ndarray:
    """The first, fifth and ninth at each lag. Each beat's baseline is taken out if `level`."""
    found = np.full((3, cut.shape[1]), np.nan)
    if len(cut := cut[np.isfinite(cut).any(1)]):
        cut = cut - np.nanmedian(cut, 1, keepdims=True) if level else cut
        is_whole, is_seen = np.isfinite(cut).all(1), np.isfinite(cut).any(0)
        if is_whole.mean() > 0.5:
            return np.quantile(cut[is_whole], [0.1, 0.5, 0.9], 0)
        found[:, is_seen] = np.nanquantile(cut[:, is_seen], [0.1, 0.5, 0.9], 0)
    return found
