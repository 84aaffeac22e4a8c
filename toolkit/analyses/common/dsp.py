"""Plain signal processing that prepares a model's inputs."""

from collections.abc import Iterator
from fractions import Fraction
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage, signal


class Segment(NamedTuple):
    """Samples `start:stop` are analysed, and `keep_start:keep_stop` of the whole are kept."""

    start: int
    stop: int
    keep_start: int
    keep_stop: int


def segments(length: int, longest: int, margin: int) -> Iterator[Segment]:
    """Equal parts of at most `longest` samples, each with a `margin` of context on both sides."""
    edges = np.linspace(0, length, -(-length // longest) + 1).round().astype(int).tolist()
    for first, last in pairwise(edges):
        yield Segment(max(first - margin, 0), min(last + margin, length), first, last)


def bridge_gaps(x: np.ndarray) -> np.ndarray:
    """Straight lines across NaN, so that filters can run. The caller must mask them afterwards."""
    known = np.isfinite(x)
    if known.all() or not known.any():
        return np.nan_to_num(x)
    return np.interp(np.arange(len(x)), np.flatnonzero(known), x[known])


def bandpass(
    x: np.ndarray, fs: float, low: float | None, high: float | None, order: int = 2
) -> np.ndarray:
    """Zero-phase Butterworth along the last axis. An edge that is None or too high is left open."""
    edges = [(low, "highpass"), (high if high and high < 0.49 * fs else None, "lowpass")]
    sections = [_butterworth(order, float(f), kind, float(fs)) for f, kind in edges if f]
    if not sections:
        return x
    padding = min(x.shape[-1] - 1, round(2 * fs / (low or high or fs)))
    return signal.sosfiltfilt(np.vstack(sections), x, padtype="even", padlen=padding)


@lru_cache(maxsize=64)
def _butterworth(order: int, corner: float, kind: str, fs: float) -> np.ndarray:
    return signal.butter(order, corner, kind, fs=fs, output="sos")


def resample(x: np.ndarray, fs: float, target: float) -> tuple[np.ndarray, float]:
    """`x` near the `target` rate, and the exact new rate. Gaps stay NaN."""
    ratio = Fraction(target / fs).limit_denominator(max(50, round(2 * fs / target)))
    if ratio == 1:
        return x, fs
    filled = bridge_gaps(x)
    level = np.median(filled)
    y = signal.resample_poly(filled - level, *ratio.as_integer_ratio(), padtype="edge") + level
    source = np.minimum((np.arange(len(y)) / float(ratio)).round().astype(int), len(x) - 1)
    y[np.isnan(x)[source]] = np.nan
    return y, fs * float(ratio)


def moving_mean(x: np.ndarray, samples: float) -> np.ndarray:
    mean = ndimage.uniform_filter1d(x, 2 * int(samples / 2) + 1, mode="reflect")
    return np.maximum(mean, x.min())  # a running sum's rounding must not make a power negative


def windows(x: np.ndarray, centres: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """(centres, offsets) values of `x`, interpolated between samples; zero beyond its ends."""
    return np.interp(np.add.outer(centres, offsets), np.arange(len(x)), x, left=0, right=0)


def refine_peaks(x: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Each maximum's place between samples, from a parabola through its neighbours."""
    before, top, after = (x[np.clip(peaks + k, 0, len(x) - 1)] for k in (-1, 0, 1))
    bend = before - 2 * top + after
    shift = np.divide(before - after, 2 * bend, out=np.zeros(len(peaks)), where=bend < 0)
    return peaks + np.clip(shift, -0.5, 0.5)


def local_quantile(x: np.ndarray, fs: float, seconds: float, share: float) -> np.ndarray:
    """A running quantile of a smooth `x`, taken on a coarse grid and interpolated."""
    stride = max(1, int(seconds * fs / 40))
    coarse = ndimage.percentile_filter(x[::stride], 100 * share, 41, mode="reflect")
    return np.interp(np.arange(len(x)) / stride, np.arange(len(coarse)), coarse)


def whitening_filter(noise: np.ndarray, order: int, floor: float) -> np.ndarray:
    """FIR taps that flatten the spectrum of `noise` plus white noise of variance `floor`."""
    lags = np.array([noise[k:] @ noise[: len(noise) - k] for k in range(order + 1)]) / len(noise)
    lags[0] += floor
    return np.append(1.0, -linalg.solve_toeplitz(lags[:-1], lags[1:]))
