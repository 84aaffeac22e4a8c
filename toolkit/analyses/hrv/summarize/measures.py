"""The usual measures of one series of normal-to-normal intervals (Task Force 1996)."""

from typing import Any

import numpy as np
from scipy import interpolate, signal

UNITS = {"mean_nn": "s", "sdnn": "s", "rmssd": "s", "pnn50": "", "lf": "s²", "hf": "s²"}
SHOWN = {  # label and factor, for the units that papers use
    "mean_nn": ("mean NN (ms)", 1e3),
    "sdnn": ("SDNN (ms)", 1e3),
    "rmssd": ("RMSSD (ms)", 1e3),
    "pnn50": ("pNN50 (%)", 100),
    "lf": ("LF (ms²)", 1e6),
    "hf": ("HF (ms²)", 1e6),
}
ADULT_BANDS = (0.04, 0.15, 0.4)  # Hz
Bands = tuple[float, float, float]

_WINDOW_CYCLES = 12  # of the lowest frequency; five minutes in an adult
_FEWEST_CYCLES = {"lf": 2.4, "hf": 4.5}  # of a band's lowest frequency; 60 and 30 s in an adult
_LEAST_COVERED = 0.25  # of a window
_FREQUENCIES = 301
_NO_POWERS = {"lf": np.nan, "hf": np.nan, "density": np.full(_FREQUENCIES, np.nan)}


def measures(times: np.ndarray, intervals: np.ndarray, bands: Bands) -> dict[str, Any]:
    """`intervals` end at `times`, and are NaN unless they lie between two normal beats.

    Beside `UNITS` there is `density`, in s²/Hz at `shown_frequencies`.
    """
    normal, steps = intervals[np.isfinite(intervals)], np.diff(intervals)
    if not len(steps := steps[np.isfinite(steps)]):
        return dict.fromkeys(UNITS, np.nan) | _NO_POWERS
    return {
        "mean_nn": normal.mean(),
        "sdnn": normal.std(ddof=1),
        "rmssd": np.sqrt(np.mean(steps**2)),
        "pnn50": np.mean(np.abs(steps) > 0.05),
    } | _powers(times, intervals, bands)


def shown_frequencies(bands: Bands) -> np.ndarray:
    return np.linspace(0, 1.25 * bands[2], _FREQUENCIES)


def seconds_needed(bands: Bands) -> dict[str, float]:
    return {
        name: _FEWEST_CYCLES[name] / low for name, low in zip(_FEWEST_CYCLES, bands, strict=False)
    }


def _powers(times: np.ndarray, intervals: np.ndarray, bands: Bands) -> dict[str, Any]:
    """Welch's estimate. Left-out intervals are bridged, and the power is scaled up for them."""
    is_known, fs = np.isfinite(intervals), 8 * bands[2]
    grid = np.arange(times[is_known][0], times[is_known][-1], 1 / fs)
    if len(grid) < 8:
        return _NO_POWERS
    bridged = np.interp(times, times[is_known], intervals[is_known])
    covered = is_known[np.searchsorted(times, grid).clip(0, len(times) - 1)]
    # A straight line would flatten the quick waves, and a spline would swing in a long gap.
    curve = interpolate.CubicSpline(times, bridged)(grid)
    curve = np.where(covered, curve, np.interp(grid, times, bridged))
    size = min(len(grid), round(_WINDOW_CYCLES / bands[0] * fs))
    starts = np.linspace(0, len(grid) - size, 2 * -(-len(grid) // size) - 1).astype(int)
    rows, taper = starts[:, None] + np.arange(size), signal.windows.tukey(size, 0.25)
    frequencies, densities = signal.periodogram(curve[rows], fs, taper, 4 * size, "linear")
    shares = covered[rows] @ taper**2 / (taper @ taper)
    is_used = shares >= min(_LEAST_COVERED, shares.max())
    power = densities[is_used].sum(0) / shares[is_used].sum() * frequencies[1]
    return {
        name: power[(frequencies >= low) & (frequencies < high)].sum()
        for name, low, high in (("lf", *bands[:2]), ("hf", *bands[1:]))
    } | {"density": np.interp(shown_frequencies(bands), frequencies, power / frequencies[1])}
