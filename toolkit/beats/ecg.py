"""From ECG leads to beats: the time scale, the candidates, and the model's verdict on them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cardiozoo.beats.proposals import Proposals, all_parts, propose
from cardiozoo.beats.pulses import Pulses
from cardiozoo.beats.rhythm import Events
from cardiozoo.beats.sequence import REFRACTORY, Verdict, evidence_of_a_heart, infer
from cardiozoo.dsp import Segment
from cardiozoo.errors import InputError
from cardiozoo.models.beat_sequence import beat_sequence
from cardiozoo.polarity import upright
from cardiozoo.progress import tracked
from cardiozoo.signals import Signal
from cardiozoo.variants import Model

LOWEST_ECG_FS = 50.0
FEWEST_BEATS = 4
SCALES = (1.0, 2.5, 6.25)  # the network serves waves from 0.8 to 2.2 times as quick as each
_QUICKEST = 1.7  # the network's reading of the speed levels off above this
_SLOWEST_RATE, _QUICKEST_RATE = 45.0, 185.0  # bpm, once slowed; pacing spikes look quick too
_PLAINLY_ADULT, _SURE_ODDS = 1.3, 6.0
# In nats: what noise gathers by chance for each candidate, the least for a quick scale, and the
# head start of the adult's.
_CHANCE, _LEAST_EVIDENCE, _ADULT_ODDS = 0.4, 10.0, 40.0
_STEADY, _LOPSIDED = 0.2, 0.8  # the usual change in the log interval
_LOWEST_SCALED_FS = 30.0
_EXCERPTS, _EXCERPT_SECONDS = 3, 10.0
_SUREST = 0.9  # noise has look-alikes, but none as sure as this
_CUE_SD = 1.1  # the networks see some of the rhythm too, so their cues count for less
_ARTEFACTS = 1.5  # a period; where any candidate is in doubt, they come thick
_HIDING_GAP = 0.05  # s, in an adult
_NO_BEATS = (
    "No heartbeats stand out of the noise. Check that the channel is an ECG; "
    "a pulse, bed or chest sensor needs its kind."
)


class EcgBeats(NamedTuple):
    candidates: Proposals
    verdict: Verdict
    stretch: np.ndarray  # it changes across a gap that could hide a beat
    scale: float  # that of `SCALES` at which they were sought
    speed: float  # of the waves, against an adult's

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
    scale, found = _time_scale(leads)
    if found is None:
        found = propose(leads, scale, all_parts(leads[0], scale), tracked)
    if not len(found.times):
        raise InputError(_NO_BEATS)
    if pulse is not None:
        found = _with_pulses(found, pulse)
    events = _events(found, stretches(found.times, leads, scale), scale)
    beats = EcgBeats(found, infer(events, model, seed, draws), events.stretch, scale, _speed(found))
    if not len(beats.rows) or beats.verdict.probability.max() < _SUREST:
        raise InputError(_NO_BEATS)
    if len(beats.rows) < FEWEST_BEATS:
        raise InputError(
            f"Too few beats: found {len(beats.rows)}, and need at least {FEWEST_BEATS}."
        )
    return beats


def is_small_heart(speed: float, intervals: np.ndarray) -> bool:
    """Both its waves and its rate are beyond an adult's; either alone can be seen in one."""
    known = intervals[np.isfinite(intervals)]
    return speed >= _QUICKEST and len(known) > 0 and bool(60 / np.median(known) > _QUICKEST_RATE)


def stretches(times: np.ndarray, leads: Sequence[Signal], scale: float = 1.0) -> np.ndarray:
    """A number for each time, which changes wherever all the leads have a gap."""
    is_missing = np.logical_and.reduce([np.isnan(lead.values) for lead in leads])
    missing = np.searchsorted(np.flatnonzero(is_missing), times * leads[0].fs)
    return np.cumsum(np.diff(missing, prepend=missing[:1]) > _HIDING_GAP * leads[0].fs / scale)


def _time_scale(leads: Sequence[Signal]) -> tuple[float, Proposals | None]:
    """With its proposals, if the excerpts that told it were the whole recording."""
    fs, length, parts = leads[0].fs, len(leads[0].values), _excerpts(leads)
    scales = [own for own in SCALES if fs / own >= _LOWEST_SCALED_FS]
    found, is_whole = [propose(leads, 1.0, parts)], parts[0].stop - parts[0].start == length
    if _is_plainly_adult(found[0], sum(part.stop - part.start for part in parts) / fs):
        return 1.0, found[0] if is_whole else None
    found += [propose(leads, own, parts) for own in scales[1:]]
    starts = np.array([part.start for part in parts]) / fs
    rivals = [
        _events(own, np.searchsorted(starts, own.times, "right"), scale)
        for own, scale in zip(found, scales, strict=True)
    ]
    evidence = evidence_of_a_heart(rivals)
    evidence[1:] -= [_CHANCE * len(own.times) for own in found[1:]]
    rates = [_rate(own) / scale for own, scale in zip(found, scales, strict=True)]
    quick = [
        k
        for k in range(1, len(scales))
        if evidence[k] > _LEAST_EVIDENCE and rates[k] > _SLOWEST_RATE
    ]
    # Slowed down, the two spikes of a dual-chamber pacemaker pass for beats in lopsided pairs.
    if evidence[0] > _LEAST_EVIDENCE and _unevenness(found[0]) < _STEADY:
        quick = [k for k in quick if _unevenness(found[k]) < _LOPSIDED]
    # Neighbouring scales can see the same beats, and then the heart's own speed decides.
    fitting = [
        k
        for k in (0, *quick)
        if evidence[k] + min(_ADULT_ODDS, 4 * evidence[0]) * (k == 0)
        >= evidence[[0, *quick]].max() / 2
        and (_speed(found[k]) < _QUICKEST * scales[k] or rates[k] < _QUICKEST_RATE)
    ]
    best = min(fitting, default=max(quick, key=evidence.__getitem__, default=0))
    return scales[best], found[best] if is_whole else None


def _is_plainly_adult(found: Proposals, seconds: float) -> bool:
    """Then no other scale could win, and trying them would double the time of a short run."""
    sure_rate = 60 * (found.log_odds > _SURE_ODDS).sum() / seconds
    return _SLOWEST_RATE < sure_rate < _QUICKEST_RATE and _speed(found) < _PLAINLY_ADULT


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


def _events(found: Proposals, stretch: np.ndarray, scale: float = 1.0) -> Events:
    return Events(found.times, found.cues, stretch, REFRACTORY / scale, _CUE_SD, _ARTEFACTS)


def _speed(found: Proposals) -> float:
    is_sure = found.log_odds >= min(found.log_odds.max(initial=-np.inf), 0)
    return float(np.median(found.speed[is_sure])) if is_sure.any() else 1.0


def _rate(found: Proposals) -> float:
    intervals = np.diff(found.times[found.log_odds > 0])
    return 60 / float(np.median(intervals)) if len(intervals) else 0.0


def _unevenness(found: Proposals) -> float:
    changes = np.abs(np.diff(np.log(np.diff(found.times[found.log_odds > 0]))))
    return float(np.median(changes)) if len(changes) else np.inf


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
