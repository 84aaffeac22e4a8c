"""From ECG leads to beats: the candidates, and the model's verdict on them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cardiozoo.analyses.beats.infer.sequence import REFRACTORY, Verdict, infer
from cardiozoo.analyses.beats.infer.time_scale import time_scale
from cardiozoo.analyses.beats.propose.leads import HIDING_GAP
from cardiozoo.analyses.beats.propose.proposals import Proposals, all_parts, propose
from cardiozoo.analyses.beats.propose.pulses import Pulses
from cardiozoo.analyses.beats.propose.rhythm import Events
from cardiozoo.analyses.common.polarity import upright
from cardiozoo.analyses.common.progress import side_by_side
from cardiozoo.analyses.common.signals import Signal
from cardiozoo.analyses.common.variants import Model
from cardiozoo.errors import InputError
from cardiozoo.models.beat_sequence import beat_sequence

LOWEST_ECG_FS = 50.0
FEWEST_BEATS = 4
_SUREST = 0.9  # noise has look-alikes, but none as sure as this
_CUE_SD = 1.1  # the networks see some of the rhythm too, so their cues count for less
_ARTEFACTS = 1.5  # a period; where any candidate is in doubt, they come thick
_NO_BEATS = (
    "No heartbeats stand out of the noise. Check that the channel is an ECG; "
    "to find the beats of a pulse, bed or chest sensor, give that kind."
)


class EcgBeats(NamedTuple):
    candidates: Proposals
    verdict: Verdict
    stretch: np.ndarray  # it changes across a gap that could hide a beat
    scale: float  # by which the ECG was slowed down to seek them
    speed: float  # of the waves, against an adult's
    small_prob: float

    @property
    def rows(self) -> np.ndarray:
        """The candidates that are more likely beats than not."""
        return np.flatnonzero(self.verdict.probability > 0.5)

    @property
    def times(self) -> np.ndarray:
        return self.candidates.times[self.rows]

    @property
    def intervals(self) -> np.ndarray:
        """Since the last beat; NaN if a gap could hide a beat in between."""
        is_seen = np.diff(self.stretch[self.rows], prepend=-1) == 0
        return np.where(is_seen, np.diff(self.times, prepend=np.nan), np.nan)


def find_ecg_beats(
    leads: Sequence[Signal],
    pulse: Signal | None = None,
    model: Model = beat_sequence,
    seed: int = 0,
    draws: int = 0,
) -> EcgBeats:
    """An `InputError` if there are too few."""
    scale, small = time_scale(leads)
    found = propose(leads, scale, all_parts(leads[0], scale), side_by_side)
    if not len(found.times):
        raise InputError(_NO_BEATS)
    if pulse is not None:
        found = _with_pulses(found, pulse)
    stretch = stretches(found.times, leads, scale)
    events = Events(found.times, found.cues, stretch, REFRACTORY / scale, _CUE_SD, _ARTEFACTS)
    beats = EcgBeats(found, infer(events, model, seed, draws), stretch, scale, _speed(found), small)
    if not len(beats.rows) or beats.verdict.probability.max() < _SUREST:
        raise InputError(_NO_BEATS)
    if len(beats.rows) < FEWEST_BEATS:
        raise InputError(
            f"Too few beats: found {len(beats.rows)}, and need at least {FEWEST_BEATS}."
        )
    return beats


def stretches(times: np.ndarray, leads: Sequence[Signal], scale: float = 1.0) -> np.ndarray:
    """A number for each time, which changes wherever all the leads have a gap."""
    is_missing = np.logical_and.reduce([np.isnan(lead.values) for lead in leads])
    missing = np.searchsorted(np.flatnonzero(is_missing), times * leads[0].fs)
    return np.cumsum(np.diff(missing, prepend=missing[:1]) > HIDING_GAP * leads[0].fs / scale)


def _speed(found: Proposals) -> float:
    is_sure = found.log_odds >= min(found.log_odds.max(), 0)
    return float(np.median(found.speed[is_sure]))


def _with_pulses(found: Proposals, pulse: Signal) -> Proposals:
    """A pulse at the usual delay speaks for a beat."""
    cues, pulse = found.cues.copy(), upright(pulse)[0]
    for part in all_parts(pulse, 1.0):
        times, own = found.times - part.start / pulse.fs, pulse.part(part.start, part.stop)
        odds = np.where((times >= 0) & (times < own.seconds), found.log_odds, -np.inf)
        # In a faint ECG, the likeliest candidates must tell the delay.
        bar = np.sort(odds)[-min(len(odds), round(0.4 * own.seconds))]
        sure = times[odds > min(bar, 0)]
        kept = (found.times >= part.keep_start / pulse.fs) & (
            found.times < part.keep_stop / pulse.fs
        )
        if own.has_data and len(sure) >= FEWEST_BEATS:
            odds = Pulses(own).log_odds(times[kept], sure)[:, None]
            # A beat of another shape often ejects nothing; a usual one seldom does.
            cues[kept, 1:] += odds * np.where(odds < 0, [2.5, 1.0], 1.0)
    return found._replace(cues=cues)
