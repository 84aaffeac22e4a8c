"""The cues of `detail_levels`: what a small network reads from the residual and from the beats.

`benchmarks/denoising_train.py` makes its weights. The same code runs on NumPy's arrays and on
JAX's.
"""

from typing import Any

import numpy as np
from scipy import ndimage

from cardiozoo.analyses.beats.summarize.shapes import Complexes
from cardiozoo.analyses.common.networks import Weights, layer, with_neighbours
from cardiozoo.analyses.denoising.propose.levels import BandPowers
from cardiozoo.models.detail_levels import DETAIL_LEVELS

FRAME_FS = 16.0
DILATIONS = (1, 2, 4, 8, 16, 1)  # it sees two seconds each way, and quantiles of half a minute
SLICES = (0.45, 2.0, 5.0, 12.0, 28.0, 45.0, 70.0)  # Hz
_QUANTILES, _QUANTILE_SECONDS = (15, 70), 31
_LOCKED_SPAN = (-0.4, 0.6)  # s from a beat
_FAINTEST = 1e-6  # of the beats' variance


def frame_times(length: int, fs: float) -> np.ndarray:
    return (np.arange(max(round(length / fs * FRAME_FS), 1)) + 0.5) / FRAME_FS


def framed(x: np.ndarray, fs: float) -> np.ndarray:
    """Means over frames, along the last axis."""
    starts = ((frame_times(x.shape[-1], fs) - 0.5 / FRAME_FS) * fs).astype(int)
    return np.add.reduceat(x, starts, -1) / np.diff(starts, append=x.shape[-1])


def describe(
    fine: BandPowers, shapes: np.ndarray, rest: np.ndarray, fs: float, beats: Complexes
) -> np.ndarray:
    """(frame, feature). The summed `shapes` have unit variance, and the `rest` is on their scale.
    `fine` holds the rest's powers in `SLICES`."""
    times, powers = frame_times(len(rest), fs), framed(fine.instant, fs) + _FAINTEST
    coarse = ndimage.uniform_filter1d(powers, 9)[:, :: round(FRAME_FS / 2)].clip(_FAINTEST)
    usual = [
        np.interp(times, times[:: round(FRAME_FS / 2)], row)
        for share in _QUANTILES
        for row in ndimage.percentile_filter(
            coarse, share, (1, 2 * _QUANTILE_SECONDS), mode="mirror"
        )
    ]
    slope = np.gradient(shapes) * fs / 50
    sizes = [*powers, *usual, *framed(np.array([shapes, slope]) ** 2, fs) + 1e-3]
    agreements = framed(np.array([shapes * rest, slope * np.gradient(rest) * fs / 50]), fs)
    beat = np.searchsorted(beats.times[:-1] + 0.65 * np.diff(beats.times), times)
    lag = times - beats.times[beat]
    features = [
        *(np.log(sizes) / 4 + 1),
        *np.arcsinh(3 * agreements) / 2,
        *_locked(powers, lag),
        *_of_beats(beats, times, beat),
        np.tanh(lag / 0.15),
        np.tanh(lag / 0.7),
    ]
    return np.column_stack(features).astype(np.float32)


def _locked(powers: np.ndarray, lag: np.ndarray) -> list[np.ndarray]:
    """For each slice, the power that recurs at one lag from the beats, against that around it."""
    cells = (2 * FRAME_FS * (lag.clip(*_LOCKED_SPAN) - _LOCKED_SPAN[0])).astype(int)
    shares = powers / ndimage.uniform_filter1d(powers, 17).clip(_FAINTEST)
    return [
        2 * np.log((np.bincount(cells, own) + 3) / (np.bincount(cells) + 3))[cells]
        for own in shares[1:]
    ]


def _of_beats(beats: Complexes, times: np.ndarray, beat: np.ndarray) -> list[np.ndarray]:
    edges = np.concatenate([[0.0], beats.times, [times[-1] + 1 / FRAME_FS]])
    period, intervals = beats.period, np.diff(edges).clip(0.05)
    is_unlike = beats.kinds < 0
    members = np.bincount(beats.kinds + 1)[beats.kinds + 1] * ~is_unlike
    by_beat = [
        beats.odd,
        3 * (1 - beats.probability),
        is_unlike,
        beats.kinds > 0,
        2 / np.sqrt(members + 1),
        np.log(intervals[:-1] / period).clip(-1, 1),
    ]
    gap = np.log(intervals[np.searchsorted(beats.times, times)] / period).clip(-1, 2.5)
    steady = [np.log(period), beats.odd.mean(), is_unlike.mean()]
    return [*(own[beat] for own in by_beat), gap, *(own + 0 * gap for own in steady)]


def respond(weights: Weights, features: Any, xp: Any = np) -> Any:
    """(..., frame, band, level) log likelihoods, up to a constant."""
    h = layer(weights, "first", features)
    for depth, reach in enumerate(DILATIONS):
        h = h + layer(weights, f"block{depth}", with_neighbours(xp.maximum(h, 0), reach, xp=xp))
    cues = 8 * xp.tanh(layer(weights, "out", xp.maximum(h, 0)) / 8)
    return cues.reshape(*cues.shape[:-1], -1, len(DETAIL_LEVELS))
