"""Linear algebra that copes with singular matrices, and needs no library call."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

# A variance that elimination cut to this share of its first value is rounding error.
NEGLIGIBLE = 1e-14


def matvec(matrix: Array, vector: Array) -> Array:
    """The sums of products along the last axis."""
    return (matrix * vector).sum(-1)


def diagonal(matrix: Array) -> Array:
    """A vector stands for a diagonal matrix."""
    return matrix if matrix.ndim == 1 else matrix.ravel()[:: len(matrix) + 1]


def symmetrize(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


def wrap(angle: ArrayLike) -> Array:
    """The same angle in [-π, π]."""
    return jnp.asarray(angle) - 2 * jnp.pi * jnp.round(jnp.asarray(angle) / (2 * jnp.pi))


def cholesky(covariance: Array) -> Array:
    """A lower factor, with a zero column wherever `covariance` is singular. Adds no jitter."""
    index = jnp.arange(len(covariance))
    floor = NEGLIGIBLE * (covariance * (index == index[:, None])).sum(0)

    def eliminate(rest: Array, j: Array) -> tuple[Array, Array]:
        usable = rest[j, j] > floor[j]
        column = rest[j] * lax.rsqrt(jnp.where(usable, rest[j, j], 1.0))
        column = jnp.where(usable & (index >= j), column, 0.0)
        return rest - column[:, None] * column, column

    return lax.scan(eliminate, covariance, index)[1].T


def divide_by_factor(matrix: Array, factor: Array) -> Array:
    """Solve `X @ factor = matrix` for a `cholesky` factor; its zero columns give zero columns."""

    def substitute(rest: Array, j: Array) -> tuple[Array, Array]:
        usable = factor[j, j] > 0
        column = jnp.where(usable, rest[:, j] / jnp.where(usable, factor[j, j], 1.0), 0.0)
        return rest - column[:, None] * factor[j], column

    return lax.scan(substitute, matrix, jnp.arange(len(factor)), reverse=True)[1].T
