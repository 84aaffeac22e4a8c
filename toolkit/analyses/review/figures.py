"""The few numbers that sum up a result, each with its 95% posterior interval."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from cardiozoo.analyses.common.spans import share_within
from cardiozoo.analyses.review.beats import (
    column,
    ends_usual_interval,
    is_usual,
    rejected,
    usual_chance,
)
from cardiozoo.analyses.review.channels import has_pressure
from cardiozoo.analyses.review.findings import Finding, are_beats_told, spans_of, untold_spans

_MEDIANS = {  # column of the beat table: label, and the factor from seconds
    "pr": ("PR", 1000),
    "qrs": ("QRS", 1000),
    "qt": ("QT", 1000),
    "qtc": ("QTc, Bazett", 1000),
    "ptt": ("transit time", 1000),
    "sbp": ("systolic", 1),
    "dbp": ("diastolic", 1),
}
_DRAWS = 100
_FEW = 0.1  # of the intervals


class Figure(NamedTuple):
    name: str
    label: str
    value: float
    low: float  # NaN, as is `high`, if the result states no uncertainty
    high: float
    basis: str


def figure_table(result: xr.DataTree, findings: Sequence[Finding] = ()) -> xr.Dataset:
    """Of `analyze` or `find_beats`. What under half of the usual beats have is left out, as is
    what rests on a pulse's beats if those are in doubt for most of the time."""
    beats, rng = result["beats"].dataset, np.random.default_rng(abs(result.attrs.get("seed", 0)))
    is_tracked = result.attrs["kind"] == "pulse" and "rate" in result.children
    is_told = are_beats_told(result, findings)
    figures = [_beat_count(result, untold_spans(result, findings), is_told)]
    if is_told and "normal_prob" in beats:
        count = _count(1 - usual_chance(beats), ~is_usual(beats))
        figures.append(
            Figure("unusual", "unusual beats", *count, "early, late or of another shape")
        )
    if is_told and beats["interval"].count():
        figures.append(_rate(beats, rng))
    figures += _tracked_rate(result["rate"].dataset) if is_tracked else ()
    figures += _medians(result, spans_of(findings, "jumpy_transit", "clipped"), rng)
    names, *columns = zip(*figures, *_variability(result), strict=True)
    return xr.Dataset(
        {key: ("figure", list(own)) for key, own in zip(Figure._fields[1:], columns, strict=True)},
        {"figure": list(names)},
    )


def figures_in(table: Any) -> list[Figure]:
    columns = (table[key].values.tolist() for key in ("figure", *Figure._fields[1:]))
    return [Figure(*row) for row in zip(*columns, strict=True)]


def _beat_count(result: xr.DataTree, untold: np.ndarray, is_told: bool) -> Figure:
    """In the `untold` spans, the count may as well be that of the rate track."""
    beats = result["beats"].dataset
    chances = np.append(column(beats, "probability", np.nan), rejected(result)[1])
    value, low, high = _count(chances, np.arange(len(chances)) < beats.sizes["beat"])
    if len(untold):
        at, bpm, sd = (result["rate"].dataset[name].values for name in ("time", "bpm", "bpm_sd"))
        cycles, error = (own[_within(at, untold)].sum() * (at[1] - at[0]) / 60 for own in (bpm, sd))
        tracked = (~_within(beats["time"].values, untold)).sum() + cycles
        low = max(min(low, np.floor(tracked - 1.96 * error)), 0)
        high = max(high, np.ceil(tracked + 1.96 * error))
        if not is_told:
            basis = "by the rate track, where the beats are in doubt"
            return Figure("beats", "beats", np.round(tracked), low, high, basis)
    return Figure("beats", "beats", value, low, high, "all that are more likely than not")


def _within(times: np.ndarray, spans: np.ndarray) -> np.ndarray:
    return share_within(np.add.outer(times, [-1e-3, 1e-3]), spans) > 0


def _count(chances: np.ndarray, is_counted: np.ndarray) -> tuple[float, float, float]:
    """Less as many as may be false, and plus as many as may be missed. Both are rare: Poisson."""
    count, means = (
        float(is_counted.sum()),
        [(1 - chances[is_counted]).sum(), chances[~is_counted].sum()],
    )
    false, missed = np.ceil(special.pdtrik(0.975, np.maximum(means, 1e-9)))
    return count, float(np.maximum(count - false, 0)), count + missed


def _rate(beats: Any, rng: np.random.Generator) -> Figure:
    intervals, sd = beats["interval"].values, column(beats, "time_sd", np.nan)
    rows, chances = ends_usual_interval(beats, is_usual(beats)), usual_chance(beats)
    sd, known = np.hypot(sd, np.roll(sd, 1)), np.isfinite(intervals)
    is_irregular = column(beats, "irregular_prob", 0.0).mean() > 0.5
    if rows.sum() >= _FEW * known.sum() and not is_irregular:
        period = np.median(intervals[rows])
        error = _median_sd(intervals, sd, np.minimum(chances, np.roll(chances, 1)), rng)
        basis = f"median of {rows.sum():,} intervals between usual beats"
    else:  # in bigeminy the median is the short or the long interval; in fibrillation, skewed
        period, error = intervals[known].mean(), np.linalg.norm(sd[known]) / known.sum()
        reason = "the rhythm is irregular" if is_irregular else "few lie between usual beats"
        basis = f"mean of all {known.sum():,} intervals, as {reason}"
    return _normal("rate", "rate (bpm)", 60 / period, 60 * error / period**2, basis)


def _tracked_rate(track: Any) -> Iterator[Figure]:
    """A moving pulse sensor's rate can be tracked where its beats cannot be told."""
    if (locked := track["locked"].values).any():
        bpm, sd = (np.median(track[name].values[locked]) for name in ("bpm", "bpm_sd"))
        basis = f"median of the {locked.mean():.0%} of the rate track that is locked"
        yield _normal("tracked_rate", "tracked rate (bpm)", bpm, sd, basis)


def _medians(
    result: xr.DataTree, spoiled: np.ndarray, rng: np.random.Generator
) -> Iterator[Figure]:
    beats = result["beats"].dataset
    typical = result["typical"].dataset if "typical" in result.children else {}
    usual, word = is_usual(beats), "usual beats" if "normal_prob" in beats else "beats"
    for name, (label, factor) in _MEDIANS.items():
        values = column(beats, name, np.nan)
        if name in beats and name in ("ptt", "sbp", "dbp"):
            is_void = _within(beats["time"].values, spoiled) | (
                name != "ptt" and not has_pressure(result)
            )
            values = np.where(is_void, np.nan, values)
        if (count := (usual & np.isfinite(values)).sum()) < max(usual.sum() / 2, 1):
            continue
        if name in typical:  # which knows how much of the marks' error all beats share
            median, sd = float(typical[name]), float(typical[f"{name}_sd"])
        else:
            median = np.nanmedian(values[usual])
            sd = _median_sd(values, column(beats, f"{name}_sd", np.nan), usual_chance(beats), rng)
        units = beats[name].attrs.get("units") if factor == 1 else "ms"
        label += f" ({units})" if units else ""
        yield _normal(name, label, factor * median, factor * sd, f"median of {count:,} {word}")


def _variability(result: xr.DataTree) -> Iterator[Figure]:
    for name in ("sdnn", "rmssd") if "variability" in result.children else ():
        if np.isfinite(draws := result["variability"].dataset[name].values).any():
            median, low, high = 1000 * np.nanquantile(draws, [0.5, 0.025, 0.975])
            yield Figure(
                name, f"{name.upper()} (ms)", median, low, high, "intervals between usual beats"
            )


def _median_sd(
    values: np.ndarray, sd: np.ndarray, chances: np.ndarray, rng: np.random.Generator
) -> float:
    """Over draws of each beat's value, and of whether it is a usual one."""
    rows = np.isfinite(values + sd)
    values, sd, chances = values[rows], sd[rows], chances[rows]
    drawn = (
        (values + sd * rng.normal(size=len(sd)))[rng.random(len(sd)) < chances]
        for _ in range(_DRAWS)
    )
    medians = [np.median(own) for own in drawn if len(own)]
    return float(np.std(medians)) if medians else np.nan


def _normal(name: str, label: str, value: float, sd: float, basis: str) -> Figure:
    return Figure(name, label, value, value - 1.96 * sd, value + 1.96 * sd, basis)
