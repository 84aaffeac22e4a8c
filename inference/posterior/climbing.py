"""The parameters' modes and the curvature there, from which chains begin well."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cardiozoo.inference.many import each

Density = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""From a point to the log density and its gradient."""

_ROUNDS, _CALLS_A_ROUND = 5, 40
_NUDGE = 1e-4
_NEGLIGIBLE = 10.0  # nats below the best mode
_NARROWEST = 1e-7  # of the prior's spread; a search that goes on to less is in a funnel


class Peak(NamedTuple):
    point: np.ndarray
    density: float
    factor: np.ndarray  # of the covariance

    @property
    def log_mass(self) -> float:
        return self.density + np.linalg.slogdet(self.factor)[1]


def peaks_for(density: Density, starts: list[np.ndarray], spread: np.ndarray) -> list[Peak] | None:
    """One for each start: its own, unless that is negligible. None if the density has no peak."""
    if (first := _peak(density, starts[0], np.diag(spread), spread)) is None:
        return None
    found = [first]
    for point, height, _ in each(lambda s: _ascend(density, s, first.factor, 3), starts[1:]):
        best = max(found, key=lambda peak: peak.density)
        is_known = (np.linalg.solve(best.factor, point - best.point) ** 2).sum() < len(spread)
        is_rival = not is_known and height > best.density - _NEGLIGIBLE - len(spread) / 2
        found.append((is_rival and _peak(density, point, first.factor, spread)) or best)
    best = max(found, key=lambda peak: peak.log_mass)
    return [own if own.log_mass > best.log_mass - _NEGLIGIBLE else best for own in found]


def _peak(density: Density, point: np.ndarray, factor: np.ndarray, spread: Any) -> Peak | None:
    """Each round's search is preconditioned by the curvature where the last one ended."""
    for _ in range(_ROUNDS):
        point, height, slope = _ascend(density, point, factor, 1)
        nudged = np.array([own for _, own in each(density, point + _NUDGE * factor.T)])
        change = (slope - nudged) @ factor / _NUDGE
        relative = factor / spread[:, None]
        curvatures, axes = np.linalg.eigh((change + change.T) / 2)
        widest = ((relative @ axes) ** 2).sum(0) / 4  # twice the prior's spread
        factor = factor @ axes / np.sqrt(np.maximum(np.abs(curvatures), widest))
        if np.linalg.svd(factor / spread[:, None], compute_uv=False)[-1] < _NARROWEST:
            return None
        if ((slope @ factor) ** 2).sum() < 1:
            return Peak(point, height, factor)
    return Peak(point, height, factor) if ((slope @ factor) ** 2).sum() < len(spread) else None


def _ascend(
    density: Density, start: np.ndarray, factor: np.ndarray, rounds: int
) -> tuple[np.ndarray, float, np.ndarray]:
    from scipy.optimize import minimize

    def loss(offset: np.ndarray) -> tuple[float, np.ndarray]:
        height, slope = density(start + factor @ offset)
        return -max(height, floor), -slope @ factor

    height = density(start)[0]
    floor = height - 1e3 - abs(height)  # an infinite loss would end the line search
    options = {"maxfun": rounds * _CALLS_A_ROUND, "maxcor": _CALLS_A_ROUND, "gtol": 0.02, "ftol": 0}
    found = minimize(loss, np.zeros(len(start)), jac=True, method="L-BFGS-B", options=options)
    return (point := start + factor @ found.x), *density(point)
