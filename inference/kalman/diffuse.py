"""An exact start from a flat prior, by the augmented filter of de Jong (1991).

The filter runs as if the flat sites β were zero, and carries the derivative of its mean in β. Each
innovation is then one row of a least-squares problem for β, which Givens rotations absorb.

A proper start that is too vague for a covariance to hold its digits goes the same way: β is then
its standard normal noise.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cardiozoo.inference.declaration.declaration import Declaration
from cardiozoo.inference.errors import InferenceError
from cardiozoo.inference.kalman.kernel import Filtered, KalmanKernel, flat_sites
from cardiozoo.inference.kalman.linearize import Gaussian
from cardiozoo.inference.linalg import matvec

_ROUNDING = 1e-9  # what is left of an entry, as a share, when earlier rows explain all of it


class Augmented(NamedTuple):
    state: Gaussian  # given β = 0
    slope: Array  # (n, k): of its mean in β
    root: Array  # (k, k + 1): [R z], for a log likelihood of −|Rβ − z|² / 2; R is upper triangular


@dataclass(frozen=True)
class GivenFirstNoise(KalmanKernel):
    """The noise of the sites before the scan takes the place of flat sites."""

    def prior(self, declaration: Declaration) -> tuple[Gaussian, Array]:
        state, loading = super().prior(declaration)
        return state._replace(covariance=jnp.zeros_like(state.covariance)), jnp.zeros_like(loading)

    def flat_loading(self, declaration: Declaration) -> Array:
        return super().prior(declaration)[1]


@dataclass(frozen=True)
class DiffuseKernel:
    kalman: KalmanKernel

    def start(self, declaration: Declaration, key: Array | None = None) -> Augmented:
        slope = self.kalman.flat_loading(declaration)
        count = slope.shape[1]
        root = jnp.eye(count, count + 1) * isinstance(self.kalman, GivenFirstNoise)
        return Augmented(self.kalman.start(declaration), slope, root)

    def __call__(
        self, declaration: Declaration, old: Augmented, x: Any
    ) -> tuple[Augmented, Filtered]:
        state, record, update = self.kalman.advance(declaration, old.state, x)
        slopes, white = update.rows.state_jacobian @ old.slope, update.innovations
        rows = jnp.column_stack([white.state_jacobian @ old.slope, white.mean])
        root, (residuals, is_spent) = lax.scan(_absorb, old.root, rows)
        gain = _log_volume(root) - _log_volume(old.root) + (white.mean**2 - residuals**2).sum() / 2
        weights, is_open = _solve(slopes, root)
        record = Filtered(
            record.mean + matvec(weights, root[:, -1]),
            jnp.where(is_open, jnp.inf, record.variance + (weights**2).sum(1)),
            jnp.where(update.used & ~is_spent, residuals, jnp.nan),
            record.log_evidence + gain,
        )
        return Augmented(state, slopes[: len(state.mean)], root), record


def began_vaguely(records: Filtered, ratio: float) -> bool:
    """Whether both a state's variance and that of the data's prediction fell by this ratio."""
    variance = np.asarray(records.variance)
    if not (variance.max(0, initial=0) > ratio * variance[-1]).any():
        return False
    counts = np.isfinite(records.innovation).sum(1)
    log_spread = -2 * np.asarray(records.log_evidence) - np.nansum(records.innovation**2, 1)
    each = log_spread[counts > 0] / counts[counts > 0]
    return len(each) > 0 and (log_spread - counts * each.min()).max() > np.log(ratio)


def is_proper(last: Augmented) -> Array:
    return (jnp.diagonal(last.root) > 0).all()


def require_proper(declaration: Declaration, last: Augmented) -> None:
    if not is_proper(last):
        names = ", ".join(repr(site.name) for site in flat_sites(declaration))
        raise InferenceError(
            f"The data do not determine all of {names}, whose prior is flat, so there is no "
            "posterior. Use a proper prior, or more data."
        )


def flat_posterior(last: Augmented) -> tuple[np.ndarray, np.ndarray]:
    """The mean of β given all the data, and a factor of its covariance."""
    root = np.asarray(last.root)
    factor = np.linalg.inv(root[:, :-1])
    return factor @ root[:, -1], factor


def _absorb(root: Array, row: Array) -> Any:
    """Also gives the row's residual, and whether it was spent on a new direction of β."""
    index = jnp.arange(len(row))
    floor = _ROUNDING**2 * ((root**2).sum(0) + row**2)

    def rotate(row: Array, inputs: Any) -> Any:
        j, upper = inputs
        is_idle = (upper[j] == 0) & (row[j] ** 2 <= floor[j])
        length = jnp.sqrt(jnp.where(is_idle, 1.0, upper[j] ** 2 + row[j] ** 2))
        cos, sin = (
            jnp.where(is_idle, 1.0, upper[j] / length),
            jnp.where(is_idle, 0, row[j] / length),
        )
        rest = jnp.where(index > j, cos * row - sin * upper, 0.0)
        return rest, (cos * upper + sin * row, (upper[j] == 0) & ~is_idle)

    row, (root, is_new) = lax.scan(rotate, row, (index[:-1], root))
    return root, (row[-1], is_new.any())


def _log_volume(root: Array) -> Array:
    """The log of ∫ exp(−|Rβ|² / 2) dβ over the directions that the data have reached."""
    pivots = jnp.diagonal(root)
    return -jnp.log(jnp.where(pivots > 0, pivots / np.sqrt(2 * np.pi), 1.0)).sum()


def _solve(slopes: Array, root: Array) -> tuple[Array, Array]:
    """`slopes @ inv(R)`, and which rows rest on a direction that the data have not reached."""

    def substitute(carry: Any, inputs: Any) -> Any:
        (rest, size), (j, upper) = carry, inputs
        is_reached = upper[j] > 0
        weight = jnp.where(is_reached, rest[:, j] / jnp.where(is_reached, upper[j], 1.0), 0.0)
        is_open = ~is_reached & (jnp.abs(rest[:, j]) > _ROUNDING * size[:, j])
        taken = weight[:, None] * upper
        return (rest - taken, size + jnp.abs(taken)), (weight, is_open)

    size = jnp.abs(slopes).max(1, keepdims=True) * 1e-4 + jnp.abs(slopes)
    _, (weights, is_open) = lax.scan(
        substitute, (slopes, size), (jnp.arange(len(root)), root[:, :-1])
    )
    return weights.T, is_open.any(0)
