"""Affine approximations of a step, a function of a Gaussian state and standard normal noise."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cardiozoo.inference.declaration.sparsity import Pattern, Sparsity
from cardiozoo.inference.linalg import cholesky, divide_by_factor, symmetrize, wrap

Function = Callable[[Array, Array], tuple[tuple[Array, ...], Any]]
"""`(state, noise) -> (some vectors, anything else)`."""

Direction = Literal["forward", "reverse"] | None
Linearization = Literal["taylor", "unscented"]

_SPREAD = np.sqrt(3.0)  # sigma points this far out match a Gaussian's fourth moment
_GATHER_COST = 6  # picking a row costs as much as so many terms of a dense product


class Gaussian(NamedTuple):
    mean: Array  # (n,)
    covariance: Array  # (n, n), or (n,) where correlations are neglected


class Affine(NamedTuple):
    """`mean + state_jacobian @ (state − its mean) + noise_jacobian @ standard normal noise`."""

    mean: Array  # (rows,)
    state_jacobian: Any  # (rows, n); an array, or `Sparse`
    noise_jacobian: Any  # (rows, noise terms)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sparse:
    """A matrix of which only the entries in a `Pattern` are kept."""

    values: Array  # (colours, rows)
    pattern: Pattern = field(metadata={"static": True})

    @property
    def is_diagonal(self) -> bool:
        return all(own == (row,) for row, own in enumerate(self.pattern.columns))

    def __matmul__(self, matrix: Array) -> Array:
        if self.is_diagonal:
            return self.values.T * matrix[: len(self.pattern.columns)]
        if len(matrix) < _GATHER_COST * len(self.values):
            return dense(self) @ matrix
        return sum(values[:, None] * matrix[own] for values, own in self._colours())  # type: ignore[return-value]

    def _colours(self) -> Any:
        return zip(self.values, np.transpose(self.pattern.columns), strict=True)


def dense(matrix: Any) -> Array:
    if not isinstance(matrix, Sparse):
        return matrix
    columns = np.arange(len(matrix.pattern.colours))
    return sum(v[:, None] * (own[:, None] == columns) for v, own in matrix._colours())  # type: ignore[return-value]


def gram(matrix: Any) -> Array:
    """`matrix @ matrix.T`."""
    if not isinstance(matrix, Sparse):
        return matrix @ matrix.T
    return sum(v[:, None] * v * (own[:, None] == own) for v, own in matrix._colours())  # type: ignore[return-value]


def sandwich(matrix: Any, covariance: Array) -> Array:
    """`matrix @ covariance @ matrix.T`, symmetric, or unstable dynamics would amplify rounding."""
    if not isinstance(matrix, Sparse):
        return symmetrize(matrix @ (covariance @ matrix.T))
    if matrix.is_diagonal:
        return matrix.values.T * matrix.values * covariance
    return symmetrize(matrix @ (matrix @ covariance).T)


def direction(primitives: Collection[str]) -> Direction:
    """The one way in which JAX can differentiate a program, or None if it can in both."""
    if "custom_vjp_call" in primitives:  # as in odeint
        return "reverse"
    return "forward" if "while" in primitives else None


def taylor(
    function: Function, mean: Array, noise: Array, mode: Direction, sparsity: Sparsity
) -> tuple[list[Affine], Any]:
    """First order, so exact for an affine function. `sparsity` is that of the first vector."""
    vectors, push, extra = jax.linearize(function, mean, noise, has_aux=True)
    zeros = [np.zeros(len(mean)), np.zeros(len(noise))]

    def affine(place: int, vector: Array) -> Affine:
        def forward(cause: int, pattern: Pattern | None) -> Any:
            def alone(own: Array) -> Array:
                return push(*(own if i == cause else z for i, z in enumerate(zeros)))[place]

            def column(seed: Array) -> Array:
                # Not `alone(seed)`, whose zeros would tie this Jacobian to the other's parameters.
                return jax.jvp(alone, (seed,), (seed,))[1]

            colours = np.array(pattern.colours) if pattern else np.arange(len(zeros[cause]))
            values = jax.vmap(column)(1.0 * (np.unique(colours)[:, None] == colours))
            return Sparse(values, pattern) if pattern else values.T

        if not len(vector):
            return Affine(vector, *(np.zeros((0, len(z))) for z in zeros))
        patterns = sparsity if place == 0 else (None, None)
        is_short = not any(patterns) and len(vector) < len(mean) + len(noise)
        if mode == "reverse" or (mode is None and is_short):
            pull = jax.linear_transpose(lambda *causes: push(*causes)[place], *zeros)
            return Affine(vector, *jax.vmap(pull)(np.eye(len(vector))))
        return Affine(vector, *(forward(*item) for item in enumerate(patterns)))

    return [affine(*item) for item in enumerate(vectors)], extra


def unscented(
    function: Function, state: Gaussian, noise: Array, angles: tuple[np.ndarray, ...]
) -> tuple[list[Affine], Any]:
    """Regression on sigma points along each axis of the state and the noise.

    Curvature becomes extra noise, axis by axis. That equals the unscented transform in one
    dimension, and stays positive semi-definite in many, where its central weight is negative.
    """
    n, factor = len(state.mean), cholesky(state.covariance)
    basis = _SPREAD * np.eye(n + len(noise))
    centres, extra = function(state.mean, noise)
    points = np.concatenate([basis, -basis])
    moved = jax.vmap(lambda p: function(state.mean + factor @ p[:n], noise + p[n:])[0])(points)

    def affine(centre: Array, values: Array, is_angle: np.ndarray) -> Affine:
        above, below = jnp.split(wrap_angles(values - centre, is_angle).T, 2, 1)
        slope, curvature = (above - below) / (2 * _SPREAD), (above + below) / (2 * _SPREAD**2)
        loading = jnp.concatenate([slope[:, n:], np.sqrt(2) * curvature], axis=1)
        return Affine(centre + curvature.sum(1), divide_by_factor(slope[:, :n], factor), loading)

    return list(map(affine, centres, moved, angles)), extra


def wrap_angles(rows: Array, angles: np.ndarray) -> Array:
    return jnp.where(angles, wrap(rows), rows) if angles.any() else rows
