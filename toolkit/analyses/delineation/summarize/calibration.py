"""Carries a reader's marks over to the beats that look like the marked ones.

Each point goes where the reader puts it, moved by how much the beat at hand differs from the marked
beats: in the model's estimate, in where its waves best match theirs, and in the interval before it.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from cardiozoo.analyses.delineation.propose.windows import (
    OFFSETS,
    WINDOW_FS,
    BeatWindows,
    likeness,
    qrs_shapes,
)
from cardiozoo.analyses.delineation.summarize.decoding import Points, log_odds
from cardiozoo.analyses.delineation.summarize.marks import POINTS, WAVES, marks_by_beat
from cardiozoo.errors import InputError

# By wave, the share of each difference that a mark follows: the model's estimate, the match around
# the point, the match of the whole wave, and (in seconds) the log of the interval before the beat.
_FOLLOWS = np.array([[0.4, 0.2, 0.35, 0.0], [0.5, 0.2, 0.2, 0.0], [0.25, 0.3, 0.4, 0.015]])
# By wave, in seconds: half the span matched around a point and for the wave, and a usual shift.
_MATCHING = np.array([[0.06, 0.09, 0.03], [0.03, 0.07, 0.016], [0.09, 0.15, 0.04]])
_KIN = 0.05  # a likeness above this makes two beats one family
_MODEL_WORTH = 0.25  # marks: how much the unaided estimate counts against the reader's
_SURE = 3.0  # log odds at which the waves of marked beats are put


class Pattern(NamedTuple):
    """The mean of some marked beats. Times are from the middle of the QRS complex."""

    waveform: np.ndarray  # over `OFFSETS`
    marked: np.ndarray  # the reader's points; NaN for those never marked
    unaided: np.ndarray  # the model's


class Family(NamedTuple):
    """Marked beats of one shape. Arrays are over points."""

    pattern: Pattern
    intercept: np.ndarray
    sd: np.ndarray
    marks: np.ndarray  # how many
    odds_gain: np.ndarray


def checked_marks(calibration: Any, beats: np.ndarray, seconds: float) -> np.ndarray:
    """The marks as (beat, point) seconds from each beat's time."""
    if not isinstance(calibration, Mapping) and not hasattr(calibration, "columns"):
        raise InputError("calibration maps points to times in seconds, as {'t_off': [1.32, 2.1]}.")
    marks = {}
    for point in calibration:
        if point not in POINTS:
            raise InputError(
                f"The calibration names {point!r}; the points are {', '.join(POINTS)}."
            )
        try:
            times = np.asarray(calibration[point], float).ravel()
        except (TypeError, ValueError):
            raise InputError(f"The calibration's {point} must hold times in seconds.") from None
        marks[point] = times = times[~np.isnan(times)]
        if len(outside := times[(times < 0) | (times > seconds)]):
            raise InputError(
                f"The calibration puts {point} at {outside[0]:g}, outside the recording's "
                f"{seconds:g} s. Give seconds from the first sample, not sample numbers."
            )
    table = marks_by_beat(marks, beats)
    if np.isnan(table).all():
        raise InputError("The calibration has no mark that belongs to a beat of this recording.")
    disordered = (table < np.fmax.accumulate(table, axis=1) - 0.02).any(1)
    if 2 * disordered.sum() > np.isfinite(table).any(1).sum():
        raise InputError(
            f"The calibration's points are out of order, first in the beat at "
            f"{beats[disordered][0]:.2f} s. The order is {', '.join(POINTS)}."
        )
    return table


def learn_families(beats: BeatWindows, points: Points, marked: np.ndarray) -> list[Family]:
    """All three hold the marked beats only."""
    middle, waveforms = _centred(beats, points)
    shapes, left, families = qrs_shapes(waveforms), np.arange(len(marked)), []
    while len(left):
        sample = left[:: len(left) // 200 + 1]
        centre = sample[likeness(shapes[sample, None], shapes[sample]).sum(1).argmax()]
        kin = (likeness(shapes[left], shapes[centre]) > _KIN) | (left == centre)
        rows, left = left[kin], left[~kin]
        families.append(_family(beats.take(rows), points.take(rows), marked[rows] - middle[rows]))
    return families


def calibrate(beats: BeatWindows, points: Points, families: list[Family]) -> Points:
    middle, waveforms = _centred(beats, points)
    models = qrs_shapes(np.array([family.pattern.waveform for family in families]))
    kinship = np.minimum(likeness(qrs_shapes(waveforms)[:, None], models) / _KIN, 1.0)
    # The unaided estimate comes first: it prevails for a beat that is like no marked one.
    total = np.full(points.offset.shape, _MODEL_WORTH)
    offset, variance = total * points.offset, total * points.sd**2
    odds_gain = np.zeros_like(total)
    for family, kin in zip(families, kinship.T, strict=True):
        rows = kin > 1e-3
        moved = _displacement(beats.take(rows), points.take(rows), family.pattern)
        weight = kin[rows, None] ** 2 * family.marks
        total[rows] += weight
        offset[rows] += weight * np.nan_to_num(middle[rows] + family.intercept + moved)
        variance[rows] += weight * np.nan_to_num(family.sd**2)
        odds_gain = np.maximum(odds_gain, kin[:, None] * family.odds_gain)
    offset = _with_unmarked(offset / total, points.offset, total > _MODEL_WORTH)
    return Points(offset, np.sqrt(variance / total), expit(log_odds(points.presence) + odds_gain))


def _family(beats: BeatWindows, points: Points, marked: np.ndarray) -> Family:
    (middle, waveforms), marks = _centred(beats, points), np.ma.masked_invalid(marked)
    place, count = np.ma.median(marks, axis=0).filled(np.nan), marks.count(0)
    pattern = Pattern(waveforms.mean(0), place, np.median(points.offset - middle, axis=0))
    residuals = marks - _displacement(beats, points, pattern)
    centre = np.ma.median(residuals, axis=0)
    reach = 4 * np.ma.median(np.abs(residuals - centre), axis=0) + 0.004  # a slip counts for less
    intercept = centre + np.ma.clip(residuals - centre, -reach, reach).mean(0)
    squares = ((residuals - intercept) ** 2).sum(0) + 3 * np.median(points.sd, axis=0) ** 2
    sd = np.sqrt(squares / (count + 2) * (1 + 1 / np.maximum(count, 1)))
    odds_gain = np.zeros(len(POINTS))
    for wave in WAVES.values():
        if (there := np.isfinite(marked[:, wave]).any(1)).any():
            odds_gain[wave] = max(
                _SURE - np.quantile(log_odds(points.presence[there, wave]), 0.1), 0
            )
    return Family(pattern, intercept.filled(np.nan), sd.filled(np.nan), count, odds_gain)


def _centred(beats: BeatWindows, points: Points) -> tuple[np.ndarray, np.ndarray]:
    """The middle of each QRS complex, which is steadier than its peak, and the beats about it."""
    middle = points.offset[:, [3, 5]].mean(1, keepdims=True)
    whole = np.where(beats.seen, beats.own, beats.typical)
    moved = [np.interp(OFFSETS + shift, OFFSETS, y) for shift, y in zip(middle, whole, strict=True)]
    return middle, np.reshape(moved, whole.shape)


def _displacement(beats: BeatWindows, points: Points, pattern: Pattern) -> np.ndarray:
    """(beat, point): how each mark should move from beat to beat, up to a constant."""
    middle, waveforms = _centred(beats, points)
    estimates, moved = points.offset - middle - pattern.unaided, np.zeros_like(points.offset)
    # An estimated peak can leap to another lobe; the wave as a whole does not.
    estimates[:, 1::3] = np.median(estimates.reshape(-1, 3, 3), axis=2)
    pause = np.log(np.minimum(beats.before, 2.0))
    for follows, (near, wide, usual), wave in zip(_FOLLOWS, _MATCHING, WAVES.values(), strict=True):
        marked = wave.start + np.flatnonzero(np.isfinite(pattern.marked[wave]))
        if not len(marked):
            continue
        shift = partial(_best_shift, waveforms, pattern.waveform, estimates[:, wave].mean(1), usual)
        whole = shift(pattern.marked[marked].mean(), wide)
        for k in marked:
            moved[:, k] = follows @ [estimates[:, k], shift(pattern.marked[k], near), whole, pause]
    return moved


def _best_shift(
    waveforms: np.ndarray,
    model: np.ndarray,
    guess: np.ndarray,
    usual: float,
    centre: float,
    half_width: float,
) -> np.ndarray:
    """Seconds by which each waveform lags `model` around `centre`, whatever line lies under it.

    The lag is sought near zero and near each waveform's `guess`.
    """
    span = np.flatnonzero(np.abs(OFFSETS - np.clip(centre, *OFFSETS[[0, -1]])) < half_width)
    steps = np.arange(-round(5 * usual * WINDOW_FS), round(5 * usual * WINDOW_FS) + 1)
    errors = waveforms[:, np.clip(span + steps[:, None], 0, len(OFFSETS) - 1)] - model[span]
    line = np.linalg.qr(np.vander(OFFSETS[span], 2))[0]
    misfit = np.einsum("...i,...i", errors, errors) - ((errors @ line) ** 2).sum(-1)
    lags = steps / WINDOW_FS
    distance = np.minimum(np.abs(lags), np.hypot(lags - guess[:, None], usual)) / usual
    misfit = np.maximum(misfit, 0.0) + 1e-3 * model[span].var() * len(span) + 1e-300
    misfit = np.where(distance <= 2, misfit, np.inf)
    weights = np.exp(-4 * misfit / misfit.min(1, keepdims=True) - distance**2 / 2)
    return weights @ lags / weights.sum(1)


def _with_unmarked(offset: np.ndarray, unaided: np.ndarray, is_marked: np.ndarray) -> np.ndarray:
    """Unmarked points give way to the marked ones on either side."""
    earliest = np.maximum.accumulate(np.where(is_marked, offset, -np.inf), axis=1)
    latest = np.minimum.accumulate(np.where(is_marked, offset, np.inf)[:, ::-1], axis=1)[:, ::-1]
    return np.where(is_marked, offset, np.clip(unaided, earliest + 0.008, latest - 0.008))
