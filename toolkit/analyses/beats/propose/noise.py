"""What lies between the beats of one lead: its spectrum, and its power over time."""

import numpy as np
from scipy import signal

from cardiozoo.analyses.common.dsp import bandpass, moving_mean, whitening_filter


def between(length: int, places: np.ndarray, reach: float) -> np.ndarray:
    """One at the samples that lie outside every beat's window, else zero."""
    outside, near = np.ones(length), np.arange(-int(reach), int(reach) + 1)
    outside[np.clip(places.astype(int)[:, None] + near, 0, length - 1)] = 0
    return outside


def whitened(x: np.ndarray, fs: float, beats: np.ndarray) -> np.ndarray:
    """With a flat spectrum between the `beats`, from 2 to 40 Hz, and no delay."""
    loudness = np.sqrt(moving_mean(x**2, 2 * fs))
    rest = x * moving_mean(between(len(x), beats, 0.08 * fs), 0.06 * fs)
    rest /= np.maximum(loudness / (np.median(loudness) + 1e-3), 1)
    response = np.abs(np.fft.rfft(whitening_filter(rest, 20, 0.02 * x.var() + 1e-12), 128))
    kernel = np.fft.fftshift(np.fft.irfft(response))[1:] * signal.windows.hann(127)
    return bandpass(signal.oaconvolve(np.pad(x, 63, "symmetric"), kernel, "valid"), fs, 2.0, 40.0)


def noise_power(z: np.ndarray, fs: float, beats: np.ndarray, seconds: float) -> np.ndarray:
    outside = between(len(z), beats, 0.09 * fs)
    return moving_mean(z**2 * outside, seconds * fs) / (moving_mean(outside, seconds * fs) + 0.01)
