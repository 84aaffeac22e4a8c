"""What `pulse_transit` is told: each pulse's least-squares traits, and how such traits vary."""

from typing import Any

import numpy as np
from scipy import fft, linalg, ndimage

from cardiozoo.analyses.common.dsp import bridge_gaps, windows
from cardiozoo.models.pulse_transit import DELAY, HEIGHT, MEMORY, PulseTraits

_BEFORE, _AFTER = 0.2, 0.25  # s about the steepest rise, in an adult at rest
_SPARE = 4  # smooth directions that no trait takes, in which the noise is measured
_KEPT = np.exp(-1 / MEMORY)  # of the slow part, from beat to beat
_WEAK = 0.35  # of the height of the tallest tenth; weaker pulses do not shape the usual one
_WIDE_DELAY = 0.05  # s
_ODD_MISFIT = 3.0  # times the usual squared distance from the mean
_LEAST_SIZE = 0.3  # a delay is read against the pulse's size, which a weaker one does not show
_NOISE_BEATS = 31
_IDLE_PHASES = (0.3, 0.4, 0.5, 0.6, 0.7)  # of the cycle, from the steepest rise
_BURST = 3.0  # so few squares exceed their mean by this factor one time in sixty
_LASTING = (0.05, 0.9)  # the slow part's share is kept from 0 and 1, where a factor is singular


def offsets_for(period: float, fs: float) -> np.ndarray:
    """The samples of a pulse, from its steepest rise."""
    return np.arange(
        -round(min(_BEFORE, 0.4 * period) * fs), round(min(_AFTER, 0.55 * period) * fs)
    )


def measured_traits(
    seen: np.ndarray, clean: np.ndarray, beats: np.ndarray, rises: np.ndarray, fs: float
) -> dict[str, Any]:
    """`seen` is the pressure, with NaN in gaps; `clean` gives the mean pulse. Both are low-passed.
    `beats` and `rises` are in samples."""
    offsets = offsets_for(float(np.median(np.diff(beats))) / fs, fs)
    cut = windows(seen, rises, offsets)
    is_whole = (
        np.isfinite(cut).all(1) & (rises + offsets[0] >= 0) & (rises + offsets[-1] < len(seen) - 1)
    )
    estimates, middle = windows(clean, rises, offsets), int(-offsets[0])
    heights = estimates[:, middle:].max(1) - estimates[:, : middle + 1].min(1)
    is_strong = is_whole & (heights >= _WEAK * np.quantile(heights[is_whole], 0.9))
    mean = estimates[is_strong].mean(0)
    basis, delay = _basis(mean, offsets, fs), float(np.median((rises - beats)[is_strong])) / fs
    smooth = fft.idct(np.eye(len(offsets))[: basis.shape[1] + _SPARE], norm="ortho").T
    directions, seen_as = np.linalg.qr(basis)
    spare = np.linalg.svd(smooth - directions @ (directions.T @ smooth))[0][:, :_SPARE]
    traits = linalg.solve_triangular(seen_as, ((cut - mean) @ directions).T, check_finite=False).T
    size = np.maximum(1 + traits[:, HEIGHT], _LEAST_SIZE)
    traits[:, DELAY] = traits[:, DELAY] / size + (rises - beats) / fs - delay
    traits[~is_whole] = np.nan
    power = (((cut - mean) @ spare) ** 2).mean(1)
    power = np.where(is_whole, power, np.median(power[is_whole]))
    # A median of so few squares falls short of their mean by a sixth.
    nearby = 1.2 * ndimage.median_filter(power, _NOISE_BEATS, mode="mirror")
    noise = np.sqrt(np.maximum(nearby, power / _BURST) + 1e-8 * mean.var())
    usual = _read(mean, offsets, fs)
    steps = 0.01 * np.linalg.norm(mean - mean.mean()) / np.linalg.norm(basis, axis=0)
    reads = [
        (_read(mean + step * own, offsets, fs) - _read(mean - step * own, offsets, fs)) / (2 * step)
        for step, own in zip(steps, basis.T, strict=True)
    ]
    reads[DELAY] = np.array([1.0, 0, 0])
    # A pulse far from the mean is not read linearly. The denoised one shows by how much.
    linear = usual + np.linalg.lstsq(basis, (estimates - mean).T)[0].T @ reads
    beyond = np.array([_read(own, offsets, fs) for own in estimates]) - linear
    beyond[:, 0] = beyond[:, 0].clip(-_WIDE_DELAY, _WIDE_DELAY)
    wide = np.linalg.norm(mean - mean.mean()) / np.linalg.norm(basis, axis=0)
    wide[[DELAY, HEIGHT]] = _WIDE_DELAY, 0.0
    pulses, back = traits @ seen_as.T, np.linalg.inv(seen_as)
    expected, slow, quick = _variation(pulses, noise, np.diff(beats), is_strong)
    usual[0] += delay
    found = PulseTraits(usual, np.transpose(reads), back @ slow, back @ quick, wide, seen_as)
    series = {
        "pulses": pulses,
        "noise": noise / np.nan_to_num(size, nan=1).clip(0, 1),
        "expected": expected @ back.T,
        "beyond": beyond,
        "jolt_sd": _jolt_sd(seen, rises, offsets, found.reads[0] @ np.linalg.pinv(basis), noise),
    }
    return series | {"traits": found}


def _jolt_sd(
    seen: np.ndarray, rises: np.ndarray, offsets: np.ndarray, reads: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Motion is slower than the directions that measure the `noise`, and reads as a delay. It does
    so between the upstrokes too, so the steadiest phase of the cycle bounds its size. `reads`
    takes a pulse's samples to its foot."""
    period = np.median(np.diff(rises))
    phases = [windows(seen, rises + share * period, offsets) @ reads for share in _IDLE_PHASES]
    changes = abs(np.diff(phases, prepend=np.nan))
    if not len(changes := changes[np.isfinite(changes).any(1)]):
        return 0 * noise
    steadiest = bridge_gaps(changes[np.nanmedian(changes, 1).argmin()])
    # The median size of the difference of two normals is 0.95 of the sd of each.
    sd = ndimage.median_filter(steadiest, _NOISE_BEATS, mode="mirror") / 0.95
    return np.sqrt((sd**2 - noise**2 * (reads @ reads)).clip(0))


def _basis(mean: np.ndarray, offsets: np.ndarray, fs: float) -> np.ndarray:
    """Delay, height, level, the slopes before the foot and after the top, and the rise's length."""
    slope, bottom, top = np.gradient(mean) * fs, *_ends(mean, offsets)
    times = offsets / fs
    rising = np.clip(times, times[bottom], times[top])
    body = np.where(np.arange(len(mean)) < bottom, 0.0, mean - mean[bottom])
    ramps = (
        np.minimum(times - times[max(bottom, 2)], 0),
        np.maximum(times - times[min(top, len(mean) - 3)], 0),
    )
    return np.column_stack([-slope, body, np.ones(len(mean)), *ramps, rising * slope])


def _ends(pulse: np.ndarray, offsets: np.ndarray) -> tuple[int, int]:
    middle = int(-offsets[0])
    return int(pulse[: middle + 1].argmin()), middle + int(pulse[middle:].argmax())


def _read(pulse: np.ndarray, offsets: np.ndarray, fs: float) -> np.ndarray:
    """The foot, where the steepest tangent meets the level of the minimum before it; the top; and
    that minimum."""
    (bottom, top), middle = _ends(pulse, offsets), int(-offsets[0])
    rise = max(np.gradient(pulse)[middle] * fs, 1e-100)
    return np.array([(pulse[bottom] - pulse[middle]) / rise, pulse[top], pulse[bottom]])


def _variation(
    pulses: np.ndarray, noise: np.ndarray, intervals: np.ndarray, is_known: np.ndarray
) -> tuple[np.ndarray, ...]:
    """By moments: what the last two intervals explain, and the factors of the slow and quick
    parts."""
    lengths = np.log(intervals / np.median(intervals)).clip(-0.7, 0.7)
    inputs = np.column_stack([np.ones(len(pulses)), np.r_[0, lengths], np.r_[0, 0, lengths[:-1]]])
    is_usual = is_known
    for _ in range(3):
        own, count = inputs[is_usual], int(is_usual.sum())
        ridge = np.diag([1e-9, 0.01, 0.01])
        expected = inputs @ np.linalg.solve(own.T @ own + ridge, own.T @ pulses[is_usual])
        rest, level = np.nan_to_num(pulses - expected), float(np.mean(noise[is_usual] ** 2))
        white = level * np.eye(pulses.shape[1])
        total = rest[is_usual].T @ rest[is_usual] / count
        # A variance that so few pulses cannot tell from zero is not therefore zero.
        true = _clipped(total - white, level * np.sqrt(2 / count), np.inf)
        distance = (rest @ np.linalg.inv(true + white) * rest).sum(1)
        is_usual = is_known & (distance <= _ODD_MISFIT * np.median(distance[is_known]))
    factor = np.linalg.cholesky(true)
    even = linalg.solve_triangular(factor, (rest * is_usual[:, None]).T, lower=True).T
    lasting = sum(even[k:].T @ even[:-k] for k in (1, 2)) / count / (_KEPT + _KEPT**2)
    share = _clipped((lasting + lasting.T) / 2, *_LASTING)
    slow, quick = (factor @ np.linalg.cholesky(own) for own in (share, np.eye(len(share)) - share))
    return expected, slow, quick


def _clipped(matrix: np.ndarray, low: float, high: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values.clip(low, high) @ vectors.T
