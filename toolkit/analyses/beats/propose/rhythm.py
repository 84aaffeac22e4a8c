"""Estimates the period and the rhythm that a model of the beat sequence is told."""

from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cardiozoo.models.beat_sequence import KINDS, Rhythm

_ODD_LOG_SHARE = -2.0  # of beats with another shape, before any is counted
_BARS = (0.0, 4.0, -2.5)  # log odds, above which the candidates give a rival period
_NEIGHBOURS = 5  # intervals on each side
_PRIOR_BEATS = 30  # the weight of the declared chances; that of the spread is a fifth of it
_MEDIAN_DEVIATION = 0.7  # of Student's t with ten degrees of freedom
_SPREADS = (0.015, 0.09)


class Events(NamedTuple):
    """What the model is told of the candidates."""

    times: np.ndarray
    cues: np.ndarray
    stretch: np.ndarray
    refractory: float
    cue_sd: float = 1.0
    artefacts: float = 1.0

    def take(self, rows: Any) -> "Events":
        return Events(self.times[rows], self.cues[rows], self.stretch[rows], *self[3:])


def log_odds(cues: np.ndarray) -> np.ndarray:
    """Of a beat, roughly, before any rhythm is known."""
    return np.logaddexp(cues[:, 1], cues[:, 2] + _ODD_LOG_SHARE) - cues[:, 0]


def looks_usual(cues: np.ndarray, clarity: np.ndarray) -> np.ndarray:
    """Whether to time it by the usual beat. In noise, its own peak is the poorer guide."""
    return cues[:, 1] > cues[:, 2] + _ODD_LOG_SHARE - np.interp(clarity, [5, 10], [3, 0])


def first_periods(events: Events) -> np.ndarray:
    """(rival, candidate): from the likely beats, from the sure ones, and from the possible ones."""
    odds = log_odds(events.cues)
    return np.array([_periods(events, odds > bar, np.zeros(len(odds), bool))[0] for bar in _BARS])


def learned_from(events: Events, chances: np.ndarray, irregular: np.ndarray) -> dict[str, Any]:
    """From an earlier run's chances of each kind, and of an irregular rhythm."""
    period, misses = _periods(events, chances[:, 0] < 0.5, chances[:, 1] > 0.5)
    usual, counts = Rhythm(), chances.sum(0)
    misses = misses[np.isfinite(misses) & (irregular < 0.5)] / _MEDIAN_DEVIATION
    spread = np.median(np.append(misses, [usual.spread] * (_PRIOR_BEATS // 5))).clip(*_SPREADS)
    shares = {
        kind: float(
            (count + _PRIOR_BEATS * getattr(usual, kind)) / (counts[1:].sum() + _PRIOR_BEATS)
        )
        for kind, count in zip(KINDS[2:], counts[2:], strict=False)
    }
    return {"period": period, "rhythm": usual._replace(spread=float(spread), **shares)}


def _periods(events: Events, is_beat: np.ndarray, is_normal: np.ndarray) -> tuple[Any, np.ndarray]:
    """At each candidate; and in logarithms, how far each normal interval is from its period."""
    beats, misses = np.flatnonzero(is_beat), np.full(len(is_beat), np.nan)
    is_seen = np.diff(events.stretch[beats]) == 0
    intervals, ends = np.diff(events.times[beats])[is_seen], beats[1:][is_seen]
    if len(intervals) < 2:
        return np.full(len(is_beat), 4 * events.refractory), misses
    is_plain = is_normal[beats[:-1][is_seen]] & is_normal[ends]
    # An early beat's two intervals are averaged, so that bigeminy has one period.
    pairs = (intervals + np.append(intervals[1:], intervals[-2])) / 2
    padded = np.pad(np.where(is_plain, intervals, pairs), _NEIGHBOURS, "reflect")
    medians = np.median(sliding_window_view(padded, _NEIGHBOURS), 1)
    periods = np.sqrt(medians[: len(intervals)] * medians[-len(intervals) :])
    misses[ends[is_plain]] = np.abs(np.log(intervals / periods))[is_plain]
    return periods[np.searchsorted(ends, np.arange(len(is_beat))).clip(0, len(ends) - 1)], misses
