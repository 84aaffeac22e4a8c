"""A small network that proposes the upstrokes of a pressure or a PPG, whatever their rhythm.

It tells them from dicrotic waves and from motion by their shape. `benchmarks/upstrokes_train.py`
makes its weights. The same code runs on NumPy's arrays and on JAX's.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import signal

from cardiozoo.analyses.common import dsp
from cardiozoo.analyses.common.networks import Weights, layer, shipped_weights, with_neighbours
from cardiozoo.analyses.common.signals import Signal

FS = 25.0
REACHES = (1, 2, 1, 4, 8, 16, 32, 64, 3, 1)  # samples each way, block by block
_SHORTEST = 5  # samples between candidates
_LEAST_ODDS = -5.0
_MOST_SAMPLES = 2**15
_LEAKAGE = 1e-3  # of the signal's size: what the filter lets through of breathing alone


class Upstrokes(NamedTuple):
    """Arrays over candidates."""

    times: np.ndarray  # of the steepest rise
    time_sd: np.ndarray
    log_odds: np.ndarray  # that a pulse rises there


def find_upstrokes(pulse: Signal) -> Upstrokes:
    """If most of the pulse seems upside down, it is turned over."""
    x, fs = dsp.resample(pulse.values, pulse.fs, FS)
    odds, shift, log_sd, up = _responses(x)
    if np.median(up[np.isfinite(x)]) < 0:
        odds, shift, log_sd, _ = _responses(-x)
    odds[np.isnan(x)] = -np.inf
    peaks = signal.find_peaks(odds, height=_LEAST_ODDS, distance=_SHORTEST)[0]
    times = (peaks + shift[peaks].clip(-2, 2)) / fs
    return Upstrokes(times, np.exp(log_sd[peaks]) / fs, odds[peaks])


def _responses(x: np.ndarray) -> np.ndarray:
    features, weights = describe(x), shipped_weights("beats", "upstrokes")
    parts = [
        respond(weights, features[start:stop])[first - start : last - start]
        for start, stop, first, last in dsp.segments(len(x), _MOST_SAMPLES, sum(REACHES) + 1)
    ]
    return np.concatenate(parts, dtype=float).T


def describe(x: np.ndarray) -> np.ndarray:
    """(sample, feature), free of the units: the wave, its slope, and its size against calm."""
    is_seen, filled = np.isfinite(x), dsp.bridge_gaps(x - np.nanmedian(x))
    wave = is_seen * dsp.bandpass(filled, FS, 0.4, 10.0)
    levelled = []
    for own in (wave, np.gradient(wave)):
        size = np.sqrt(dsp.moving_mean(own**2, 2 * FS))
        least = 0.2 * np.quantile(size[is_seen], 0.75) + _LEAKAGE * np.median(abs(filled)) + 1e-300
        level = np.maximum(dsp.local_quantile(size, FS, 12.0, 0.5), least)
        levelled.append(np.arcsinh(own / level))
    loudness = np.log(level / np.quantile(level[is_seen], 0.1)).clip(0, 3)
    return np.stack([*levelled, loudness, ~is_seen], -1, dtype=np.float32)


def respond(weights: Weights, features: Any, xp: Any = np) -> Any:
    """For each sample: the log odds of an upstroke there, the samples to it, their log sd, and
    the log odds that the pulse points up."""
    h = layer(weights, "first", with_neighbours(features, 1, xp=xp))
    for depth, reach in enumerate(REACHES):
        h = h + layer(weights, f"block{depth}", with_neighbours(xp.maximum(h, 0), reach, xp=xp))
    return layer(weights, "out", xp.maximum(h, 0))
