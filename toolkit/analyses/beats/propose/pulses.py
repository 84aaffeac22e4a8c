"""What a pressure or PPG channel says about when the heart beat."""

import numpy as np
from scipy import ndimage

from cardiozoo.analyses.common.dsp import (
    bandpass,
    bridge_gaps,
    local_quantile,
    refine_peaks,
    windows,
)
from cardiozoo.analyses.common.signals import Signal

SHORTEST_DELAY, LONGEST_DELAY = 0.11, 1.0  # s from R peak to upstroke, monitor lag included
_REACH = 0.15  # s about the expected upstroke


def relative_rise(slope: np.ndarray, fs: float) -> np.ndarray:
    """As a share of the usual upstroke nearby. A flat spell does not make its ripples tall."""
    tops = ndimage.maximum_filter1d(slope, round(1.5 * fs))
    level = np.maximum(local_quantile(tops, fs, 10.0, 0.5), 0.2 * np.quantile(tops, 0.75))
    return slope / np.maximum(level, 1e-300)


def steepest_rises(clean: np.ndarray, expected: np.ndarray, fs: float) -> np.ndarray:
    """In samples. Each beat looks only nearer to its own `expected` place than to a neighbour's."""
    half = np.minimum(np.diff(expected, prepend=-np.inf, append=np.inf) / 2, _REACH * fs)
    first, last = (
        np.clip(own.round(), 0, len(clean) - 1).astype(int)
        for own in (expected - half[:-1], expected + half[1:])
    )
    slope = np.gradient(clean)
    index = np.minimum(first[:, None] + np.arange((last - first).max() + 1), last[:, None])
    return refine_peaks(slope, index[np.arange(len(index)), slope[index].argmax(1)])


class Pulses:
    def __init__(self, pulse: Signal) -> None:
        self.fs = fs = pulse.fs
        self._slope = np.gradient(bandpass(bridge_gaps(pulse.values), fs, None, 6.0))
        self._rise = relative_rise(self._slope, fs)

    def delay(self, beats: np.ndarray) -> float:
        """Seconds from a beat to its pulse's steepest rise.

        In a steady rhythm the next beat's pulse fits as well, so the earliest good fit is taken.
        """
        lags = np.arange(round(SHORTEST_DELAY * self.fs), round(LONGEST_DELAY * self.fs))
        mean = windows(self._slope, beats * self.fs, lags).mean(0)
        tops = mean == ndimage.maximum_filter1d(mean, round(0.2 * self.fs))
        tops[0] = False
        good = np.flatnonzero(tops & (mean >= 0.8 * mean.max()))
        return float(lags[good[0] if len(good) else mean.argmax()] / self.fs)

    def log_odds(self, times: np.ndarray, beats: np.ndarray) -> np.ndarray:
        """Of a beat at each time; zero wherever pulses do not follow the known `beats`."""
        rise, delay = (
            ndimage.maximum_filter1d(self._rise, round(0.05 * self.fs) | 1),
            self.delay(beats),
        )

        def rise_after(times: np.ndarray) -> np.ndarray:
            return np.interp((times + delay) * self.fs, np.arange(len(rise)), rise, right=0.4)

        trusted = ndimage.median_filter(rise_after(beats), 21, mode="mirror") > 0.55
        # A missing pulse is no veto: an early beat may eject nothing.
        odds = np.interp(rise_after(times), [0.1, 0.4, 0.8], [-3.0, 0.0, 3.0])
        return odds * np.interp(times, beats, trusted)
