"""A cheap stand-in for the gradient of a long series, from the series' opening alone.

Scaled up, the opening's log likelihood bends much as the whole one does, but has another mode and
curvature. A linear fit to known gradients mends those two. Hamiltonian steps may follow any force,
as long as the true density accepts them (Duane, Kennedy, Pendleton & Roweth 1987).
"""

from collections.abc import Callable

import numpy as np

from cardiozoo.inference.many import each
from cardiozoo.inference.posterior.target import Target

SHARE = 1 / 5
_SHORTEST = 4000  # steps; for fewer, compiling takes longer than it saves
_POINTS_A_PARAMETER = 4
_LARGEST_MISS = 1.3  # rms length of the gradient's error, where the posterior is a unit sphere

Force = Callable[[np.ndarray], np.ndarray]


def suits(target: Target) -> bool:
    return not target.hints and target.problem.ask(lambda reading: reading.length) >= _SHORTEST


def fitted_force(
    opening: Callable[..., tuple], points: np.ndarray, slopes: np.ndarray, factor: np.ndarray
) -> Force | None:
    """From the true `slopes` at typical `points`. None if the opening is unlike the rest."""
    size = points.shape[1]
    rows = np.unique(np.linspace(0, len(points) - 1, _POINTS_A_PARAMETER * size).astype(int))
    points, centre = points[rows], points[rows].mean(0)
    cheap = np.array([own[1] for own in each(opening, points)])
    if len(rows) < 2 * size + 2 or not np.isfinite(cheap).all():
        return None
    whitener = np.linalg.inv(factor).T
    design = np.column_stack([(points - centre) @ whitener, np.ones(len(rows))])
    fits = [np.linalg.lstsq(design, own, rcond=None)[0] for own in (slopes[rows], cheap)]
    true_bend, bend = (
        (own - design @ f) @ factor for own, f in zip((slopes[rows], cheap), fits, strict=True)
    )
    weight = (true_bend * bend).sum() / ((bend**2).sum() + 1e-12)
    if ((true_bend - weight * bend) ** 2).sum() > _LARGEST_MISS**2 * (len(rows) - size - 1):
        return None
    fit = fits[0] - weight * fits[1]
    return lambda point: (
        weight * opening(point)[1] + np.append((point - centre) @ whitener, 1) @ fit
    )
