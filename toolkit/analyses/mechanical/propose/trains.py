"""Fits a train of one template to a signal, by turns of matched filtering and averaging."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal

from cardiozoo.analyses.common import dsp
from cardiozoo.analyses.mechanical.propose.spacing import log_prior, spaced_peaks

FINE = 4  # beats are placed on a grid this much finer than the samples
_SEEDS = 40  # beats that compete to be the first template
_MISSING = -5.0  # the log odds that a beat leaves no trace


class Train(NamedTuple):
    starts: np.ndarray  # of the beats, on the fine grid
    template: np.ndarray  # on the fine grid
    residual: np.ndarray
    gains: np.ndarray  # of each beat; NaN where most of it is hidden
    nats: np.ndarray  # what each beat explains, as a log likelihood ratio
    costs: np.ndarray  # nats that it takes to say where each beat is


def upsampled(x: np.ndarray) -> np.ndarray:
    """`x` on the fine grid, with zero for NaN."""
    return signal.resample_poly(np.nan_to_num(x), FINE, 1)


def usual_interval(intervals: np.ndarray) -> float:
    """The median; but where short and long ones alternate, it lies between them."""
    pairs = np.sqrt(intervals[1:] * intervals[:-1]) if len(intervals) > 1 else intervals
    return float(np.median(pairs))


class TrainFitter:
    """Fits trains of one template to a signal in which NaN is hidden."""

    def __init__(self, y: np.ndarray, fs: float, taps: int) -> None:
        self.y, self.rate, self.width = y, FINE * fs, FINE * taps
        self.fine = upsampled(y)
        self.seen = np.isfinite(y).repeat(FINE).astype(float)

    def seed(self, period: float) -> np.ndarray:
        """Bursts of energy a period apart, moved to match the most typical of them."""
        lag = period * self.rate
        power = dsp.moving_mean(self.fine**2, 0.1 * self.rate)
        peaks = self._chain(2 * np.sqrt(np.abs(power) / power.mean()), lag, 0.05)
        width, lead = round(min(self.width, 0.8 * lag)), round(0.25 * min(self.width, lag))
        slack = round(0.2 * lag)
        tried = peaks[np.linspace(0, len(peaks) - 1, min(_SEEDS, len(peaks))).astype(int)] - lead
        wide = _cut(self.fine, tried - slack, width + 2 * slack)
        shifted = sliding_window_view(wide, width, 1)[:, :, ::FINE]
        shifted = shifted / (np.linalg.norm(shifted, axis=2, keepdims=True) + 1e-12)
        match = shifted @ shifted[:, slack].T  # (beat, shift, seed)
        seed = match.max(1).sum(0).argmax()
        starts = tried - slack + match[:, :, seed].argmax(1)
        template = _cut(self.fine, starts, width).mean(0)
        return self._chain(self._match(template, np.nanvar(self.y)), lag, 0.05)

    def refine(self, starts: np.ndarray, turns: int) -> Train:
        for _ in range(turns):
            lag, spread = self._rhythm(starts)
            fit = self.fit(starts + self._better_start(starts, lag))
            template = fit.template[: round(0.9 * lag)]
            starts = self._chain(self._match(template, np.nanvar(fit.residual)), lag, spread)
        return self.fit(starts)

    def settle(self, starts: np.ndarray, slack: int) -> Train:
        """As `refine`, for beats that are all there and need only move by `slack`."""
        shortest = float(np.quantile(np.diff(starts), 0.25))
        fit = self.fit(starts + self._better_start(starts, shortest))
        match = self._match(fit.template[: round(0.9 * shortest)], np.nanvar(fit.residual))
        moved = fit.starts - slack + _cut(match, fit.starts - slack, 2 * slack + 1).argmax(1)
        return self.fit(np.unique(moved))

    def fit(self, starts: np.ndarray) -> Train:
        """The mean beat, each cut off by the next, and what it leaves."""
        own = np.arange(self.width) < np.diff(starts, append=starts[-1] + self.width)[:, None]
        own = own * _cut(self.seen, starts, self.width)
        beats = own * _cut(self.fine, starts, self.width)
        template = beats.sum(0) / np.maximum(own.sum(0), len(starts) / 4)
        energy = own @ template**2
        places = np.arange(0, len(self.fine), FINE)
        age = places - starts[np.maximum(np.searchsorted(starts, places, "right") - 1, 0)]
        shape = np.append(template, 0.0)[np.where(age < 0, -1, np.minimum(age, self.width))]
        residual, match = self.y - shape, beats @ template
        gains = match / np.where(energy > energy.max() / 2, energy, np.nan)
        nats = np.logaddexp((match - energy / 2) / (FINE * np.nanvar(residual)), _MISSING)
        lag, spread = self._rhythm(starts)
        chances = log_prior(np.diff(starts, prepend=starts[0] - lag), lag, spread) + np.log(
            FINE / 2
        )
        return Train(starts, template, residual, gains, nats, np.maximum(-chances, 1.0))

    def _better_start(self, starts: np.ndarray, lag: float) -> int:
        """The shift that puts the mean beat's energy early, where the next cannot cut it off."""
        reach, width = round(0.7 * lag), round(min(self.width, lag))
        energy = _cut(self.fine, starts - reach, width + 2 * reach).mean(0) ** 2
        taper = np.interp(np.arange(width) / width, [0, 0.2, 0.6, 1], [0, 1, 0.8, 0])
        return int(np.correlate(energy, taper).argmax()) - reach

    def _match(self, template: np.ndarray, variance: float) -> np.ndarray:
        """The log likelihood ratio of a beat that starts at each place. A beat may be missing."""
        pairs = (self.fine, template), (self.seen, template**2)
        fit, energy = (signal.oaconvolve(a, b[::-1])[len(b) - 1 :] for a, b in pairs)
        return np.logaddexp((fit - energy / 2) / (FINE * variance), _MISSING)

    def _chain(self, score: np.ndarray, lag: float, spread: float) -> np.ndarray:
        return spaced_peaks(score - np.log(lag / FINE) / 2, lag, spread)

    @staticmethod
    def _rhythm(starts: np.ndarray) -> tuple[float, float]:
        lag = float(np.median(np.diff(starts)))
        return lag, max(float(np.median(np.abs(np.log(np.diff(starts) / lag)))), 0.015)


def _cut(series: np.ndarray, starts: np.ndarray, width: int) -> np.ndarray:
    places = starts[:, None] + np.arange(width)
    return np.where((places >= 0) & (places < len(series)), series.take(places, mode="clip"), 0)
