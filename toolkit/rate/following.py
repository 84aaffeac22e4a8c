"""Joins the chosen rates, the beats and the harmonic fit into one segment's posterior."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from cardiozoo import dsp
from cardiozoo.rate.choosing import Choice
from cardiozoo.rate.counting import Counted
from cardiozoo.rate.proposing import HOP, Proposal, motion_in
from cardiozoo.rate.tracking import Refiner
from cardiozoo.rate.views import VIEW_FS
from cardiozoo.signals import Signal

_MEAN_SECONDS = 3.0  # the reported rate is a mean over this long
STRIDE = 5  # and is given at 5 Hz
_QUICK_CHANGE = 0.008  # of the rate: how far it strays from its mean over a window
_MISCOUNT = 0.12  # of the rate: what a false beat or a lost one does to it


class Track(NamedTuple):
    """The first four are at every `STRIDE` samples. Draws lie along the first axis."""

    bpm: np.ndarray
    bpm_sd: np.ndarray
    lock_prob: np.ndarray
    drawn: np.ndarray
    tracked: np.ndarray
    fitted: np.ndarray
    predicted: np.ndarray


def follow(
    proposal: Proposal, choice: Choice, counted: Counted | None, axes: list[Signal], refine: Refiner
) -> Track:
    """The main mode is refined, and the other modes are added to it as they are."""
    segment, y = proposal.segment, proposal.tracked
    samples = segment.start * HOP + np.arange(len(y))
    windows = np.arange(len(choice.centre)) * HOP
    centre, spread, beyond, lock = (np.interp(samples, windows, own) for own in choice[:4])
    strays = choice.strays.take((samples + HOP // 2) // HOP, 1, mode="clip")
    spread = np.hypot(spread, _QUICK_CHANGE * centre)
    if counted:
        times = samples / VIEW_FS
        beyond += (counted.unevenness(times) / 2 * centre) ** 2
        doubt, *by_beats, drawn = _by_beats(counted, times, centre)
        is_better = (doubt * (_MISCOUNT * centre) ** 2 < spread**2 + beyond) & (doubt < 0.8)
        centre, spread, beyond = np.where(is_better, by_beats, [centre, spread, beyond])
        strays = np.where(is_better, drawn[: len(strays)], strays)
        lock = np.where(is_better, np.maximum(lock, 1 - doubt), lock)
        # A standstill is one more mode, at no rate at all.
        still = counted.standstill(times) * np.isfinite(y)
        beyond, lock = (1 - still) * beyond + still * centre**2, (1 - still) * lock
        is_still = (np.arange(len(strays))[:, None] + 0.5) < still * len(strays)
        strays = np.where(is_still, -centre, strays)
    found = refine(y, centre, spread, motion_in(proposal, axes) if axes else None)
    has_data = dsp.moving_mean(1.0 * np.isfinite(y), VIEW_FS) > 0.25
    rates = _mean(found.bpm), np.sqrt(_mean(found.sd) ** 2 + beyond), lock * has_data
    first, last = ((edge - segment.start) * HOP for edge in segment[2:])
    signals = (own * proposal.scale for own in (y, found.fitted, found.predicted))
    return Track(
        *(own[..., first:last:STRIDE] for own in (*rates, (_mean(found.drawn) + strays).clip(0))),
        *(own[..., first:last] for own in signals),
    )


def _by_beats(counted: Counted, times: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, ...]:
    """The chance of a miscount; the beats' rate, its sd from their timing and its variance from
    their doubt; and each draw's departure."""
    rows = np.flatnonzero((counted.times > times[0] - 10) & (counted.times < times[-1] + 10))
    own = Counted(*(column[..., rows] for column in counted))
    rates = np.array([own.rate(times, row) for row in range(len(own.is_beat))])
    doubt = 1 - np.isfinite(rates[0]) * own.certainty(times, _MEAN_SECONDS + 2)
    rate = np.where(np.isnan(rates[0]), chosen, rates[0])
    strays = _mean(np.nan_to_num(rates[1:] - rate))
    time_sd = np.interp(times, own.times, own.time_sd) if len(rows) else 0.0
    spread = rate * np.sqrt(2) * time_sd / _MEAN_SECONDS + 1e-6
    return doubt, rate, spread, np.mean(strays**2, 0), strays


def _mean(values: np.ndarray) -> np.ndarray:
    return ndimage.uniform_filter1d(values, round(_MEAN_SECONDS * VIEW_FS), mode="reflect")
