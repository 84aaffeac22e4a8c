"""Learns a channel's beat shapes: smooth curves whose overlapping copies add up to the signal."""

from typing import NamedTuple

import numpy as np
from scipy import interpolate, linalg, ndimage, signal, sparse

from cardiozoo.analyses.beats.summarize.shapes import MOST_SHAPES
from cardiozoo.analyses.common.dsp import moving_mean, whitening_filter
from cardiozoo.models.adaptive import Shapes, nearby_beats

POINTS = 1024


class Train(NamedTuple):
    """A channel's beats."""

    times: np.ndarray  # s
    kinds: np.ndarray  # rows of the table of shapes
    sizes: np.ndarray  # 0 for a beat with no shape

    def near(self, times: np.ndarray, start: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`Course.lags`, `.kinds` and `.sizes`."""
        index, lags = nearby_beats(times, self.times, start)
        return lags, np.append(self.kinds, 0)[index], np.append(self.sizes, 0.0)[index]


class Whitener(NamedTuple):
    """Makes a channel's residual roughly white, with unit variance; zero at and after gaps."""

    taps: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, residual: np.ndarray, known: np.ndarray, fs: float, floor: float) -> "Whitener":
        taps = whitening_filter(residual, 6, floor)
        power = moving_mean(np.convolve(residual, taps)[: len(residual)] ** 2, fs)
        usable = ndimage.minimum_filter1d(known, 2 * len(taps) + 1, mode="constant")
        return cls(taps, usable / np.sqrt(np.maximum(power, np.median(power[known])) + floor))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.weights * np.convolve(x, self.taps)[: len(x)]

    def matrix(self) -> sparse.csr_array:
        size = len(self.weights)
        bands = [tap * self.weights[k:] for k, tap in enumerate(self.taps)]
        return sparse.diags_array(bands, offsets=-np.arange(len(bands)), shape=(size, size)).tocsr()


def spline_knots(before: float, after: float, finest: float, sharp: float) -> np.ndarray:
    """Knots `finest` seconds apart at the beat, and wider beyond `sharp` seconds from it."""
    low, high = np.arcsinh(np.array([-before, after]) / sharp)
    return sharp * np.sinh(np.linspace(low, high, round((high - low) * sharp / finest) + 1))


def fit_shapes(
    x: np.ndarray, fs: float, train: Train, knots: np.ndarray, whiten: Whitener
) -> Shapes:
    """Generalized least squares, smoothed just where the data leave the curvature in doubt."""
    padded = np.pad(knots, 3, mode="edge")
    lags, kinds, sizes = train.near(np.arange(len(x)) / fs, knots[0])
    rows, slots = np.nonzero((lags > knots[0]) & (lags < knots[-1]) & (sizes != 0))
    basis = interpolate.BSpline.design_matrix(lags[rows, slots], padded, 3, extrapolate=True)
    width, count = basis.shape[1], train.kinds.max() + 1
    columns = basis.indices + np.repeat(width * kinds[rows, slots], 4)
    entries = basis.data * np.repeat(sizes[rows, slots], 4)
    design = sparse.csr_array((entries, (np.repeat(rows, 4), columns)), (len(x), width * count))
    design, target, level = whiten.matrix() @ design, whiten(x), whiten(np.ones(len(x)))
    # The mean level is free, so that shapes rest at zero between beats.
    of_level = design.T @ level / np.linalg.norm(level)
    normal = (design.T @ design).toarray() - np.outer(of_level, of_level)
    right = design.T @ target - of_level * (level @ target) / np.linalg.norm(level)
    coefficients = _smooth_solution(normal, right, width, np.abs(x).max())
    grid = np.linspace(knots[0], knots[-1], POINTS)
    table = np.zeros((MOST_SHAPES, POINTS))
    table[:count] = interpolate.BSpline(padded, coefficients.T, 3)(grid).T
    return Shapes(table, grid[0], grid[1] - grid[0])


def _smooth_solution(normal: np.ndarray, right: np.ndarray, width: int, size: float) -> np.ndarray:
    """Learns a variance for each stretch of each shape's second differences as it solves."""
    count = len(right) // width
    inner = np.tile((np.arange(width) > 0) & (np.arange(width) < width - 1), count)
    second_difference = sparse.csr_array(np.diff(np.eye(width), 2, axis=0))
    bend = sparse.block_diag([second_difference] * count, "csr")[:, inner]
    normal, right = normal[np.ix_(inner, inner)], right[inner]
    variance = np.full((count, width - 2), (0.03 * size) ** 2)
    for _ in range(8):
        prior = (bend.T @ bend.multiply(1 / variance.reshape(-1, 1))).toarray()
        precision = normal + prior + np.eye(len(right)) / (0.5 * size) ** 2
        covariance = linalg.inv(precision, check_finite=False)
        solution = covariance @ right
        doubt = np.asarray(bend.multiply(bend @ covariance).sum(1)).reshape(variance.shape)
        fitted, learned = (bend @ solution).reshape(variance.shape) ** 2, 1 - doubt / variance
        fitted, learned = (ndimage.uniform_filter1d(a, 7, axis=1) for a in (fitted, learned))
        variance = np.maximum(fitted / np.maximum(learned, 1e-3), (1e-4 * size) ** 2)  # MacKay
    coefficients = np.zeros(len(inner))
    coefficients[inner] = solution
    return coefficients.reshape(count, width)


def each_beat(shapes: Shapes, lags: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """`Shapes.at` without JAX, which would compile anew for each length."""
    points = shapes.table.shape[1]
    place = np.clip((lags - shapes.start) / shapes.step, 0, points - 1) + points * kinds
    return np.interp(place, np.arange(shapes.table.size), shapes.table.ravel())


def synthesize(shapes: Shapes, train: Train, times: np.ndarray) -> np.ndarray:
    lags, kinds, sizes = train.near(times, shapes.start)
    return (sizes * each_beat(shapes, lags, kinds)).sum(1)


class Departures(NamedTuple):
    """Per beat, the least-squares change of amplitude and of time, with their noise variances."""

    gain: np.ndarray
    gain_noise: np.ndarray
    shift: np.ndarray
    shift_noise: np.ndarray


def departures(
    residual: np.ndarray, fs: float, shapes: Shapes, train: Train, whiten: Whitener
) -> Departures:
    offsets = np.arange(np.floor(shapes.start * fs), (shapes.start + shapes.step * POINTS) * fs)
    where = (np.round(train.times * fs)[:, None] + offsets).astype(int)
    lags, inside = where / fs - train.times[:, None], (where >= 0) & (where < len(residual))
    where = where.clip(0, len(residual) - 1)
    beat = each_beat(shapes, lags, train.kinds[:, None])
    earlier, later = (each_beat(shapes, lags + h, train.kinds[:, None]) for h in (5e-4, -5e-4))
    seen, estimates = whiten(residual)[where], []
    for regressor in (beat, (later - earlier) / 1e-3 * train.sizes[:, None]):
        white = signal.lfilter(whiten.taps, 1, regressor) * whiten.weights[where] * inside
        information = (white**2).sum(1) + 1e-6
        estimates += [(white * seen).sum(1) / information, 1 / information]
    return Departures(*estimates)


def spread(estimates: np.ndarray, noise: np.ndarray, least: float) -> float:
    """The true standard deviation behind noisy estimates, ignoring outliers."""
    observed = (1.48 * np.median(np.abs(estimates - np.median(estimates)))) ** 2
    return float(np.sqrt(max(observed - np.median(noise), least**2)))
