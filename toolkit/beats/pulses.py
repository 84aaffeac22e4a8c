"""What a pressure or PPG channel says about when the heart beat."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from cardiozoo.dsp import bandpass, bridge_gaps, local_quantile, windows
from cardiozoo.signals import Signal

SHORTEST_DELAY, LONGEST_DELAY = 0.08, 1.0  # s from R peak to upstroke, monitor lag included


def upstroke_slope(pulse: Signal) -> np.ndarray:
    return np.gradient(bandpass(bridge_gaps(pulse.values), pulse.fs, None, 7.0))


def usual_delay(slope: np.ndarray, fs: float, beats: np.ndarray) -> float:
    """Seconds from a beat to its pulse's steepest rise.

    In a steady rhythm the next beat's pulse fits as well, so the earliest good fit is taken.
    """
    lags = np.arange(round(SHORTEST_DELAY * fs), round(LONGEST_DELAY * fs))
    mean = windows(slope, beats * fs, lags).mean(0)
    tops = mean == ndimage.maximum_filter1d(mean, round(0.2 * fs))
    tops[0] = False
    good = np.flatnonzero(tops & (mean >= 0.8 * mean.max()))
    return float(lags[good[0] if len(good) else mean.argmax()] / fs)


def pulse_support(pulse: Signal, beats: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Log odds of a beat at any time; zero wherever pulses do not follow the known `beats`."""
    slope, fs = upstroke_slope(pulse), pulse.fs
    delay = usual_delay(slope, fs, beats)
    steepest = local_quantile(ndimage.maximum_filter1d(slope, round(1.5 * fs)), fs, 10.0, 0.5)
    rise = ndimage.maximum_filter1d(slope, round(0.05 * fs) | 1) / np.maximum(steepest, 1e-300)

    def rise_after(times: np.ndarray) -> np.ndarray:
        return np.interp((times + delay) * fs, np.arange(len(rise)), rise.clip(0, 1), right=0.4)

    trusted = ndimage.median_filter(rise_after(beats), 15, mode="mirror") > 0.6

    def log_odds(times: np.ndarray) -> np.ndarray:
        # A missing pulse counts for less than a present one: an early beat may eject nothing.
        odds = np.interp(rise_after(times), [0.1, 0.4, 0.8], [-1.5, 0.0, 2.5])
        return odds * np.interp(times, beats, trusted)

    return log_odds
