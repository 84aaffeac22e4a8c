"""Joins the chosen rates, the beats and the harmonic fit into one segment's posterior."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from cardiozoo.analyses.common import dsp
from cardiozoo.analyses.common.signals import Signal
from cardiozoo.analyses.rate.infer.choosing import ON_RATE, Choice
from cardiozoo.analyses.rate.infer.tracking import MEAN_SECONDS, Refiner, as_reported
from cardiozoo.analyses.rate.propose.counting import Counted
from cardiozoo.analyses.rate.propose.pairing import pair_chance
from cardiozoo.analyses.rate.propose.proposing import HOP, Proposal, motion_in
from cardiozoo.analyses.rate.propose.views import VIEW_FS
from cardiozoo.inference import SwitchingKalmanSmoother
from cardiozoo.models.counted_rate import counted_rate

STRIDE = 5  # the rate is given at 5 Hz
_LEAST_WEIGHT = 1e-12
_QUICK_CHANGE = 0.008  # of the rate: how far it strays from its mean over a window


class Track(NamedTuple):
    """The first four are at every `STRIDE` samples. Draws lie along the first axis."""

    bpm: np.ndarray
    bpm_sd: np.ndarray
    lock_prob: np.ndarray
    drawn: np.ndarray
    tracked: np.ndarray
    fitted: np.ndarray
    predicted: np.ndarray


class _Weighed(NamedTuple):
    """The posterior of `counted_rate`. Its rates are of cycles, so pairs do not change them."""

    right: np.ndarray  # the chances of a right count, a wrong one, a standstill and pairs
    wrong: np.ndarray
    still: np.ndarray
    paired: np.ndarray
    median: np.ndarray
    trust: np.ndarray  # how far that lies from a wrong count's rate to a right one's, from 0 to 1
    to_right: np.ndarray  # from the median to the mean under a right count
    to_wrong: np.ndarray
    spread: np.ndarray  # the sd about those means


def follow(
    proposal: Proposal, choice: Choice, counted: Counted | None, axes: list[Signal], refine: Refiner
) -> Track:
    """The main mode is refined, and the other modes are added to it as they are."""
    segment, y = proposal.segment, proposal.tracked
    samples = segment.start * HOP + np.arange(len(y))
    windows = np.arange(len(choice.centre)) * HOP
    strays = choice.strays.take((samples + HOP // 2) // HOP, 1, mode="clip")
    centre, spread, beyond, lock = (np.interp(samples, windows, own) for own in choice[:4])
    course = Choice(centre, np.hypot(spread, _QUICK_CHANGE * centre), beyond, lock, strays)
    if counted:
        course = _with_counts(course, counted, samples / VIEW_FS, np.isfinite(y), refine.seed)
    centre, spread, beyond, lock, strays = course
    found = refine(y, centre, spread, motion_in(proposal, axes) if axes else None)
    has_data = dsp.moving_mean(1.0 * np.isfinite(y), VIEW_FS) > 0.25
    rates = as_reported(found.bpm), np.sqrt(as_reported(found.sd) ** 2 + beyond), lock * has_data
    first, last = ((edge - segment.start) * HOP for edge in segment[2:])
    signals = (own * proposal.scale for own in (y, found.fitted, found.predicted))
    return Track(
        *(
            own[..., first:last:STRIDE]
            for own in (*rates, (rates[0] + found.errors + strays).clip(0))
        ),
        *(own[..., first:last] for own in signals),
    )


def _with_counts(
    course: Choice, counted: Counted, times: np.ndarray, is_seen: np.ndarray, seed: int
) -> Choice:
    """`counted_rate` weighs the beats against the course. A standstill is one more mode, and so
    is bigeminy."""
    counted = counted.between(times[0] - 10, times[-1] + 10)
    by_beats, pairs = (
        counted.rate(times),
        pair_chance(counted, times[::STRIDE], course.centre[::STRIDE]),
    )
    is_counted = np.isfinite(by_beats)
    mean = as_reported(by_beats := np.where(is_counted, by_beats, course.centre))
    given = {
        "counted": np.where(is_counted, mean, np.nan),
        "course": course.centre,
        "course_sd": course.spread,
        "timing_sd": mean * np.sqrt(2) * counted.timing_sd(times) / MEAN_SECONDS + 1e-6,
        "doubt": 1 - is_counted * counted.certainty(times, MEAN_SECONDS + 2),
        "standstill": counted.standstill(times) * is_seen,
        "pairs": pairs.repeat(STRIDE)[: len(times)],
        "upset": counted.upsets(times),
        "even": 1.0 * counted.is_even(times),
    }
    right, wrong, still, paired, cycles, trust, *in_cycles = _weighed(given, times)
    beats = 1 + (paired > 0.5)  # in a cycle of the main mode
    rate, to_right, to_wrong, spread = (beats * own for own in (cycles, *in_cycles))
    misjudged = np.minimum(paired, 1 - paired)
    # Harmonics can sharpen the steady course, but know nothing of an upset.
    steady = np.minimum(spread, beats * course.spread)
    # One random number serves a window, so that a draw stays in a mode for so long.
    rng, shape = np.random.default_rng(abs(seed)), (len(course.strays), len(times) // HOP + 1)
    place, noise = (
        own.repeat(HOP, 1)[:, : len(times)] for own in (rng.random(shape), rng.normal(size=shape))
    )
    modes = [place < still, place < still + wrong]
    strays = np.select(modes, [-rate, to_wrong + course.strays], to_right)
    strays += noise * np.sqrt(spread**2 - steady**2)
    strays += (rng.random((len(strays), 1)) < misjudged) * cycles * (3 - 2 * beats)
    beyond = spread**2 - steady**2 + still * rate**2 + misjudged * cycles**2
    beyond += right * to_right**2 + wrong * (to_wrong**2 + course.beyond)
    near_right, near_wrong = (abs(own) < ON_RATE * rate for own in (to_right, to_wrong))
    lock = (right * near_right + wrong * near_wrong * course.lock_prob) * (1 - misjudged)
    return Choice(rate + trust * (by_beats - mean), steady, beyond, lock.clip(0, 1), strays)


def _weighed(given: dict[str, np.ndarray], times: np.ndarray) -> _Weighed:
    method = SwitchingKalmanSmoother(counted_rate)
    result = method.run(0, **{name: own[::STRIDE] for name, own in given.items()})
    found = result["smoothed"].dataset
    right, one_off, lost, still = found["count_prob"].values.T
    weights = np.array([right, one_off + lost + still])
    first, sd = (found[name].values.T for name in ("cycles", "cycles_sd"))
    # A mode of no weight takes the mean of the other.
    means = (first + _LEAST_WEIGHT * first.sum(0)) / (weights + _LEAST_WEIGHT)
    variances = ((first**2 + sd**2) / (weights + _LEAST_WEIGHT) - means**2).clip(1e-12)
    trust = _median_place(weights, means, np.sqrt(variances))
    median = means[1] + trust * (means[0] - means[1])
    chances = right, one_off + lost, still, found["paired_prob"].values[:, 1]
    columns = *chances, median, trust, *(means - median), np.sqrt((weights * variances).sum(0))
    return _Weighed(*(np.interp(times, times[::STRIDE], own) for own in columns))


def _median_place(weights: np.ndarray, means: np.ndarray, sds: np.ndarray) -> np.ndarray:
    """Of a mixture of two normals, by bisection: 0 at the second's mean, and 1 at the first's."""
    gap, place = abs(means[0] - means[1]), np.full(weights.shape[1], 0.5)
    for step in 0.5 ** np.arange(2, 24):
        passed = (weights * ndtr(gap * np.array([place - 1, place]) / sds)).sum(0)
        place += step * np.sign(0.5 - passed)
    return place
