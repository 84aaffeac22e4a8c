"""Simulated bed recordings, drawn without the zoo's models."""

import numpy as np

FS = 100.0
SUPINE = (0.3, -0.7, 1.0, -0.8, 0.4, -0.2), 0.08  # the lobes' heights, and seconds between them
ON_THE_SIDE = (-0.5, 1.0, -0.3, -0.6, 0.5), 0.12


def beat_times(seconds, seed=0, period=0.9):
    count = np.arange(int(seconds / period * 1.2))
    swing = 0.04 * np.sin(1.4 * count) + np.random.default_rng(seed).normal(0, 0.02, len(count))
    times = np.cumsum(period * (1 + swing)) - 0.3
    return times[times < seconds - 0.5]


def draw_bed(times, seconds, noise=0.1, shape=SUPINE, fs=FS, seed=0):
    """Each beat's highest lobe lies at its time; breathing is five times as high."""
    t, (lobes, spacing) = np.arange(round(seconds * fs)) / fs, shape
    x = 5 * np.sin(1.5 * t) + np.random.default_rng(seed).normal(0, noise, len(t))
    for k, height in enumerate(lobes):
        centres = np.asarray(times) + (k - np.argmax(lobes)) * spacing
        x += height * np.exp(-0.5 * ((t[:, None] - centres) * 3 / spacing) ** 2).sum(1)
    return x


def errors(truth, found):
    """From each found time to the nearest true one."""
    gaps = np.asarray(found)[:, None] - truth
    return gaps[np.arange(len(gaps)), np.abs(gaps).argmin(1)]
