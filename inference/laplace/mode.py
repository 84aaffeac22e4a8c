"""The search for the most probable noise, and the evidence there (Shephard & Pitt 1997)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cardiozoo.inference.declaration.declaration import Declaration, Reading
from cardiozoo.inference.kalman.kernel import KalmanKernel
from cardiozoo.inference.laplace.expansion import (
    Course,
    Later,
    Point,
    blind_policy,
    expand,
    follow,
)
from cardiozoo.inference.loop import scan

MOST_ITERATIONS = 300
_SMALLEST_STEP = 2.0**-40
# Newton's decrement, in nats: at the mode, one step short of it, and at a kink that stops the search.
_THERE, _NEAR, _AT_A_KINK = 1e-9, 1e-4, 1e-1


class Mode(NamedTuple):
    policy: Course
    laters: Later
    cost: Array
    is_found: Array
    iterations: Array

    @property
    def log_evidence(self) -> Array:
        return jnp.where(self.is_found, _log_volume(self.policy) - self.cost, jnp.nan)


class _Search(NamedTuple):
    path: Course
    mode: Mode
    decrement: Array
    is_exact: Array
    is_over: Array


def find_mode(reading: Reading, from_filter: bool) -> Mode:
    """It begins with no noise, or `from_filter` near the extended Kalman filter's means."""
    blind = blind_policy(reading)
    path, cost = follow(reading, blind, 0.0)
    if from_filter:
        near = follow(reading, expand(reading, _filtered(reading, path), False)[0], 1.0)
        path, cost = _choose(near[1] < jnp.nan_to_num(cost, nan=jnp.inf), near, (path, cost))

    def iterate(search: _Search) -> _Search:
        """Where the curvature is not positive, the next turn tries again with it made so."""
        path, (_, _, cost, _, count), before, is_exact, _ = search
        policy, laters = expand(reading, path, is_exact)
        decrement = sum((own.shift**2).sum() for own in policy)
        is_proper = jnp.isfinite(_log_volume(policy) + decrement)
        is_there = (decrement < _THERE) | (is_exact & (jnp.maximum(decrement, before) < _NEAR))
        moved, new_cost, is_better = _line_search(
            reading, policy, (path, cost), decrement, is_proper & ~is_there
        )
        is_found = is_exact & is_proper & (is_there | (~is_better & (decrement < _AT_A_KINK)))
        is_over = is_found | (~is_exact & ~is_better) | (count >= MOST_ITERATIONS)
        path, cost = _choose(is_better, (moved, new_cost), (path, cost))
        mode = Mode(policy, laters, cost, is_found, count + 1)
        before = jnp.where(is_exact & is_better, decrement, jnp.inf)
        return _Search(path, mode, before, is_better | ~is_exact, is_over)

    no, states = jnp.array(False), path.steps.old
    unknown = Later(states, jnp.zeros((*states.shape, states.shape[1])))
    start = _Search(path, Mode(blind, unknown, cost, no, jnp.array(0)), jnp.array(jnp.inf), ~no, no)
    return lax.while_loop(lambda search: ~search.is_over, iterate, start).mode


def differentiable_evidence(reading: Reading, from_filter: bool) -> Array:
    """From the mode, one more Newton step has the mode's own first derivatives."""
    declaration, xs = jax.tree.map(_held, reading[:2])
    mode = find_mode(reading._replace(declaration=declaration, xs=xs), from_filter)
    there = Course(*(own.point for own in mode.policy))
    path, cost = follow(reading, expand(reading, there)[0], 1.0 * mode.is_found)
    value = _log_volume(expand(reading, path)[0]) - cost
    return mode.log_evidence + (value - lax.stop_gradient(value))


def _line_search(
    reading: Reading, policy: Course, now: Any, decrement: Array, is_wanted: Array
) -> tuple[Course, Array, Array]:
    """Armijo's rule. Near the mode the gain may be less than the cost's rounding error."""
    rounding = jnp.where(decrement < _NEAR, 1e-12 * (1 + jnp.abs(now[1])), 0.0)

    def shorten(carry: Any) -> Any:
        path, cost = follow(reading, policy, step := carry[3])
        is_better = (cost <= now[1] - 0.1 * step * decrement + rounding) & jnp.isfinite(cost)
        return path, cost, is_better, step / 2

    start = *now, jnp.array(False), jnp.where(is_wanted, 1.0, 0.0)
    return lax.while_loop(lambda c: ~c[2] & (c[3] >= _SMALLEST_STEP), shorten, start)[:3]


def _filtered(reading: Reading, still: Course) -> Course:
    def advance(declaration: Declaration, state: Any, x: Any) -> tuple[Any, Any]:
        new = kernel(declaration, state, x)[0]
        return new, (state.mean, new.mean)

    kernel, declaration = KalmanKernel("taylor"), reading.declaration
    _, (old, new) = scan(advance, declaration, kernel.start(declaration), *reading[1:3])
    return Course(still.first, Point(old, still.steps.noise, new))


def _log_volume(policy: Course) -> Array:
    return policy.first.log_volume + policy.steps.log_volume


def _choose(is_first: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(is_first, a, b), first, second)


def _held(leaf: Any) -> Any:
    return lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf
