"""Measures what the shapes leave unexplained: its power in each band over time, and mains hum."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from cardiozoo.analyses.common.dsp import moving_mean


class BandPowers(NamedTuple):
    """A residual's power in slices of frequency."""

    instant: np.ndarray  # (slices, time)
    mixing: np.ndarray  # (slices, sources): the power there of each unit-variance source
    widths: np.ndarray  # Hz

    @classmethod
    def of(
        cls,
        residual: np.ndarray,
        fs: float,
        edges: tuple[float, ...],
        spectra: Callable[[np.ndarray], np.ndarray],
    ) -> "BandPowers":
        """Slice k runs from `edges[k - 1]` (or zero) to `edges[k]`. `spectra` gives each source's
        power at some frequencies."""
        slices, gains, frequencies = cls.split(residual, fs, edges)
        widths = gains.mean(1) * fs / 2
        return cls(slices**2, gains**2 @ spectra(frequencies) / len(frequencies), widths)

    @staticmethod
    def split(residual: np.ndarray, fs: float, edges: tuple[float, ...]) -> tuple[np.ndarray, ...]:
        """The slices, their filters' gains, and the frequencies of those."""
        size = fft.next_fast_len(len(residual))
        cosines = fft.dct(np.pad(residual, (0, size - len(residual)), mode="symmetric"))
        frequencies = np.arange(size) * fs / 2 / size
        # At a low sampling rate the upper slices are squeezed below the Nyquist frequency.
        tops = np.minimum(edges, fs * 0.45 * 0.7 ** np.arange(len(edges))[::-1])
        below = 1 / (1 + (frequencies / tops[:, None]) ** 8)
        gains = np.diff(below, axis=0, prepend=0)
        return fft.idct(gains * cosines)[:, : len(residual)], gains, frequencies

    def source_variances(self, weight: np.ndarray, fs: float) -> np.ndarray:
        """(slices, time), from the samples that have `weight`. The first sources make all the
        power, and the last of those is white."""
        mixing = self.mixing[:, : len(self.mixing)]
        powers = [
            _following(p, weight, fs, w) for p, w in zip(self.instant, self.widths, strict=True)
        ]
        variances = np.linalg.solve(mixing, powers)
        for _ in range(3):  # a few sweeps of non-negative least squares
            for k in reversed(range(len(powers))):
                variances = np.maximum(variances, 0)
                variances[k] += (powers[k] - mixing[k] @ variances) / mixing[k, k]
        # A loud lower band may seem to explain the top slice, but it does not hush white noise.
        variances[-1] = np.maximum(variances[-1], np.quantile(variances[-1], 0.2))
        return np.maximum(variances, 0)


def _following(power: np.ndarray, weight: np.ndarray, fs: float, width: float) -> np.ndarray:
    """A level that moves only when a shorter window differs by more than chance."""
    level = np.full(len(power), power @ weight / weight.sum())
    for seconds in (20.0, 4.0, 0.8):
        if (freedom := seconds * width) < 2:
            break
        present = moving_mean(weight, seconds * fs)
        local = (moving_mean(power * weight, seconds * fs) + 0.02 * level) / (present + 0.02)
        change = np.log(np.maximum(local, 1e-300) / np.maximum(level, 1e-300))
        chance = 1.5 / np.sqrt(freedom * np.maximum(present, 0.02))
        level = level * np.exp(change * change**2 / (change**2 + chance**2))
    return level


def split_hum(x: np.ndarray, fs: float) -> tuple[float, np.ndarray, np.ndarray]:
    """The mains frequency, `x` without its hum, and the hum's level over time."""
    power = np.abs(fft.rfft(x * np.hanning(len(x)))) ** 2
    frequencies = fft.rfftfreq(len(x), 1 / fs)
    best, best_ratio = 50.0, 4.0
    for mains in (50.0, 60.0):
        distance = np.abs(frequencies - abs(mains - fs * round(mains / fs)))  # it may be aliased
        near, around = distance < 0.4, (distance > 1) & (distance < 5)
        if near.any() and (ratio := power[near].mean() / power[around].mean()) > best_ratio:
            best, best_ratio = float(frequencies[near][power[near].argmax()]), ratio
    if best_ratio == 4.0 or best < 20:
        return 50.0, x, np.zeros(len(x))
    carrier = np.exp(2j * np.pi * best * np.arange(len(x)) / fs)
    envelope = 2 * x / carrier
    for _ in range(2):
        envelope = ndimage.uniform_filter1d(envelope, round(fs) | 1)
    return best, x - (envelope * carrier).real, np.abs(envelope) / np.sqrt(2)
