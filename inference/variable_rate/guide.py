"""Looks through a window for where changepoints are likely, to propose them there.

A bank of cheap tracks replays the declaration: one goes on from each particle without a further
changepoint, and in each step a few start from a changepoint and take the places of the least
probable. They neglect correlations and set marks to their means. A backward recursion over the bank
then approximates the optimal block proposal of Doucet, Briers & Sénécal 2006. The importance
weights correct every approximation.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp

from cardiozoo.inference.declaration.declaration import Layout, Values
from cardiozoo.inference.linalg import diagonal, matvec
from cardiozoo.inference.particle.loop import Step
from cardiozoo.inference.particle.motion import Particle, informed_move
from cardiozoo.inference.particle.randomness import RandomWords
from cardiozoo.inference.speed.lanes import each_particle, take
from cardiozoo.inference.variable_rate.timing import CHANGED, FRACTION, LOG_NONE, Timed

_FROM_PRIOR = 0.1  # the share of the prior in a guided proposal, which bounds the weights
NODES = 3  # tracks that start in each step
_GRACE = 12  # steps for which a new track keeps its place, since its evidence may come late
CELLS = 12  # parts of a step; a parabola through the nodes gives each its log likelihood
_NODE_TIMES, _CELL_TIMES = ((np.arange(n) + 0.5) / n for n in (NODES, CELLS))
_TO_CELLS = np.vander(_CELL_TIMES, NODES) @ np.linalg.inv(np.vander(_NODE_TIMES))
_EVICTED = 5.0  # nats by which a track that lost its place is taken to trail its successor
_LEAST_HAZARD = 3e-4  # a track's own marks may rule out a changepoint that a particle's allow
_LEAST = -1e4  # stands for an impossible step, so that sums of tracks stay finite


class Guide(NamedTuple):
    """Log likelihoods of the rest of the window. Track i starts as particle i."""

    odds: Array  # (steps, tracks) with a changepoint in this step, over that without
    cells: Array  # (steps, CELLS) where in the step it would be, as probabilities
    ahead: Array  # (steps, tracks) of what follows this step
    newborn: Array  # (steps, NODES) the tracks that start in this step


def propose_timing(
    guide: Guide | None, track: Array, whether: Array, when: Array, site: Any
) -> tuple[Array, Array]:
    """Whether there is a changepoint, by the survivor function (10) and the guide; then where."""
    log_none = site.log_prob(site.horizon)
    chance, fraction, density = -jnp.expm1(log_none), when, jnp.ones(())
    if guide is not None:
        guided = jax.nn.sigmoid(jnp.log(chance) - log_none + guide.odds[track])
        chance = (1 - _FROM_PRIOR) * guided + _FROM_PRIOR * chance
        shares = (1 - _FROM_PRIOR) * guide.cells + _FROM_PRIOR / CELLS
        below = (np.tri(CELLS, k=-1) * shares).sum(1)
        cell = (below[1:] <= when).sum()
        fraction = jnp.minimum((cell + (when - below[cell]) / shares[cell]) / CELLS, 1 - 1e-12)
        density = CELLS * shares[cell]
    changed = whether < chance
    fraction = jnp.where(changed, fraction, 1.0)
    proposed = jnp.where(changed, chance * density / site.horizon, 1 - chance)
    return fraction, site.log_prob(fraction * site.horizon) - jnp.log(proposed)


def next_tracks(guide: Guide, tracks: Array, moved: Values) -> Array:
    node = jnp.minimum(NODES * moved[FRACTION], NODES - 1).astype(int)
    return jnp.where(moved[CHANGED], guide.newborn[node], tracks)


def look_ahead(step: Step, particles: Particle, log_weights: Array) -> Guide:
    """`step.x` is the window, and which of its steps are real."""
    count, slots = step.size, np.arange(step.size + NODES * (_GRACE + 1))
    split = replace(step.split, linear=replace(step.split.linear, reports=Layout(())))

    def follow(x: Any, track: Particle, fraction: Array) -> tuple[Particle, Array, Array]:
        fixed = {
            s.name: RandomWords(jnp.uint64(0)).for_sites([s], 1)[s.name][..., 0]
            for s in split.sampled
        }
        rule_for = partial(Timed, lambda _: (fraction, jnp.zeros(())), fixed, typical=True)
        moved = informed_move(split, step.declaration, track, x, rule_for, None)
        return moved.particle, moved.log_likelihood, moved.values[LOG_NONE]

    def forward(carry: Any, inputs: Any) -> tuple[Any, Any]:
        (bank, score, hazard, ages), (x, is_valid) = carry, inputs
        # New tracks branch off whichever was likeliest to end, as judged one step earlier.
        parent = jnp.argmax(score + hazard)

        def branch(carry: Any, node: Array) -> tuple[Any, Array]:
            (bank, rank, fractions), slot = carry, jnp.argmin(carry[1])
            bank = jax.tree.map(lambda leaf: leaf.at[..., slot].set(leaf[..., parent]), bank)
            return (bank, rank.at[slot].set(jnp.inf), fractions.at[slot].set(node)), slot

        start = (
            bank,
            jnp.where((slots == parent) | (ages < _GRACE), jnp.inf, score),
            jnp.ones(len(slots)),
        )
        (bank, _, fractions), newborn = lax.scan(branch, start, jnp.asarray(_NODE_TIMES))
        bank, fit, none = each_particle(partial(follow, x), len(slots))(bank, fractions)
        fit, none = jnp.where(is_valid, jnp.fmax(fit, _LEAST), 0.0), jnp.fmax(none, _LEAST)
        some = jnp.log(_LEAST_HAZARD - jnp.expm1(none))
        born, inherited = fractions < 1, (score + some)[parent]
        score = fit + jnp.where(born, inherited, score + none)
        carry = bank, score, jnp.where(born, _LEAST, some), jnp.where(born, 1, ages + 1)
        return carry, (fit, none, some, born, newborn)

    def backward(ahead: Array, inputs: Any) -> tuple[Array, Guide]:
        fit, none, some, born, newborn = inputs
        stay = fit + ahead
        cells = matvec(_TO_CELLS, stay[newborn])
        change = logsumexp(cells) - np.log(CELLS)
        guide = Guide(jnp.where(born, 0.0, change - stay), jax.nn.softmax(cells), ahead, newborn)
        value = jnp.logaddexp(none + stay, some + change)
        return jnp.where(born, jnp.minimum(change, value) - _EVICTED, value), guide

    def sketch(particle: Particle) -> Particle:
        belief = particle.belief
        return particle._replace(
            belief=belief and belief._replace(covariance=diagonal(belief.covariance))
        )

    sources = np.minimum(slots, count - 1)
    bank = take(step.each(sketch, particles), jnp.asarray(sources))
    score = jnp.where(slots < count, log_weights[sources], -jnp.inf)
    start = bank, score, jnp.zeros(len(slots)), jnp.full(len(slots), _GRACE)
    _, tables = lax.scan(forward, start, step.x)
    return lax.scan(backward, jnp.zeros(len(slots)), tables, reverse=True)[1]
