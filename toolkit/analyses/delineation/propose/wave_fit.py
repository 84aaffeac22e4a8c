"""The inputs of the paper's model: each beat's phase, and kernels and noise levels by segment."""

import numpy as np
import scipy

from cardiozoo.analyses.delineation.propose.windows import BeatWindows, likeness, qrs_shapes
from cardiozoo.models.switching_waves import KERNELS_OF, LEVELS, SegmentWaves

_BINS = 200
_EDGES = [0, 2, 3, 5, 6, 8]  # of the nine points
_ANY_SHAPE = 1.0  # marks: what the usual bounds count for, against those of like beats
_DRIFT = 0.05  # of the quietest segment's noise, a sample


def usual_bounds(marked: np.ndarray | None, interval: float) -> np.ndarray:
    """The three onsets and offsets in seconds from the R peak: as marked, or else by textbook."""
    atrial, ventricular = min(interval / 0.6, 1.0), np.sqrt(min(interval, 1.5))
    bounds = np.array([-0.21 * atrial, -0.1 * atrial, -0.045, 0.055, 0.17, 0.38])
    bounds[4:] *= ventricular
    for k, column in enumerate([] if marked is None else marked[:, _EDGES].T):
        if np.isfinite(column).any():
            bounds[k] = np.nanmedian(column)
    if marked is not None and np.isnan(marked[:, 6]).all():
        bounds[4] = 0.67 * bounds[3] + 0.33 * bounds[5]
    return _apart(bounds)


def bounds_by_shape(
    beats: BeatWindows, taught: BeatWindows, marked: np.ndarray, usual: np.ndarray
) -> np.ndarray:
    """(beat, bound). Paced, fused and ectopic beats follow the marked ones that they resemble."""
    some = slice(None, None, len(marked) // 200 + 1)
    alike = likeness(qrs_shapes(beats.own)[:, None], qrs_shapes(taught.own[some]))
    away = marked[some, _EDGES] - usual
    return _apart(usual + alike @ np.nan_to_num(away) / (alike @ np.isfinite(away) + _ANY_SHAPE))


def _apart(bounds: np.ndarray) -> np.ndarray:
    least = 0.012 * np.arange(6)
    return np.maximum.accumulate(bounds - least, axis=-1) + least


def beat_cycles(
    beats: BeatWindows, offsets: np.ndarray, bounds: np.ndarray, interval: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Over (beat, offset): the phase, its rate, and whether the sample is in the beat's own cycle.

    Cycles meet halfway between the T wave's end and the P wave's start.
    """
    omega = 2 * np.pi / np.where(offsets < 0, beats.before[:, None], beats.after[:, None])
    share = (bounds[0] + bounds[-1]) / interval / 2 + 0.5
    phase, end = omega * offsets, 2 * np.pi * np.clip(share, 0.45, 0.75)
    return phase, omega, (phase >= end - 2 * np.pi) & (phase < end)


def fit_segment_waves(
    ecg: np.ndarray, phase: np.ndarray, bounds: np.ndarray, interval: float
) -> SegmentWaves:
    """`ecg` and `phase` are the samples of whole cycles; `bounds` is from `usual_bounds`."""
    seen = np.isfinite(ecg)
    ecg, phase = ecg[seen], phase[seen]
    size, edges = ecg.std(), 2 * np.pi * bounds / interval
    grid = np.linspace(phase.min(), phase.max(), _BINS)
    bins = np.round(np.interp(phase, grid, np.arange(_BINS))).astype(int)
    counts = np.bincount(bins, minlength=_BINS)
    mean = np.interp(
        grid, grid[counts > 0], np.bincount(bins, ecg)[counts > 0] / counts[counts > 0]
    )
    limits = np.concatenate(
        [[min(grid[0], edges[0] - 0.1)], edges, [max(grid[-1], edges[-1] + 0.1)]]
    )
    kernels, rest, noise = np.zeros((3, 5)), np.zeros(7), np.zeros(7)
    for mode, name in enumerate(LEVELS):
        span = np.linspace(limits[mode], limits[mode + 1], 40)
        shape = np.interp(span, grid, mean)
        rest[mode] = shape.mean()
        if name in KERNELS_OF:
            own, rest[mode] = KERNELS_OF[name], (shape[0] + shape[-1]) / 2
            count = own.stop - own.start
            kernels[:, own] = _fit_kernels(span, (shape - rest[mode]) / size, count)
            kernels[0, own] *= size
        inside = ecg[(phase >= span[0]) & (phase <= span[-1])]
        noise[mode] = max(inside.std() if len(inside) else 0.0, 0.01 * size)
    durations = np.diff(limits) * interval / (2 * np.pi)
    return SegmentWaves(kernels, rest, np.full(7, _DRIFT * noise.min()), noise, durations)


def _fit_kernels(phase: np.ndarray, shape: np.ndarray, count: int) -> np.ndarray:
    """Each kernel starts at the largest deflection that the earlier ones leave."""
    span = phase[-1] - phase[0]

    def misfit(flat: np.ndarray) -> np.ndarray:
        amplitude, width, centre = flat.reshape(3, -1, 1)
        return shape - (amplitude * np.exp(-0.5 * ((phase - centre) / width) ** 2)).sum(0)

    kernels = np.zeros((3, 0))
    for _ in range(count):
        left = misfit(kernels)
        top = np.abs(left[1:-1]).argmax() + 1
        kernels = np.column_stack([kernels, [left[top], span / 4 / count, phase[top]]])
    reach = 2 * np.abs(kernels[0]).max() + 1e-9
    lowest = np.repeat([-reach, span / 40, phase[0]], count)
    highest = np.repeat([reach, span / 2, phase[-1]], count)
    fitted = scipy.optimize.least_squares(
        misfit, kernels.ravel(), bounds=(lowest, highest), max_nfev=40
    ).x
    return fitted.reshape(3, -1)[:, np.argsort(fitted[-count:])]
