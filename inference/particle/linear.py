"""The Kalman filter inside one particle.

The step is never turned into matrices. Its derivative is applied to the covariance as it stands,
so a sparse model costs what its sparsity allows: n² a step for random walks, not n³.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cardiozoo.inference.linalg import gram, matmul, matvec
from cardiozoo.inference.speed.lanes import each_particle

_KNOWN = 1e-14  # a residual left with this share of its variance is fixed by the earlier ones


class Rows(NamedTuple):
    """What a step computes, as an affine function of the old linear states and standard noise."""

    states: Array
    residuals: Array
    reports: Array


RowsOf = Callable[[Array, Array], Rows]


class NoiseEstimate(NamedTuple):
    """The adaptive measurement covariance: `fade · declared · fade + learned`."""

    fade: Array  # (channels,)
    learned: Array  # (channels, channels)


class Belief(NamedTuple):
    mean: Array
    covariance: Array
    noise: NoiseEstimate | None = None


class Correction(NamedTuple):
    whitener: Array  # (channels, channels): makes the residuals independent and standard
    white: Array  # (channels,): the residuals after that
    gain: Array  # (channels, n): their covariance with the new states


class Update(NamedTuple):
    belief: Belief
    correction: Correction
    reports: Array
    report_variances: Array
    log_likelihood: Array


def update(
    rows: RowsOf,
    belief: Belief,
    noise: Array,
    is_measurement: np.ndarray,
    present: Array,
    beta: float | None,
) -> Update:
    """Predict, and condition on zero residuals. `noise` is the mean of the step's noise."""
    mean, covariance = belief.mean, belief.covariance
    predicted, push = jax.linearize(rows, mean, noise)
    on_state, on_noise = _gradients(lambda *at: rows(*at).residuals, mean, noise)
    spread = on_state @ covariance
    cross = jax.vmap(push)(spread, on_noise)
    total, estimate = cross.residuals, belief.noise
    if estimate is not None and beta is not None:
        own, others = on_noise * is_measurement, on_noise * ~is_measurement
        explained = gram(spread, on_state) + gram(others, others)
        estimate = adapt(estimate, predicted.residuals, explained, present, beta)
        total = explained + gram(own, own) * estimate.fade * estimate.fade[:, None]
        total += estimate.learned
    whitener, log_scale = _whiten(total, present)
    white = matvec(whitener, predicted.residuals)
    gain, report_gain = matmul(whitener, cross.states), matmul(whitener, cross.reports)

    covariance = _propagate(rows, mean, noise, covariance)
    for channel in gain:
        covariance -= channel[:, None] * channel
    on_state, on_noise = _gradients(lambda *at: rows(*at).reports, mean, noise)
    variances = matvec(on_state @ belief.covariance, on_state) + (on_noise**2).sum(1)
    return Update(
        Belief(predicted.states - matvec(gain.T, white), covariance, estimate),
        Correction(whitener, white, gain),
        predicted.reports - matvec(report_gain.T, white),
        variances - (report_gain**2).sum(0),
        log_scale - 0.5 * (white**2).sum(),
    )


def adapt(
    estimate: NoiseEstimate, residuals: Array, explained: Array, present: Array, beta: float
) -> NoiseEstimate:
    """R ← β·R + (1 − β)·[e·eᵀ − H·C·Hᵀ]₊ (Myers & Tapley 1976), on the channels that are there."""
    excess = jnp.where(present & present[:, None], residuals * residuals[:, None] - explained, 0.0)
    if len(present) > 1:
        values, vectors = jnp.linalg.eigh(excess)
        excess = gram(vectors * jnp.maximum(values, 0), vectors)
    else:
        excess = jnp.maximum(excess, 0)
    keep = jnp.where(present, beta**0.5, 1.0)
    learned = keep * keep[:, None] * estimate.learned + (1 - beta) * excess
    return NoiseEstimate(keep * estimate.fade, learned)


def _gradients(
    function: Callable[[Array, Array], Array], mean: Array, noise: Array
) -> tuple[Array, Array]:
    values, pull = jax.vjp(function, mean, noise)
    return jax.vmap(pull)(jnp.eye(len(values)))


def _propagate(rows: RowsOf, mean: Array, noise: Array, covariance: Array) -> Array:
    """F·C·Fᵀ + Q."""
    _, move = jax.linearize(lambda old: rows(old, noise).states, mean)
    loading = jax.jacfwd(lambda draws: rows(mean, draws).states)(noise)
    move_columns = each_particle(move, len(mean))
    return move_columns(move_columns(covariance).T) + loading @ loading.T


def _whiten(covariance: Array, present: Array) -> tuple[Array, Array]:
    """The inverse Cholesky factor of the channels that are present, and the density's log scale."""
    rest, combination = covariance, jnp.eye(len(present))
    whitener, log_scale = combination, jnp.zeros(())
    for j in range(len(present)):
        used = present[j] & ~(rest[j, j] <= _KNOWN * covariance[j, j])
        variance = jnp.where(used, rest[j, j], 1.0)
        weight = jnp.where(used, 1 / jnp.sqrt(variance), 0.0)
        row, column = combination[j] * weight, rest[j] * weight
        whitener = jnp.where((np.arange(len(present)) == j)[:, None], row, whitener)
        rest, combination = rest - column[:, None] * column, combination - column[:, None] * row
        log_scale -= jnp.where(used, 0.5 * jnp.log(2 * jnp.pi * variance), 0.0)
    return whitener, log_scale
