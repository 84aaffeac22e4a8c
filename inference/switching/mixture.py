"""Weighted branches, gathered by the mode that they enter or leave."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cardiozoo.inference.kalman.linearize import Gaussian, wrap_angles

_MOST_FOR_PRODUCT = 12  # groups; among more, gathering the members is less work
_LEAST_TO_SPLIT = 1000  # cells of a table


class Grouping(NamedTuple):
    group: np.ndarray  # (branches,)
    members: np.ndarray  # (groups, most members); padded with a member, or 0 if there is none
    real: np.ndarray  # false for the padding

    @classmethod
    def by(cls, group: np.ndarray, count: int) -> "Grouping":
        sizes = np.bincount(group, minlength=count)
        real = np.arange(sizes.max()) < sizes[:, None]
        members = np.zeros(real.shape, int)
        members[real] = np.argsort(group, kind="stable")
        return cls(group, np.where(real, members, members[:, :1]), real)

    def gather(self, values: Array, padding: Any) -> Array:
        real = self.real.reshape(self.real.shape + (1,) * (values.ndim - 1))
        return jnp.where(real, values[self.members], padding)

    def _by_rows(self, reduce: Callable[["Grouping"], Any]) -> Any:
        """`reduce(self)`. A few large groups, such as the first age of a duration, which every age
        may enter, get a table of their own, or all the others would be padded to their size."""
        sizes, most = self.real.sum(1), self.real.shape[1]
        widths = np.unique(sizes.clip(1))
        cells = len(sizes) * widths + most * (sizes > widths[:, None]).sum(1)
        if self.real.size < max(2 * cells.min(), _LEAST_TO_SPLIT):
            return reduce(self)
        large = np.flatnonzero(sizes > (width := widths[cells.argmin()]))
        found = (
            reduce(self._replace(members=self.members[part], real=self.real[part]))
            for part in (np.s_[:, :width], large)
        )
        return jax.tree.map(lambda small, own: small.at[large].set(own), *found)

    def total(self, values: Array) -> Array:
        return self._by_rows(lambda own: own.gather(values, 0.0).sum(1))

    def best(self, scores: Array) -> tuple[Array, Array]:
        """Each group's highest score, and the branch that has it."""

        def among(own: Grouping) -> tuple[Array, Array]:
            table = own.gather(scores, -jnp.inf)
            top = table.max(1)
            return top, jnp.where(table == top[:, None], own.members, 0).max(1)

        return self._by_rows(among)

    def normalize(self, log_weights: Array) -> tuple[Array, Array]:
        """Each group's log weight, and each branch's share of its group.

        Branches of an impossible group share it equally, which keeps its moments finite and NaN
        out of gradients.
        """
        top = lax.stop_gradient(self._by_rows(lambda own: own.gather(log_weights, -jnp.inf).max(1)))
        dead = top == -jnp.inf
        relative = log_weights - jnp.where(dead, 0.0, top)[self.group]
        weights = jnp.exp(jnp.where(dead[self.group], 0.0, relative))
        total = jnp.where(self.real[:, 0], self.total(weights), 1.0)
        return top + jnp.log(total), weights / total[self.group]

    def average(self, shares: Array, values: Array) -> Array:
        if len(self.members) <= _MOST_FOR_PRODUCT:
            table = shares * (np.arange(len(self.members))[:, None] == self.group)
            return jnp.tensordot(table, values, 1)
        weighted = shares.reshape(shares.shape + (1,) * (values.ndim - 1)) * values
        return self.total(weighted)

    def collapse(self, shares: Array, parts: Gaussian, angles: np.ndarray) -> Gaussian:
        """The Gaussian with each group's mean and covariance."""
        centre = parts.mean[self.best(shares)[1]]
        offsets = wrap_angles(parts.mean - centre[self.group], angles)
        shift = self.average(shares, offsets)
        spread = outer(offsets - shift[self.group])
        covariance = self.average(shares, parts.covariance + spread)
        return Gaussian(wrap_angles(centre + shift, angles), covariance)


def outer(vectors: Array) -> Array:
    return vectors[..., :, None] * vectors[..., None, :]


def log_total(log_weights: Array) -> Array:
    top = lax.stop_gradient(log_weights.max())
    return top + jnp.log(jnp.exp(log_weights - top).sum())


def mixed_moments(
    weights: Array, means: Array, variances: Array, angles: np.ndarray
) -> tuple[Array, Array]:
    """The mean and variance of each column over all branches."""
    centre = means[weights.argmax()]
    offsets = wrap_angles(means - centre, angles)
    shift = (weights[:, None] * offsets).sum(0)
    variance = (weights[:, None] * (variances + (offsets - shift) ** 2)).sum(0)
    return wrap_angles(centre + shift, angles), variance
