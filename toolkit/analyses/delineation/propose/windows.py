"""Cuts an ECG into one window a beat, each beside the mean of the like beats around it."""

from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, signal, sparse

from cardiozoo.analyses.common.dsp import bandpass, bridge_gaps, resample, windows
from cardiozoo.analyses.common.signals import Signal

WINDOW_FS = 250.0
OFFSETS = (np.arange(-120, 200) + 0.5) / WINDOW_FS  # s from the R peak
NEIGHBOURS = 10  # on each side
_P_SPAN, _T_SPAN = (-0.32, -0.06), (0.1, 0.45)  # s
_MISFIT = 8.0  # times the squared distance to the third closest neighbour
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
    typical, spread = _pool(own, seen, offsets)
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


def with_stand_ins(leads: list[BeatWindows]) -> list[BeatWindows]:
    """Beat by beat, the first lead that was recorded stands in for those that were not."""
    shares = np.array([own.seen.mean(1) for own in leads])
    is_seen = shares >= 0.8 * shares.max(0)
    if is_seen.all():
        return leads
    order = np.where(is_seen, np.arange(len(leads))[:, None], is_seen.argmax(0))
    parts, beats = [np.array(own) for own in zip(*leads, strict=True)], np.arange(order.shape[1])
    return [BeatWindows(*(own[lead, beats] for own in parts)) for lead in order]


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


def _pool(own: np.ndarray, seen: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and spread of like beats, with weights of their own before and after the R peak."""
    like, moments = like_neighbours(qrs_shapes(own, offsets)), []
    for side, (first, last) in ((offsets < 0, _P_SPAN), (offsets >= 0, _T_SPAN)):
        weights = _without_misfits(like, own[:, (offsets > first) & (offsets < last)][:, ::2])
        total = np.maximum(weights @ seen[:, side], 0.5)
        moments.append([weights @ own[:, side] / total, weights @ own[:, side] ** 2 / total])
    mean, square = np.concatenate(moments, axis=-1)
    return mean, np.sqrt(np.maximum(square - mean**2, 0.0))


def _without_misfits(like: Any, waves: np.ndarray) -> Any:
    """Fade out the neighbours whose wave differs far more than the closest few do: it has moved,
    and would leave a ghost in the mean."""
    pairs, waves = like.tocoo(), signal.detrend(waves)
    distances = ((waves[pairs.row] - waves[pairs.col]) ** 2).sum(1)
    table = np.full((len(waves), 2 * NEIGHBOURS + 1), np.inf)
    table[pairs.row, pairs.col - pairs.row + NEIGHBOURS] = distances
    noise = np.sort(table)[:, 3] + 1e-6 * (waves**2).sum(1) + 1e-300
    excess = np.minimum(distances / noise[pairs.row] / _MISFIT, 5.0)
    return sparse.csr_array((pairs.data * np.exp(-(excess**4)), pairs.coords), like.shape)
