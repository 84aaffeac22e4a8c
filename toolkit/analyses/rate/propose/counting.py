"""The rate that the beats themselves give. Unlike a spectrum, they follow an irregular rhythm."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.special import expit, logit, logsumexp

from cardiozoo.analyses.beats.infer.ecg import EcgBeats, stretches
from cardiozoo.analyses.beats.propose.upstrokes import find_upstrokes
from cardiozoo.analyses.common.signals import Signal
from cardiozoo.analyses.rate.propose.spectra import WINDOW_SECONDS, Cues
from cardiozoo.analyses.rate.propose.views import VIEW_FS
from cardiozoo.models.rate_choice import RATES

_LONGEST_INTERVAL = 3.0  # s; beyond it there is no rate to speak of
_OVERCONFIDENCE = 4.0  # of the beats' chances under motion
_LEAST_DOUBT = 1e-5
_ABRUPT, _FEWEST_UPSETS = 0.12, 0.003  # a change in the log interval, and its least chance
_USUAL_REAL, _SHARE_CANDIDATES = 0.9, 41  # the share of real ones that the network expects
_NEARBY, _EVEN_BEATS, _SURE_SECONDS = 11, 7, 3.0


class Counted(NamedTuple):
    """Arrays over candidate beats."""

    times: np.ndarray
    time_sd: np.ndarray
    chance: np.ndarray
    doubt: np.ndarray  # the chance that it was misjudged, or that a beat beside it was missed
    stretch: np.ndarray

    @property
    def is_beat(self) -> np.ndarray:
        return self.chance > 0.5

    def slowed(self, scale: float) -> "Counted":
        return self._replace(times=scale * self.times, time_sd=scale * self.time_sd)

    def between(self, start: float, stop: float) -> "Counted":
        return Counted(*(own[slice(*np.searchsorted(self.times, [start, stop]))] for own in self))

    def timing_sd(self, times: np.ndarray) -> np.ndarray:
        if not self.is_beat.any():
            return 0 * times
        return np.interp(times, self.times[self.is_beat], self.time_sd[self.is_beat])

    def rate(self, times: np.ndarray) -> np.ndarray:
        """In bpm, over the sample at each time. NaN if that lies in no interval."""
        beats, stretch = self.times[self.is_beat], self.stretch[self.is_beat]
        if len(beats) < 2:
            return np.nan * times
        is_seen = np.pad((np.diff(stretch) == 0) & (np.diff(beats) < _LONGEST_INTERVAL), 1)
        edges = times + np.array([[-0.5], [0.5]]) / VIEW_FS
        before, after = np.interp(edges, beats, np.arange(len(beats)))
        is_known = is_seen[np.searchsorted(beats, edges, "right")].all(0)
        return np.where(is_known, 60 * VIEW_FS * (after - before), np.nan)

    def standstill(self, times: np.ndarray) -> np.ndarray:
        """The chance that each time lies in an interval too long to give a rate."""
        if not len(beats := self.times[self.is_beat]):
            return 0 * times
        after = np.searchsorted(beats, times)
        last, following = (beats.take(after + k, mode="clip") for k in (-1, 0))
        is_long = np.maximum(following, times) - np.minimum(last, times) > _LONGEST_INTERVAL
        return is_long * self.certainty(times, WINDOW_SECONDS)

    def upsets(self, times: np.ndarray) -> np.ndarray:
        """The share of the sure intervals nearby that plainly differ from the one before."""
        if len(beats := self.times[self.is_beat]) < 3:
            return 0 * times
        weights = self.certainty(beats[1:-1], _SURE_SECONDS) ** 3
        upset, seen = (
            ndimage.uniform_filter1d(own * weights, _NEARBY)
            for own in (self._is_abrupt() + _FEWEST_UPSETS, 1.0)
        )
        return np.interp(times, beats[1:-1], upset / (seen + 1 / _NEARBY)).clip(0, 1)

    def is_even(self, times: np.ndarray) -> np.ndarray:
        """Whether the beats about each time are evenly spaced, for so long that it is no chance."""
        if len(beats := self.times[self.is_beat]) < 3:
            return np.zeros(len(times), bool)
        is_even = ndimage.binary_opening(~self._is_abrupt(), np.ones(_EVEN_BEATS))
        return np.interp(times, beats[1:-1], is_even, left=0, right=0) > 0

    def _is_abrupt(self) -> np.ndarray:
        return abs(np.diff(np.log(np.diff(self.times[self.is_beat])))) > _ABRUPT

    def certainty(self, times: np.ndarray, seconds: float) -> np.ndarray:
        """That all the candidates in so many seconds about each time were judged rightly."""
        total = np.append(0, np.log1p(-self.doubt.clip(_LEAST_DOUBT, 0.999)).cumsum())
        first, last = (np.searchsorted(self.times, times + side * seconds / 2) for side in (-1, 1))
        return np.exp(total[last] - total[first])


def ecg_counted(found: EcgBeats) -> Counted:
    """Where the usual beat barely stands out of the noise, some may be lost."""
    candidates, chance = found.candidates, found.verdict.probability
    missed = chance * expit(-1.5 * (candidates.clarity - 4))
    misjudged = np.minimum(_OVERCONFIDENCE * np.minimum(chance, 1 - chance), 0.5)
    doubt = 1 - (1 - misjudged) * (1 - missed)
    return Counted(candidates.times, candidates.time_sd, chance, doubt, found.stretch)


def pulse_counted(pulse: Signal) -> Counted | None:
    """Unlike `beat_sequence`, the network expects no one period, so it follows a run or a block."""
    times, time_sd, odds = find_upstrokes(pulse)
    if (odds > 0).sum() < 4:
        return None
    odds = _for_this_recording(odds)
    doubt = np.minimum(_OVERCONFIDENCE * expit(-abs(odds)), 0.5)
    return Counted(times, time_sd, expit(odds), doubt, stretches(times, [pulse]))


def _for_this_recording(odds: np.ndarray) -> np.ndarray:
    """The network expects artefacts. Where EM finds that there are fewer, its odds are raised."""
    shift = np.zeros(len(odds))
    for _ in range(3):
        real = ndimage.uniform_filter1d(expit(odds + shift), _SHARE_CANDIDATES, mode="mirror")
        real = (_SHARE_CANDIDATES * real + _USUAL_REAL) / (_SHARE_CANDIDATES + 1)
        shift = (logit(real) - logit(_USUAL_REAL)).clip(0)
    return odds + shift


def with_beats(cues: Cues, counted: Counted, centres: np.ndarray) -> Cues:
    """Each window's likelihood becomes a mixture: its beats are right, or its spectrum speaks."""
    offsets = np.linspace(-0.5, 0.5, 33) * WINDOW_SECONDS
    rates = counted.rate((centres[:, None] + offsets).ravel()).reshape(len(centres), -1)
    count = np.isfinite(rates).sum(1)
    mean = np.nansum(rates, 1) / np.maximum(count, 1) + (count == 0)
    scatter = np.sqrt(np.nansum((rates / mean[:, None] - 1) ** 2, 1) / np.maximum(count, 1))
    certainty, is_beating = (
        counted.certainty(centres, WINDOW_SECONDS)[:, None],
        count > len(offsets) / 3,
    )
    sure = certainty * is_beating[:, None]
    width = np.hypot(0.015, scatter / 3)[:, None]
    near = -0.5 * (np.log(RATES / mean.clip(RATES[0], RATES[-1])[:, None]) / width) ** 2
    near += np.log(len(RATES)) - logsumexp(near, 1, keepdims=True)
    with np.errstate(divide="ignore"):
        fit = np.logaddexp(np.log(sure) + near, np.log1p(-sure) + cues.fit)
    by_beats = np.where(is_beating, 3.0, -3.0)[:, None]
    return Cues(fit, certainty * by_beats + (1 - certainty) * cues.clarity)
