"""Measures of tracking, from Kim, Holmstrom & McNames (2015) and Ashik et al. (2023).

Time is the first axis. Samples whose truth is NaN are left out.
"""

from typing import Any

import numpy as np


def rmse(truth: Any, estimate: Any, *, angle: bool = False) -> float:
    """One state's root mean squared error.

    Args:
        truth, estimate: Series of one shape, time first. Where the truth is NaN is left out.
        angle: Whether errors are taken round the circle.

    Returns:
        The error; for a vector, the mean over its components.

    Example:
        >>> cd.rmse([0.0, 0.0], [1.0, -7.0])
        5.0
    """
    errors = _errors(truth, estimate)
    if angle:
        errors = (errors + np.pi) % (2 * np.pi) - np.pi
    return float(np.sqrt(np.nanmean(errors**2, axis=0)).mean())


def fmse(frequency: Any, estimate: Any) -> float:
    """The frequency's mean squared error.

    Args:
        frequency, estimate: The true and the estimated series, in Hz.

    Returns:
        The error in Hz².

    Example:
        >>> cd.fmse([1.0, 1.0], [1.5, 1.0])
        0.125
    """
    return float(np.nanmean(_errors(frequency, estimate) ** 2))


def nmse(signal: Any, estimate: Any) -> float:
    """The mean squared error over the signal's variance.

    Args:
        signal, estimate: Series of one shape.

    Returns:
        The ratio; under 1 beats the signal's mean.

    Example:
        >>> cd.nmse([0.0, 2.0], [1.0, 1.0])
        1.0
    """
    errors = _errors(signal, estimate)
    if not (variance := np.nanvar(np.asarray(signal, float), axis=0).mean()):
        raise ValueError("The signal is constant, so it has no variance to compare with.")
    return float(np.nanmean(errors**2) / variance)


def time_scaled_rmse(error: float, seconds: float) -> float:
    """An error weighed by its cost, as in Ashik, Manapuram & Choppala (2023).

    Args:
        error, seconds: An RMSE, and the time that its computing took.

    Returns:
        Their product.

    Example:
        >>> cd.time_scaled_rmse(0.5, 3.0)
        1.5
    """
    return error * seconds


def time_to_lock(
    frequency: Any, estimate: Any, fs: float, *, tolerance: float = 0.1, hold: float = 1.0
) -> float:
    """How long an estimate takes to find the frequency and stay with it.

    Args:
        frequency, estimate, fs: The true and the estimated series in Hz, and their sampling rate.
        tolerance, hold: It must stay within so many Hz for so many seconds.

    Returns:
        The seconds until that first begins; inf if never.

    Example:
        >>> cd.time_to_lock([2.0] * 5, [1.0, 2.0, 1.5, 2.0, 2.0], fs=2)
        1.5
    """
    errors, samples = _errors(frequency, estimate), max(1, round(hold * fs))
    if errors.ndim != 1:
        raise ValueError(f"Pass one frequency over time, not shape {errors.shape}.")
    hits = np.append(0, np.cumsum(abs(errors) <= tolerance))
    starts = np.flatnonzero(hits[samples:] - hits[:-samples] == samples)
    return float(starts[0] / fs) if len(starts) else np.inf


def _errors(truth: Any, estimate: Any) -> np.ndarray:
    truth, estimate = np.asarray(truth, float), np.asarray(estimate, float)
    if truth.shape != estimate.shape or not truth.ndim:
        raise ValueError(f"Need two series of one shape, not {truth.shape} and {estimate.shape}.")
    if np.isnan(truth).all():
        raise ValueError("The truth has no samples.")
    if (np.isnan(estimate) & ~np.isnan(truth)).any():
        raise ValueError("The estimate is NaN where the truth is known.")
    return estimate - truth
