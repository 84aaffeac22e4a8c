"""Which point of the mean beat is reported as a beat's time."""

from typing import NamedTuple

import numpy as np
from scipy import signal

from cardiozoo.analyses.common import dsp

_FINE = 8
_SAME_SHAPE = 0.8  # the correlation above which two mean beats share their landmark


class Landmark(NamedTuple):
    feature: np.ndarray  # the mean beat or its slope, on a fine grid
    place: int  # of the landmark in it
    delay: float  # seconds from the changepoint


def mean_beat(x: np.ndarray, fs: float, times: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """The average of `x` at `lags` seconds from each time."""
    fine = signal.resample_poly(np.nan_to_num(x), _FINE, 1)
    return dsp.windows(fine, times * fs * _FINE, lags * fs * _FINE).mean(0)


def showing_the_beat(channels: np.ndarray, fs: float, starts: np.ndarray, period: float) -> int:
    """The first whose mean beat stands out of its noise, or else the clearest."""
    lags = np.arange(round(period * fs))
    shares = np.zeros(len(channels))
    for row, x in enumerate(channels):
        beats = dsp.windows(np.nan_to_num(x), starts * fs, lags)
        beats /= np.linalg.norm(beats, axis=1, keepdims=True) + 1e-300
        shares[row] = (beats.mean(0) ** 2).sum() - 1 / len(starts)
    return int((shares >= min(shares.max() / 5, shares.max())).argmax())


def find_landmark(
    x: np.ndarray, fs: float, starts: np.ndarray, seconds: float, slope: bool, last: Landmark | None
) -> Landmark:
    """The highest peak, or the steepest rise, within `seconds` of the changepoints.

    Neighbouring peaks can be nearly as high, so a like beat keeps the `last` episode's choice.
    """
    lags = np.arange(round(seconds * fs * _FINE)) / (fs * _FINE)
    beat = mean_beat(x, fs, starts, lags)
    feature = np.gradient(dsp.moving_mean(beat, _FINE)) if slope else beat
    index, peaks = int(feature.argmax()), signal.find_peaks(feature)[0]
    if last is not None and len(peaks):
        likeness = signal.correlate(feature, last.feature)
        if likeness.max() > _SAME_SHAPE * np.linalg.norm(feature) * np.linalg.norm(last.feature):
            moved = last.place + likeness.argmax() - (len(last.feature) - 1)
            index = int(peaks[np.abs(peaks - moved).argmin()])
    return Landmark(feature, index, float(lags[index]))
