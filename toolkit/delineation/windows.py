"""Cuts an ECG into one window a beat, each beside the mean of the like beats around it."""

from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, signal, sparse

from cardiozoo.dsp import bandpass, bridge_gaps, resample, windows
from cardiozoo.signals import Signal

WINDOW_FS = 250.0
OFFSETS = (np.arange(-120, 200) + 0.5) / WINDOW_FS  # s from the R peak
NEIGHBOURS = 10  # on each side
_MAINS = (50.0, 60.0)
_UNLIKE = 0.45  # QRS complexes that differ by this share of their size are not averaged


class BeatWindows(NamedTuple):
    """Arrays over (beat, offset), then over beats."""

    own: np.ndarray
    typical: np.ndarray  # the weighted mean of like beats
    spread: np.ndarray  # their standard deviation about it
    seen: np.ndarray  # false in gaps and beyond the recording's ends
    before: np.ndarray  # s since the last beat
    after: np.ndarray  # s until the next
    irregularity: np.ndarray  # the usual relative change between successive intervals

    def take(self, rows: np.ndarray | slice) -> "BeatWindows":
        return BeatWindows(*(part[rows] for part in self))


def cut_windows(ecg: Signal, beats: np.ndarray, offsets: np.ndarray = OFFSETS) -> BeatWindows:
    x, fs = resample(ecg.values, ecg.fs, WINDOW_FS)
    own = windows(_clean(x, fs, ecg.fs), beats * fs, offsets * fs)
    seen = windows(np.isfinite(x).astype(float), beats * fs, offsets * fs) > 0.999
    level = np.ma.median(np.ma.array(own, mask=~seen)[:, ::4], axis=1).filled(0.0)
    own = np.where(seen, own - level[:, None], 0.0)
    typical, spread = _pool(own, seen, like_neighbours(qrs_shapes(own, offsets)))
    intervals = np.diff(beats) if len(beats) > 1 else np.ones(1)
    changes = np.abs(np.diff(np.log(intervals))) if len(intervals) > 1 else np.zeros(1)
    usual = ndimage.median_filter(changes, NEIGHBOURS + 1, mode="mirror")
    return BeatWindows(
        own,
        typical,
        spread,
        seen,
        before=np.append(intervals[0], intervals)[: len(beats)],
        after=np.append(intervals, intervals[-1])[: len(beats)],
        irregularity=usual[np.clip(np.arange(len(beats)) - 1, 0, len(usual) - 1)],
    )


def qrs_shapes(own: np.ndarray, offsets: np.ndarray = OFFSETS) -> np.ndarray:
    part = own[:, np.abs(offsets) < 0.1]
    return part - part.mean(1, keepdims=True)


def likeness(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """From 1 for equal shapes down to 0, along the last axis."""
    size = (first**2).sum(-1) + (second**2).sum(-1)
    difference = size - 2 * np.einsum("...i,...i", first, second)
    return np.exp(-((2 * difference / np.maximum(size, 1e-300) / _UNLIKE**2) ** 2) / 2)


def like_neighbours(shapes: np.ndarray) -> Any:
    """A sparse (beat, beat) matrix: the likeness of each beat to itself and to those near it."""
    count = len(shapes)
    lags = np.arange(1, min(NEIGHBOURS + 1, count))
    bands = [likeness(shapes[lag:], shapes[:-lag]) for lag in lags]
    return sparse.diags_array([np.ones(count), *bands, *bands], offsets=[0, *lags, *-lags]).tocsr()


def _clean(x: np.ndarray, fs: float, original_fs: float) -> np.ndarray:
    x = bridge_gaps(x)
    x = bandpass(bandpass(x - np.median(x), fs, 0.4, None), fs, None, 45.0, order=4)
    for hum in _MAINS:
        if hum < original_fs / 2:
            x = signal.filtfilt(*signal.iirnotch(hum, 8.0, fs=fs), x)
    return x


def _pool(own: np.ndarray, seen: np.ndarray, like: Any) -> tuple[np.ndarray, np.ndarray]:
    total = np.maximum(like @ seen, 0.5)
    mean = like @ own / total
    return mean, np.sqrt(np.maximum(like @ own**2 / total - mean**2, 0.0))
