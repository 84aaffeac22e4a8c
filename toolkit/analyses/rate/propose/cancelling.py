"""A pulse less what the acceleration explains of it, so that its beats can be counted."""

import numpy as np
from scipy import signal

from cardiozoo.analyses.common import dsp
from cardiozoo.analyses.common.signals import Signal
from cardiozoo.analyses.rate.propose.views import TOP_HZ, VIEW_FS, lagged_motion

_WINDOW = round(16 * VIEW_FS)  # a shorter one would take much of the pulse too
_FREEDOM = _WINDOW / 3  # its independent samples, once filtered and tapered
_MOST_SAMPLES = 64 * _WINDOW
_RIDGE = 0.01  # of the motion's power in the window


def without_motion(pulse: Signal, axes: list[Signal]) -> Signal:
    """At about `VIEW_FS`."""
    x, fs = dsp.resample(pulse.values, pulse.fs, VIEW_FS)
    wave, parts = dsp.bandpass(dsp.bridge_gaps(x), fs, 0.4, TOP_HZ), []
    for start, stop, first, last in dsp.segments(len(x), _MOST_SAMPLES, _WINDOW):
        lagged = lagged_motion(
            [own.part(round(start / fs * own.fs), round(stop / fs * own.fs)) for own in axes]
        )
        places = np.arange(stop - start) * VIEW_FS / fs
        motion = np.array([np.interp(places, np.arange(len(own)), own) for own in lagged])
        explained = _explained(wave[start:stop], np.isfinite(x[start:stop]) * motion)
        parts.append(explained[first - start : last - start])
    return Signal(x - np.concatenate(parts), fs, pulse.units)


def _explained(wave: np.ndarray, motion: np.ndarray) -> np.ndarray:
    """The coefficients drift, so ridge regressions in overlapping windows are blended."""
    taper, total = signal.windows.hann(_WINDOW, sym=False), np.zeros(len(wave))
    for first in range(-_WINDOW // 2, len(wave), _WINDOW // 2):
        rows = np.arange(max(first, 0), min(first + _WINDOW, len(wave)))
        weighted = motion[:, rows] * taper[rows - first]
        gram = weighted @ motion[:, rows].T
        ridge = (_RIDGE * np.trace(gram) / len(gram) + 1e-200) * np.eye(len(gram))
        products = weighted @ wave[rows]
        coefficients = np.linalg.solve(gram + ridge, products)
        share = coefficients @ products / (wave[rows] ** 2 @ taper[rows - first] + 1e-200)
        # James and Stein's shrinkage, or a sensor at rest would add its own noise.
        by_chance = len(motion) / _FREEDOM * (1 - share)
        total[rows] += max(1 - by_chance / (share + 1e-12), 0) * coefficients @ weighted
    return total
