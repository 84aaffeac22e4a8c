"""Simulated recordings with known beats, made without the zoo's models."""

import numpy as np

# (seconds from the R peak, width in seconds, amplitude)
NORMAL = [
    (-0.17, 0.022, 0.13),
    (-0.025, 0.009, -0.1),
    (0, 0.011, 1.0),
    (0.028, 0.01, -0.25),
    (0.25, 0.045, 0.3),
]
VENTRICULAR = [(0, 0.035, -1.3), (0.07, 0.03, 0.3), (0.27, 0.06, 0.6)]
PULSE = [(0.1, 0.04, 35.0), (0.2, 0.08, 22.0), (0.42, 0.11, 10.0)]


def beat_times(seconds, bpm=70):
    intervals = 60 / bpm * (1 + 0.03 * np.random.default_rng(0).normal(size=int(seconds * bpm)))
    times = 0.5 + np.append(0, intervals.cumsum())
    return times[times < seconds - 0.6]


def waves(beats, seconds, fs=250, shape=NORMAL):
    t, x = np.arange(round(seconds * fs)) / fs, np.zeros(round(seconds * fs))
    for beat in beats:
        near = slice(max(0, int((beat - 0.5) * fs)), max(0, int((beat + 1.2) * fs)))
        for lag, width, size in shape:
            x[near] += size * np.exp(-0.5 * ((t[near] - beat - lag) / width) ** 2)
    return x


def noisy(x, sd, seed=0):
    return x + sd * np.random.default_rng(seed).normal(size=len(x))
