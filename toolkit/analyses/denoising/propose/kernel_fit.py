"""What the Gaussian-kernel models need from a recording: a phase, kernels and noise levels."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import optimize

from cardiozoo.analyses.beats.propose.pulses import Pulses
from cardiozoo.analyses.common.dsp import bandpass, bridge_gaps
from cardiozoo.analyses.common.polarity import upright
from cardiozoo.analyses.common.signals import Signal
from cardiozoo.analyses.denoising.propose.pulse_traits import steepest_rises
from cardiozoo.errors import InputError
from cardiozoo.models import KernelWave

KERNELS = 7
WANDER_HZ = 0.5
# More process noise lets artefacts into an ECG. A pressure's level is its own, and moves.
PROCESS_NOISE: dict[str, dict[str, Any]] = {"ecg": {"drift": 0.03, "variability": 0.012}, "abp": {}}
_BINS = 250
_CENTRES = (np.arange(_BINS) + 0.5) * 2 * np.pi / _BINS - np.pi


def beat_phase(times: np.ndarray, beats: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The phase observation, zero at each beat and linear between, and its rate in rad/s."""
    if len(beats) < 2:
        raise InputError(
            "A kernel model needs beats throughout, and minutes of this ECG have none."
        )
    intervals = np.diff(beats)
    index = np.clip(np.searchsorted(beats, times, side="right") - 1, 0, len(intervals) - 1)
    omega = 2 * np.pi / intervals[index]
    return _wrap((times - beats[index]) * omega), omega


def without_wander(ecg: Signal) -> Signal:
    """The kernel models have no state for it, and would take it for signal."""
    passed = bandpass(bridge_gaps(ecg.values), ecg.fs, WANDER_HZ, None)
    return replace(ecg, values=np.where(np.isnan(ecg.values), np.nan, passed))


def pulse_times(pulse: Signal, beats: np.ndarray) -> np.ndarray:
    """Each beat's steepest rise, in seconds."""
    rising = upright(pulse)[0]
    smooth = bandpass(bridge_gaps(rising.values), pulse.fs, None, 8.0)
    expected = (beats + Pulses(rising).delay(beats)) * pulse.fs
    return (
        np.unique(steepest_rises(smooth, expected[expected < len(smooth)], pulse.fs).round())
        / pulse.fs
    )


def fit_kernel_wave(
    channel: Signal,
    phase: np.ndarray,
    omega: np.ndarray,
    count: int = KERNELS,
    drift: float = 0.5,
    variability: float = 0.25,
) -> KernelWave:
    """In one second, the level wanders by `drift` times the mean beat's sd."""
    if not channel.has_data:
        raise InputError("A kernel model needs data throughout, and a channel has minutes of none.")
    known = np.isfinite(channel.values)
    values, level = bridge_gaps(channel.values), np.nanmean(channel.values)
    steady = bandpass(values, channel.fs, 0.3, None)[known]
    bins = np.minimum(((phase[known] + np.pi) / (2 * np.pi) * _BINS).astype(int), _BINS - 1)
    counts = np.bincount(bins, minlength=_BINS)
    filled = counts > 0
    means = np.bincount(bins, steady, _BINS)[filled] / counts[filled]
    mean_beat = np.interp(_CENTRES, _CENTRES[filled], means, period=2 * np.pi)
    size = mean_beat.std()
    amplitude, width, centre, offset = _fit_kernels(mean_beat / size, count)
    return KernelWave(
        amplitude * size,
        width,
        centre - np.median(omega) / channel.fs / 2,  # Euler's step lags by half a sample
        offset=float(offset * size + level),
        drift=float(drift * size / np.sqrt(channel.fs)),
        noise=float(max(np.std(values[known] - mean_beat[bins]), 0.01 * size)),
        variability=variability,
    )


def _fit_kernels(beat: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Add the kernel that explains most of what is left, refit all, and repeat."""
    widths, centres = (g.ravel() for g in np.meshgrid(np.geomspace(0.04, 0.9, 10), _CENTRES))
    atoms = _bumps(widths, centres)[0]
    atoms -= atoms.mean(0)
    energy = (atoms**2).sum(0)

    def misfit(flat: np.ndarray) -> np.ndarray:
        amplitude, width, centre = flat[1:].reshape(-1, 3).T
        # The small penalty stops two huge kernels from cancelling each other.
        return np.append(flat[0] + _bumps(width, centre)[0] @ amplitude - beat, 0.1 * amplitude)

    def jacobian(flat: np.ndarray) -> np.ndarray:
        amplitude, width, centre = flat[1:].reshape(-1, 3).T
        bumps, z = _bumps(width, centre)
        by_centre = amplitude * bumps * z / width
        columns = np.stack([bumps, by_centre * z, by_centre], axis=2).reshape(_BINS, -1)
        return np.vstack([np.c_[np.ones(_BINS), columns], 0.1 * np.eye(len(flat))[1::3]])

    flat = np.array([np.median(beat)])
    for kernels in range(1, count + 1):
        match = -misfit(flat)[:_BINS] @ atoms
        best = np.argmax(match**2 / energy)
        flat = np.append(flat, [match[best] / energy[best], widths[best], centres[best]])
        bounds = np.array([(-np.inf, np.inf)] + [(-np.inf, np.inf), (0.03, 1.0), (-7, 7)] * kernels)
        flat = optimize.least_squares(misfit, flat, jacobian, bounds.T, max_nfev=25).x
    amplitude, width, centre = flat[1:].reshape(-1, 3).T
    return amplitude, width, _wrap(centre), flat[0]


def _bumps(width: np.ndarray, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    z = _wrap(_CENTRES[:, None] - centre) / width
    return np.exp(-0.5 * z**2), z


def _wrap(angle: np.ndarray) -> np.ndarray:
    return (angle + np.pi) % (2 * np.pi) - np.pi
