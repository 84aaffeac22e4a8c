"""What a Gaussian-kernel model needs from a recording: a phase, and a mean beat as kernels."""

from typing import Any

import numpy as np
import scipy

from cardiozoo.errors import InputError
from cardiozoo.models import KernelWave

KERNELS = 7
_BINS = 250
_MOST_KERNELS = 40
_CENTRES = (np.arange(_BINS) + 0.5) * 2 * np.pi / _BINS - np.pi


def beat_phase(times: Any, beats: Any, *, stretch: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """The heart's phase at each time, zero at each beat, and its rate.

    Args:
        times: The samples' times, in seconds.
        beats: Two or more rising times on the same clock, as from `find_beats`.
        stretch: If true, the phase runs linearly from each beat to the next, so that a long beat
            has wide waves. If false, it passes every beat at the median rate, and waits or jumps
            midway to the next. A QRS complex then keeps its width, as a real one does.

    Returns:
        The phase in radians from -π to π, and its rate in rad/s, at each of `times`. They are the
        `phase` and `omega` of `models.kernel_ecg`.

    Raises:
        InputError: If there are fewer than two beats, or they do not rise, or a time is not finite.

    Example:
        >>> import cardiozoo as cz
        >>> phase, omega = cz.beat_phase([1.0, 1.25, 2.5], beats=[1.0, 2.0, 4.0])
        >>> phase.round(2).tolist(), omega.round(2).tolist()
        ([0.0, 1.57, 1.57], [6.28, 6.28, 3.14])
    """
    times, beats = _vector(times, "times"), _vector(beats, "beats")
    if len(beats) < 2:
        raise InputError(f"A phase needs at least two beats, not {len(beats)}.")
    if not (np.isfinite(times).all() and np.isfinite(beats).all()):
        raise InputError("A phase needs finite times and beats.")
    if ((intervals := np.diff(beats)) <= 0).any():
        raise InputError("The beats' times must rise. Sort them, and drop repeats.")
    if not stretch:
        nearest = beats[np.searchsorted(beats[:-1] + intervals / 2, times)]
        omega = np.full(len(times), 2 * np.pi / np.median(intervals))
        return np.clip((times - nearest) * omega, -np.pi, np.pi), omega
    index = np.clip(np.searchsorted(beats, times, side="right") - 1, 0, len(intervals) - 1)
    omega = 2 * np.pi / intervals[index]
    return _wrap((times - beats[index]) * omega), omega


def fit_kernel_wave(x: Any, phase: Any, *, kernels: int = KERNELS) -> KernelWave:
    """A channel's mean beat, as Gaussian kernels fitted by least squares.

    Args:
        x: One channel, best without its baseline wander. NaN is missing.
        phase: Each sample's phase in radians, as from `beat_phase`. NaN leaves a sample out.
        kernels: How many to fit, from 1 to 40.

    Returns:
        A `models.KernelWave` in the units of `x`, whose `at(phase)` is the mean beat. Its `noise`
        is the sd of `x` about that beat. Its `drift`, 3% of the beat's sd, and its ``variability``
        are not fitted; `models.with_priors` learns them.

    Raises:
        InputError: If `x` and `phase` differ in length, or hold too little to show a beat.

    Example:
        >>> import numpy as np
        >>> import cardiozoo as cz
        >>> phase, _ = cz.beat_phase(np.arange(2000) / 250, beats=np.arange(0, 9, 0.81))
        >>> wave = cz.fit_kernel_wave(2 * np.exp(-0.5 * (phase / 0.3) ** 2), phase, kernels=1)
        >>> wave.amplitude.round(1).tolist(), wave.width.round(2).tolist()
        ([2.0], [0.3])
    """
    x, phase = _vector(x, "x"), _vector(phase, "phase")
    if len(x) != len(phase):
        raise InputError(f"x has {len(x)} samples, but phase has {len(phase)}.")
    if not isinstance(kernels, int | np.integer) or not 1 <= kernels <= _MOST_KERNELS:
        raise InputError(f"kernels is a whole number from 1 to {_MOST_KERNELS}, not {kernels!r}.")
    known = np.isfinite(x) & np.isfinite(phase)
    x, phase = x[known], phase[known]
    if (seen := len(np.unique(_bins(phase)))) <= 3 * kernels:
        raise InputError(f"{kernels} kernels need data at over {3 * kernels} phases, not {seen}.")
    if np.ptp(x) == 0:
        raise InputError("x is flat. Check the channel and the sensor's contact.")
    beat, expected = mean_beat(x, phase)
    noise = max(np.std(x - expected), 0.01 * beat.std())
    return as_kernels(beat, kernels)._replace(drift=float(0.03 * beat.std()), noise=float(noise))


def mean_beat(x: np.ndarray, phase: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """On an even grid of phases, and at each sample."""
    bins = _bins(phase)
    counts = np.bincount(bins, minlength=_BINS)
    filled = counts > 0
    means = np.bincount(bins, x, _BINS)[filled] / counts[filled]
    beat = np.interp(_CENTRES, _CENTRES[filled], means, period=2 * np.pi)
    return beat, beat[bins]


def as_kernels(beat: np.ndarray, count: int) -> KernelWave:
    """The shape of a `mean_beat`; the noise levels are left to the caller."""
    size = beat.std() or 1.0
    amplitude, width, centre, offset = _fit_kernels(beat / size, count)
    return KernelWave(amplitude * size, width, centre, float(offset * size))


def _bins(phase: np.ndarray) -> np.ndarray:
    return np.minimum(((phase + np.pi) / (2 * np.pi) % 1 * _BINS).astype(int), _BINS - 1)


def _vector(values: Any, name: str) -> np.ndarray:
    try:
        values = np.asarray(values, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold numbers only.") from None
    if values.ndim != 1:
        raise InputError(f"{name} must have one axis, but has shape {values.shape}.")
    return values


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
        flat = scipy.optimize.least_squares(misfit, flat, jacobian, bounds.T, max_nfev=25).x
    amplitude, width, centre = flat[1:].reshape(-1, 3).T
    return amplitude, width, _wrap(centre), flat[0]


def _bumps(width: np.ndarray, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    z = _wrap(_CENTRES[:, None] - centre) / width
    return np.exp(-0.5 * z**2), z


def _wrap(angle: np.ndarray) -> np.ndarray:
    return (angle + np.pi) % (2 * np.pi) - np.pi
