"""The search for the most probable noise, and the evidence there (Shephard & Pitt 1997)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cardiozoo.inference.declaration.declaration import Declaration, Reading
from cardiozoo.inference.kalman.kernel import KalmanKernel
from cardiozoo.inference.laplace.expansion import (
    Later,
    Point,
    Stages,
    blind_policy,
    expand,
    follow,
)
from cardiozoo.inference.loop import scan

MOST_ITERATIONS = 300
_SHORTEST_STEP = 2.0**-40
# Newton's decrement, in nats: at the mode, a step short of it, and at a kink that stops a search.
_THERE, _NEAR, _AT_A_KINK = 1e-12, 1e-4, 1e-1
_ROUGHLY_THERE = 0.05


class Mode(NamedTuple):
    policy: Stages
    laters: Later
    cost: Array
    is_found: Array
    iterations: Array

    @property
    def path(self) -> Stages:
        return Stages(*(own.point for own in self.policy))

    @property
    def log_evidence(self) -> Array:
        return jnp.where(self.is_found, _log_volume(self.policy) - self.cost, jnp.nan)


class _Search(NamedTuple):
    path: Stages
    mode: Mode
    decrement: Array
    is_exact: Array
    is_over: Array


def find_mode(reading: Reading, guess: Stages | None, is_rough: bool, is_wary: bool) -> Mode:
    """It begins with the `guess`'s noise or none, unless a step from its states does better.

    `is_rough` stops where the mode is good enough for a proposal. `is_wary` takes the first
    step with the curvature made positive.
    """
    blind, tolerance = blind_policy(reading), _ROUGHLY_THERE if is_rough else _THERE
    most = MOST_ITERATIONS // 4 if is_rough else MOST_ITERATIONS
    if guess is not None:
        pairs = zip(blind, guess, strict=True)
        blind = Stages(
            *(b._replace(point=b.point._replace(noise=jnp.nan_to_num(g.noise))) for b, g in pairs)
        )
    still, cost = follow(reading, blind, 0.0)

    def iterate(search: _Search) -> _Search:
        """Where the curvature is not positive, the next turn tries again with it made so."""
        path, (_, _, cost, _, count), before, is_exact, _ = search
        is_guess = (count == 0) & (guess is not None)
        policy, laters = expand(reading, path, is_exact)
        decrement = jnp.asarray(sum((own.shift**2).sum() for own in policy))
        is_proper = jnp.isfinite(_log_volume(policy) + decrement)
        is_there = (decrement < tolerance) | (
            is_exact & (jnp.maximum(decrement, before) < _NEAR**2)
        )
        is_there &= ~is_guess
        shortest = jnp.where(is_proper & ~is_there, jnp.where(is_guess, 1.0, _SHORTEST_STEP), 2.0)
        moved, new_cost, is_better = _line_search(
            reading, policy, (path, cost), jnp.where(is_guess, 0.0, decrement), shortest
        )
        is_stuck = ~is_better & ~is_guess
        is_found = is_exact & is_proper & (is_there | (is_stuck & (decrement < _AT_A_KINK)))
        is_over = is_found | (is_stuck & ~is_exact) | (count >= most)
        if guess is not None:
            path = _choose(is_guess, still, path)
        cost -= jnp.where(is_found & is_there, decrement / 2, 0.0)
        path, cost = _choose(is_better, (moved, new_cost), (path, cost))
        mode = Mode(policy, laters, cost, is_found, count + 1)
        before = jnp.where(is_exact & is_better & ~is_guess, decrement, jnp.inf)
        return _Search(path, mode, before, ~is_stuck | ~is_exact, is_over)

    no, states = jnp.array(False), still.steps.old
    unknown = Later(states, jnp.zeros((*states.shape, states.shape[1])))
    mode = Mode(blind, unknown, jnp.where(jnp.isnan(cost), jnp.inf, cost), no, jnp.array(0))
    start = _Search(guess or still, mode, jnp.array(jnp.inf), jnp.array(not is_wary), no)
    return lax.while_loop(lambda search: ~search.is_over, iterate, start).mode


def differentiable_evidence(reading: Reading, search: Callable[[Reading], Mode]) -> Array:
    """From the mode, one more Newton step has the mode's own first derivatives."""
    declaration, xs = jax.tree.map(_held, reading[:2])
    mode = search(reading._replace(declaration=declaration, xs=xs))
    path, cost = follow(reading, expand(reading, mode.path)[0], 1.0 * mode.is_found)
    value = _log_volume(expand(reading, path)[0]) - cost
    return mode.log_evidence + (value - lax.stop_gradient(value))


def _line_search(
    reading: Reading, policy: Stages, now: Any, decrement: Array, shortest: Array
) -> tuple[Stages, Array, Array]:
    """Armijo's rule. Near the mode the gain may be less than the cost's rounding error."""
    rounding = jnp.where(decrement < _NEAR, 1e-12 * (1 + jnp.abs(now[1])), 0.0)

    def shorten(carry: Any) -> Any:
        path, cost = follow(reading, policy, step := carry[3])
        is_better = (cost <= now[1] - 0.1 * step * decrement + rounding) & jnp.isfinite(cost)
        return path, cost, is_better, step / 2

    start: Any = *now, jnp.array(False), jnp.ones(())
    return lax.while_loop(lambda c: ~c[2] & (c[3] >= shortest), shorten, start)[:3]


def filtered_path(reading: Reading) -> Stages:
    """The extended Kalman filter's means."""

    def advance(declaration: Declaration, state: Any, x: Any) -> tuple[Any, Any]:
        new = kernel(declaration, state, x)[0]
        return new, (state.mean, new.mean)

    kernel, declaration = KalmanKernel("taylor"), reading.declaration
    _, (old, new) = scan(advance, declaration, kernel.start(declaration), *reading[1:3])
    first, steps = (own.point for own in blind_policy(reading))
    return Stages(first._replace(new=old[0]), Point(old, steps.noise, new))


def _log_volume(policy: Stages) -> Array:
    return policy.first.log_volume + policy.steps.log_volume


def _choose(is_first: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(is_first, a, b), first, second)


def _held(leaf: Any) -> Any:
    return lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf
