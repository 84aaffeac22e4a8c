"""Slows excerpts of an ECG down by several factors, and asks `heart_size` which shows the heart."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cardiozoo.analyses.beats.propose.proposals import Proposals, propose
from cardiozoo.analyses.common.dsp import Segment
from cardiozoo.analyses.common.signals import Signal
from cardiozoo.inference import SwitchingKalmanSmoother
from cardiozoo.models.heart_size import READINGS, SPEEDS, heart_size

SCALES = (1.0, 2.5, 6.25)
_BEST_SEEN = 1.3  # the middle of the speeds that the network learned from
_LOWEST_SLOWED_FS = 30.0
_EXCERPTS, _EXCERPT_SECONDS = 3, 10.0
_SETTLED = 0.999  # then the other views are not made, which would double the time of a short run
_SMALL = 2.3  # times an adult's speed: a dog's heart is below it, and a rabbit's above
_UNSURE, _STEADIEST = 0.3, 0.02  # they keep the readings' logarithms finite


class TimeScale(NamedTuple):
    scale: float  # the one of `SCALES` that most likely shows the heart
    small_prob: float  # that the heart is beyond what was learned from adults


def time_scale(leads: Sequence[Signal]) -> TimeScale:
    fs, parts = leads[0].fs, _excerpts(leads)
    found = [propose(leads, 1.0, parts, leap=False)]
    sees, sizes = _weighed(found)
    if sees[0] * sizes[SPEEDS < _SMALL].sum() < _SETTLED:
        found += [
            propose(leads, own, parts, leap=False)
            for own in SCALES[1:]
            if fs / own >= _LOWEST_SLOWED_FS
        ]
        sees, sizes = _weighed(found)
    # Of the views that show the heart, or of all if none does, the one that suits its speed.
    misfit = np.abs(np.log(SPEEDS) @ sizes - np.log(_BEST_SEEN * np.array(SCALES[: len(found)])))
    best = int(np.lexsort([misfit, sees < 0.5])[0])
    return TimeScale(SCALES[best], float(sizes[SPEEDS >= _SMALL].sum()))


def _weighed(found: list[Proposals]) -> tuple[np.ndarray, np.ndarray]:
    """The chance that each view shows the heart, and that of each of `SPEEDS`."""
    readings = np.full((len(SCALES), len(READINGS)), np.nan)
    readings[: len(found)] = [_reading(*view) for view in zip(found, SCALES, strict=False)]
    result = SwitchingKalmanSmoother(heart_size).run(0, readings, np.array(SCALES))
    smoothed = result["smoothed"].dataset
    return smoothed["sees_prob"].values[: len(found), 1], smoothed["size_prob"].values[0]


def _reading(found: Proposals, scale: float) -> np.ndarray:
    likely = found.take(found.log_odds > 0)
    if len(likely.times) < 4:
        return np.log([np.nan, np.nan, _UNSURE, np.nan])
    intervals = np.diff(likely.times) * scale
    change = np.median(np.abs(np.diff(np.log(intervals)))) + _STEADIEST
    sureness = max(np.median(likely.log_odds), _UNSURE)
    return np.log([np.median(likely.speed) / scale, 60 / np.median(intervals), sureness, change])


def _excerpts(leads: Sequence[Signal]) -> list[Segment]:
    """Evenly spread over the part of the recording that has data."""
    length, size = len(leads[0].values), round(_EXCERPT_SECONDS * leads[0].fs)
    if length <= _EXCERPTS * size:
        return [Segment(0, length, 0, length)]
    blocks = [np.isfinite(own.values[: length // size * size]).reshape(-1, size) for own in leads]
    known = np.max([own.mean(1) for own in blocks], 0)
    usable = np.flatnonzero(known >= known.max() / 2)
    starts = size * np.unique(
        usable[(len(usable) * np.arange(0.5, _EXCERPTS) // _EXCERPTS).astype(int)]
    )
    return [Segment(start, start + size, start, start + size) for start in starts.tolist()]
