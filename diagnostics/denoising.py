"""How well a denoiser kept an ECG: the measures of Sayadi & Shamsollahi (2013)."""

from collections.abc import Mapping
from typing import Any

import numpy as np

# Per feature of the weighted diagnostic distortion: its weight, and how it is read from the marks.
_DURATIONS = {
    "QRS": (2.5, "qrs_on", "qrs_off"),
    "QT": (1.0, "qrs_on", "t_off"),
    "QT peak": (1.0, "qrs_on", "t_peak"),
    "P": (2.0, "p_on", "p_off"),
    "PR": (2.0, "p_on", "qrs_on"),
}
_LEVELS = {"P": (1.5, "p_peak"), "R": (3.0, "r_peak"), "ST": (3.0, "qrs_off"), "T": (1.5, "t_peak")}
_RR_WEIGHT = 2.5
_SMALLEST_LEVEL = 0.1  # of the R wave; without it, any error in a flat ST segment counts as total


def snr_gain(clean: Any, noisy: Any, estimate: Any, where: Any = None) -> float:
    """The drop in error variance. A constant offset is no error; NaN is left out.

    Args:
        clean, noisy, estimate: The true signal, what was recorded, and what was made of that.
        where: True at the samples that count; by default all.

    Returns:
        The gain in dB.

    Example:
        >>> round(cd.snr_gain(truth, y, truth + (y - truth) / 10))
        20
    """
    before, after = (np.asarray(x, float) - np.asarray(clean, float) for x in (noisy, estimate))
    keep = np.isfinite(before) & np.isfinite(after)
    chosen = keep if where is None else keep & where
    if chosen.sum() < 2:
        raise ValueError("Fewer than two samples are known in all three signals.")
    errors = [np.mean((x[chosen] - x[keep].mean()) ** 2) for x in (before, after)]
    return float(10 * np.log10(errors[0] / errors[1]))


def st_gain(clean: Any, noisy: Any, estimate: Any, beats: Mapping[str, Any], fs: float) -> float:
    """`snr_gain` over the ST segments.

    Args:
        clean, noisy, estimate: As for `snr_gain`.
        beats: The clean signal's delineation; `qrs_off` and `t_on` bound each segment.
        fs: The sampling rate in Hz.

    Returns:
        The gain in dB.

    Example:
        >>> beats = {"qrs_off": [0.1, 0.6], "t_on": [0.2, 0.7]}
        >>> round(cd.st_gain(truth, y, truth + (y - truth) / 10, beats, fs=100))
        20
    """
    inside = np.zeros(len(clean), bool)
    for start, stop in zip(np.asarray(beats["qrs_off"]), np.asarray(beats["t_on"]), strict=True):
        if np.isfinite(start + stop):
            inside[round(start * fs) : round(stop * fs) + 1] = True
    return snr_gain(clean, noisy, estimate, inside)


def diagnostic_distortion(
    clean: Any,
    estimate: Any,
    clean_beats: Mapping[str, Any],
    estimate_beats: Mapping[str, Any],
    fs: float,
) -> float:
    """The weighted mean of the squared relative errors of ten features of each beat.

    A feature that only one signal has counts as wholly wrong.

    Args:
        clean, estimate: The true signal and its estimate.
        clean_beats, estimate_beats: Each one's `beats` from `delineate`.
        fs: The sampling rate in Hz.

    Returns:
        The distortion in percent.

    Example:
        >>> ecg = cz.example_recording()["MLII"].sel(time=slice(0, 10))
        >>> beats = cz.delineate(ecg)["beats"]
        >>> assert cd.diagnostic_distortion(ecg, ecg, beats, beats, 360) == 0
        >>> assert 5 < cd.diagnostic_distortion(ecg, ecg / 2, beats, beats, 360) < 12
    """
    true_peaks, peaks = (np.asarray(beats["r_peak"]) for beats in (clean_beats, estimate_beats))
    true_rows, rows = (np.flatnonzero(np.isfinite(own)) for own in (true_peaks, peaks))
    if len(true_rows) < 2 or len(rows) < 2:
        raise ValueError("Each delineation needs at least two beats.")
    true_peaks = true_peaks[true_rows]
    nearest = rows[np.rint(np.interp(true_peaks, peaks[rows], np.arange(len(rows)))).astype(int)]
    true = _features(clean, clean_beats, fs)[true_rows]
    found = _features(estimate, estimate_beats, fs)[nearest]
    found[np.abs(peaks[nearest] - true_peaks) > 0.15] = np.nan
    least = np.zeros(true.shape[1])
    least[-len(_LEVELS) :] = _SMALLEST_LEVEL * np.nanmedian(np.abs(true[:, -3]))
    size = np.maximum(np.maximum(np.abs(true), np.abs(found)), least + 1e-300)
    errors = np.nan_to_num(np.minimum(np.abs(found - true) / size, 1), nan=1.0)
    errors[np.isnan(true) & np.isnan(found)] = 0
    weights = [_RR_WEIGHT, *(d[0] for d in _DURATIONS.values()), *(a[0] for a in _LEVELS.values())]
    return float(100 * np.average(errors**2, axis=1, weights=weights).mean())


def _features(signal: Any, beats: Mapping[str, Any], fs: float) -> np.ndarray:
    def level(point: str) -> np.ndarray:
        return np.interp(np.asarray(beats[point]) * fs, np.arange(len(signal)), signal)

    durations = [np.asarray(beats[b]) - np.asarray(beats[a]) for _, a, b in _DURATIONS.values()]
    levels = [level(point) - level("qrs_on") for _, point in _LEVELS.values()]
    return np.column_stack([np.diff(beats["r_peak"], prepend=np.nan), *durations, *levels])
