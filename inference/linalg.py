"""Linear algebra that copes with singular matrices, and needs no library call."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

# A variance that elimination cut to this share of its first value is rounding error.
NEGLIGIBLE = 1e-14
_SMALLEST_PIVOT = 1e-4  # beside the identity; a smaller one would cost as many digits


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


def invert(matrix: Array) -> tuple[Array, Array]:
    """The inverse and log |determinant| of the identity plus something, by Gauss–Jordan."""
    index = jnp.arange(len(matrix), dtype=jnp.uint32)

    def sweep(table: Array, j: Array) -> tuple[Array, Array]:
        row = jnp.where(index == j, 1.0, table[j]) / table[j, j]
        column, others = jnp.where(index == j, -1.0, table[:, j]), 1.0 * (index != j)
        return table * others * others[:, None] - column[:, None] @ row[None], table[j, j]

    def eliminate(table: Array, j: Array) -> tuple[Array, Array]:
        best = jnp.where(index >= j, jnp.abs(table[:, j]), -1.0).argmax()
        pivot = jnp.where(table[best, j] == 0, 1e-16, table[best, j])  # rounding took it all
        row = table[best] / pivot
        table = jnp.where((index == best)[:, None], table[j], table)
        return jnp.where((index == j)[:, None], row, table - table[:, j, None] * row), pivot

    def with_row_exchanges() -> tuple[Array, Array]:
        table, pivots = lax.scan(eliminate, jnp.hstack([matrix, jnp.eye(len(matrix))]), index)
        return table[:, len(matrix) :], pivots

    in_place = lax.scan(sweep, matrix, index)
    is_precise = (jnp.abs(in_place[1]) > _SMALLEST_PIVOT * (1 + jnp.abs(diagonal(matrix)))).all()
    inverse, pivots = unless(is_precise, in_place, with_row_exchanges)
    return inverse, jnp.log(jnp.abs(pivots)).sum()


def unless(is_precise: Array, quick: Any, careful: Callable[[], Any]) -> Any:
    """`quick` if it is precise, or else `careful()`. Under `vmap` all take the same way."""
    return lax.cond(_for_all(is_precise), lambda: quick, careful)


@jax.custom_batching.custom_vmap
def _for_all(holds: Array) -> Array:
    return holds


_for_all.def_vmap(lambda size, is_batched, holds: (_for_all(holds.all()), False))
