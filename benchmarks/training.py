"""What the recipes for the cue networks share."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Weights = dict[str, Any]


def smoothed(cues: Array, moves: Array) -> Array:
    """A chain's posterior, with time first. Unlike the backend's, it has a gradient by the cues."""
    moves, likelihood = moves.astype(cues.dtype), jax.nn.softmax(cues) + 1e-9

    def step(matrix: Array, before: Array, own: Array) -> tuple[Array, Array]:
        joint = before * own
        return joint @ matrix / joint.sum(-1, keepdims=True), before

    ones = jnp.ones_like(likelihood[0])
    forward = jax.lax.scan(lambda *a: step(moves, *a), ones, likelihood)[1]
    backward = jax.lax.scan(lambda *a: step(moves.T, *a), ones, likelihood, reverse=True)[1]
    joint = forward * backward * likelihood
    return joint / joint.sum(-1, keepdims=True)


def first_weights(sizes: dict[str, tuple[int, int, float]]) -> Weights:
    rng, weights = np.random.default_rng(0), {}
    for name, (rows, columns, gain) in sizes.items():
        weights[name] = rng.normal(0, gain / np.sqrt(rows), (rows, columns)).astype(np.float32)
        weights[f"{name}_bias"] = np.zeros(columns, np.float32)
    return weights


def unit_step(momentum: Array) -> Array:
    """Muon's: a vector of length one, or a matrix with its singular values brought near one."""
    x = momentum / (jnp.linalg.norm(momentum) + 1e-12)

    def flatten_spectrum(_: int, x: Array) -> Array:
        gram = x.T @ x
        return 3.4445 * x + x @ (2.0315 * gram @ gram - 4.775 * gram)

    return x if x.ndim < 2 else jax.lax.fori_loop(0, 5, flatten_spectrum, x)


def descend(
    loss: Callable[..., Any],
    weights: Weights,
    batches: Iterator[Any],
    steps: int,
    top_rate: float = 0.012,
) -> Weights:
    """Muon: momentum that is orthogonalized for matrices, and scaled for the rest."""

    def direction(push: jax.Array) -> jax.Array:
        push = unit_step(push)
        return push if push.ndim > 1 else 0.15 * push * np.sqrt(push.size)

    @jax.jit
    def update(weights: Weights, momentum: Weights, batch: Any, rate: float) -> Any:
        value, slope = jax.value_and_grad(loss)(weights, batch)
        momentum = {name: 0.95 * own + slope[name] for name, own in momentum.items()}
        moves = {name: direction(0.95 * own + slope[name]) for name, own in momentum.items()}
        return {n: w - rate * (moves[n] + 0.02 * w) for n, w in weights.items()}, momentum, value

    momentum, seen = jax.tree.map(np.zeros_like, weights), []
    for step, batch in zip(range(steps), batches, strict=False):
        rate = top_rate * min((step + 1) / 100, 1, 1.25 * (1 - step / steps))
        weights, momentum, value = update(weights, momentum, batch, rate)
        seen.append(float(value))
        if (step + 1) % (steps // 20) == 0:
            print(f"step {step + 1}: loss {np.mean(seen[-(steps // 20) :]):.4f}", flush=True)
    return weights
