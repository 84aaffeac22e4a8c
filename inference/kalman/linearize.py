"""Affine approximations of a function of a Gaussian state and of standard normal noise."""

from collections.abc import Callable, Collection
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cardiozoo.inference.linalg import cholesky, divide_by_factor, wrap

Function = Callable[[Array, Array], tuple[Array, Any]]
"""`(state, noise) -> (rows, anything else)`."""

Direction = Literal["forward", "reverse"] | None

_SPREAD = np.sqrt(3.0)  # sigma points this far out match a Gaussian's fourth moment


class Gaussian(NamedTuple):
    mean: Array  # (n,)
    covariance: Array  # (n, n)


class Affine(NamedTuple):
    """Rows that equal `mean + on_state @ (state − its mean) + on_noise @ standard normal noise`."""

    mean: Array  # (rows,)
    on_state: Array  # (rows, n)
    on_noise: Array  # (rows, noise terms)


def direction(primitives: Collection[str]) -> Direction:
    """The one way in which JAX can differentiate a program, or None if it can in both."""
    if "custom_vjp_call" in primitives:  # as in odeint
        return "reverse"
    return "forward" if "while" in primitives else None


def taylor(
    function: Function, state: Gaussian, noise_size: int, angles: np.ndarray, mode: Direction = None
) -> tuple[Affine, Any]:
    """First order about the mean; exact for an affine function."""
    noise, n = jnp.zeros(noise_size), len(state.mean)
    if mode == "reverse" or (mode is None and len(angles) < n + noise_size):
        rows, pull_back, extra = jax.vjp(function, state.mean, noise, has_aux=True)
        return Affine(rows, *jax.vmap(pull_back)(jnp.eye(len(angles)))), extra
    rows, push, extra = jax.linearize(function, state.mean, noise, has_aux=True)
    basis = jnp.eye(n + noise_size)
    jacobian = jax.vmap(push, out_axes=1)(basis[:, :n], basis[:, n:])
    return Affine(rows, jacobian[:, :n], jacobian[:, n:]), extra


def unscented(
    function: Function, state: Gaussian, noise_size: int, angles: np.ndarray, mode: Direction = None
) -> tuple[Affine, Any]:
    """Regression on sigma points along each axis of the state and the noise.

    Curvature becomes extra noise, axis by axis. That equals the unscented transform in one
    dimension, and stays positive semi-definite in many, where its central weight is negative.
    """
    n, factor = len(state.mean), cholesky(state.covariance)
    basis = _SPREAD * jnp.eye(n + noise_size)
    centre, extra = function(state.mean, jnp.zeros(noise_size))

    def offset(direction: Array) -> Array:
        rows, _ = function(state.mean + (factor * direction[:n]).sum(1), direction[n:])
        return jnp.where(angles, wrap(rows - centre), rows - centre)

    above, below = jnp.split(jax.vmap(offset, out_axes=1)(jnp.concatenate([basis, -basis])), 2, 1)
    slope, curvature = (above - below) / (2 * _SPREAD), (above + below) / (2 * _SPREAD**2)
    on_noise = jnp.concatenate([slope[:, n:], np.sqrt(2) * curvature], axis=1)
    return Affine(
        centre + curvature.sum(1), divide_by_factor(slope[:, :n], factor), on_noise
    ), extra


LINEARIZATIONS = {"taylor": taylor, "unscented": unscented}
