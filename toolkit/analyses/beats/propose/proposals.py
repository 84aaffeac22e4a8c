"""Candidate beats of a whole recording, each with its time and its cues."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import signal

from cardiozoo.analyses.beats.propose.candidates import find_candidates
from cardiozoo.analyses.beats.propose.leads import Leads, prepare
from cardiozoo.analyses.beats.propose.likeness import Likeness, compare
from cardiozoo.analyses.beats.propose.network import FS, judge
from cardiozoo.analyses.beats.propose.rhythm import log_odds, looks_usual
from cardiozoo.analyses.common.dsp import Segment, bandpass, segments, windows
from cardiozoo.analyses.common.networks import shipped_weights
from cardiozoo.analyses.common.signals import Signal

_SEGMENT_SECONDS, _MARGIN_SECONDS = 330, 10  # all times here are at an adult's speed
_ONE_EVENT = 0.07  # s
_ODD_JITTER = 0.01  # s; such a beat has no template
_CLEAR_ENOUGH = 5.0  # sds of noise, for a lead to mark the R peak
_AROUND = np.arange(-62, 50)  # samples


class Proposals(NamedTuple):
    """Arrays over candidates."""

    times: np.ndarray  # s, ascending
    time_sd: np.ndarray
    cues: np.ndarray  # (candidate, 3) log likelihoods of an artefact, the usual shape and another
    speed: np.ndarray  # of the waves, against an adult's
    clarity: np.ndarray  # the usual beat over the noise, in sds

    @classmethod
    def none(cls) -> "Proposals":
        return cls(empty := np.zeros(0), empty, np.zeros((0, 3)), empty, empty)

    def take(self, rows: np.ndarray) -> "Proposals":
        return Proposals(*(own[rows] for own in self))

    @property
    def log_odds(self) -> np.ndarray:
        return log_odds(self.cues)


def all_parts(lead: Signal, scale: float) -> list[Segment]:
    sizes = (round(own * lead.fs / scale) for own in (_SEGMENT_SECONDS, _MARGIN_SECONDS))
    return list(segments(len(lead.values), *sizes))


def propose(
    leads: Sequence[Signal],
    scale: float,
    parts: Sequence[Segment],
    each: Callable[..., Iterable[Proposals]] = map,
    leap: bool = True,
) -> Proposals:
    """In these `parts`, for a heart whose waves are about `scale` times as quick as an adult's.

    Without `leap` each stays near where it was found, so that it is not made to look steady.
    """
    fs = leads[0].fs

    def in_part(part: Segment) -> Proposals:
        pieces = [lead.part(part.start, part.stop) for lead in leads]
        own = _in_one_part(prepare(pieces, scale), leap)
        own = own._replace(times=own.times + part.start / fs)
        first, last = part.keep_start / fs - _ONE_EVENT / scale, part.keep_stop / fs
        return own.take((own.times >= first) & (own.times < last))

    found = [Proposals.none(), *each(in_part, parts)]
    whole = Proposals(*map(np.concatenate, zip(*found, strict=True)))
    whole = whole.take(whole.times.argsort())
    while (is_close := np.diff(whole.times) < _ONE_EVENT / scale).any():  # three may coincide
        repeats = np.flatnonzero(is_close) + (np.diff(whole.log_odds) < 0)[is_close]
        whole = whole.take(np.delete(np.arange(len(whole.times)), repeats))
    return whole


def _in_one_part(leads: Leads | None, leap: bool) -> Proposals:
    if leads is None or not len((found := find_candidates(leads)).places):
        return Proposals.none()
    likeness = compare(leads, found)
    cues = judge(shipped_weights("beats"), likeness.features)
    is_usual = looks_usual(cues, overall := np.linalg.norm(likeness.clarity, axis=1))
    lead, likeness = _marking_lead(likeness), likeness.of_usual(is_usual & leap)
    x = bandpass(leads.signs[:, None] * leads.values, FS, None, 45.0) / leads.level
    shares = likeness.membership * likeness.clarity[:, lead].clip(0, _CLEAR_ENOUGH) ** 2
    usual = shares @ windows(x[lead], likeness.places, _AROUND)
    places = likeness.places + _r_peak(usual[None], 0.08)
    clarity = likeness.clarity
    is_clear = clarity[:, lead] >= np.minimum(_CLEAR_ENOUGH, clarity.max(1) / 2)
    for own in range(len(x)):
        odd = ~is_usual & (np.where(is_clear, lead, clarity.argmax(1)) == own)
        places[odd] = found.places[odd] + _r_peak(windows(x[own], found.places[odd], _AROUND), 0.05)
    return Proposals(
        places.clip(0, x.shape[1] - 1) / leads.fs,
        np.hypot(likeness.spread, ~is_usual * _ODD_JITTER * FS) / leads.fs,
        cues - cues.max(1, keepdims=True),
        np.exp(found.log_speed) * leads.fs / FS,
        overall,
    )


def _marking_lead(likeness: Likeness) -> int:
    """The first that shows the usual beat."""
    clarity = likeness.membership @ likeness.clarity
    enough = min(_CLEAR_ENOUGH * likeness.membership.sum(), clarity.max() / 2)
    return int((clarity >= enough).argmax())


def _r_peak(beats: np.ndarray, reach: float) -> np.ndarray:
    """In samples from each beat's centre, and at most `reach` seconds from it."""
    if not len(beats):
        return np.zeros(0)
    fine = signal.resample_poly(beats - np.median(beats, 1, keepdims=True), 8, 1, axis=1)
    lags = _AROUND[0] + np.arange(fine.shape[1]) / 8
    fine, lags = fine[:, near := np.abs(lags) <= reach * FS], lags[near]
    # An R wave is preferred to a deeper S wave, as cardiologists mark them.
    is_upright = fine.max(1) > 0.5 * -fine.min(1)
    return lags[np.where(is_upright, fine.argmax(1), fine.argmin(1))]
