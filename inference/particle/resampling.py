"""Unbiased resampling and the effective sample size, on log weights that need not be normalized.

Each resampler returns ancestors, `count` of them (as many as there are weights by default).
A particle of weight zero is never chosen. None sorts or scatters, so a loop with one still fuses.
"""

from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array

Resampling = Literal["systematic", "stratified", "residual", "multinomial"]


def normalized(log_weights: Array) -> Array:
    """Weights, not logs, that sum to one."""
    weights = jnp.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_sample_size(log_weights: Array) -> Array:
    return 1 / (normalized(log_weights) ** 2).sum()


def systematic(key: Array, log_weights: Array, count: int | None = None) -> Array:
    count = count or len(log_weights)
    return inverse_cdf(
        normalized(log_weights), (jnp.arange(count) + jax.random.uniform(key)) / count
    )


def stratified(key: Array, log_weights: Array, count: int | None = None) -> Array:
    count = count or len(log_weights)
    points = (jnp.arange(count) + jax.random.uniform(key, (count,))) / count
    return inverse_cdf(normalized(log_weights), points)


def multinomial(key: Array, log_weights: Array, count: int | None = None) -> Array:
    count = count or len(log_weights)
    return inverse_cdf(normalized(log_weights), jax.random.uniform(key, (count,)))


def residual(key: Array, log_weights: Array, count: int | None = None) -> Array:
    count = count or len(log_weights)
    expected = count * normalized(log_weights)
    copies, slots = jnp.floor(expected + 1e-9), jnp.arange(count)  # 1 must not round to 0.999…
    certain = inverse_cdf(copies, (slots + 0.5) / copies.sum())
    by_chance = inverse_cdf(jnp.maximum(expected - copies, 0), jax.random.uniform(key, (count,)))
    return jnp.where(slots < copies.sum(), certain, by_chance)


def inverse_cdf(weights: Array, points: Array) -> Array:
    """Whose share of [0, 1) each point falls in, when shares are in proportion to `weights`."""
    edges = jnp.cumsum(weights)
    last = jnp.where(weights > 0, jnp.arange(len(weights)), 0).max()
    return jnp.minimum(jnp.searchsorted(edges, points * edges[-1], side="right"), last)


RESAMPLERS: dict[str, Callable[..., Array]] = {
    "systematic": systematic,
    "stratified": stratified,
    "residual": residual,
    "multinomial": multinomial,
}
