"""Finds QRS complexes."""

import numpy as np
from scipy import ndimage, signal

from cardiozoo.beats.rhythm import Rhythm, best_sequence
from cardiozoo.dsp import bandpass, bridge_gaps, moving_mean, refine_peaks, resample
from cardiozoo.signals import Signal


def find_qrs(ecg: Signal) -> np.ndarray:
    x, fs = resample(ecg.values, ecg.fs, 250)
    band = bandpass(bridge_gaps(x), fs, 8, 25)
    envelope = np.sqrt(np.maximum(moving_mean(moving_mean(band**2, 0.08 * fs), 0.04 * fs), 1e-300))
    peaks = signal.find_peaks(envelope, distance=0.1 * fs)[0]
    tops = ndimage.maximum_filter1d(envelope, int(2 * fs))[:: int(fs)]
    level = np.interp(peaks / int(fs), np.arange(len(tops)), ndimage.median_filter(tops, 11))
    evidence = np.minimum(6 * np.log(envelope[peaks] / level / 0.35), 6)
    rhythm = Rhythm.unknown()
    for _ in range(2):
        chosen = peaks[best_sequence(peaks / fs, evidence, rhythm)]
        rhythm = Rhythm.learned_from(chosen / fs)
    wide = np.abs(bandpass(bridge_gaps(x), fs, 2, 35))
    near = np.clip(chosen[:, None] + np.arange(-15, 16), 0, len(x) - 1)
    return refine_peaks(wide, near[np.arange(len(near)), wide[near].argmax(1)]) / fs
