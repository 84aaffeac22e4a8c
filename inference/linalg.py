"""Linear algebra for small matrices, as broadcasts that XLA fuses instead of library calls."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from cardiozoo.inference.speed.compiling import BEFORE_0_12

# A variance that elimination cut to this share of its first value is rounding error.
NEGLIGIBLE = 1e-14
# Multiplications. A library call costs more where it keeps a loop from becoming one kernel.
_LEAST_FOR_BLAS = 20_000 if BEFORE_0_12 else 4000


def matvec(matrix: Array, vector: Array) -> Array:
    return (matrix * vector).sum(-1)


def matmul(left: Array, right: Array) -> Array:
    return (left[:, :, None] * right[None]).sum(1)


def product(left: Array, right: Array) -> Array:
    """`left @ right`, by BLAS where that is the faster."""
    is_large = (
        min(*left.shape, right.shape[1]) > 1 and left.size * right.shape[1] >= _LEAST_FOR_BLAS
    )
    return left @ right if is_large else matmul(left, right)


def gram(left: Array, right: Array) -> Array:
    """`left @ right.T`."""
    return matmul(left, right.T)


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
