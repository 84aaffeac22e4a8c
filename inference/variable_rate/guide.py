"""Looks through a window for where changepoints are likely, to propose them there.

A bank of cheap tracks replays the declaration: one goes on from each particle without a further
changepoint, and in each step a few start from a changepoint and take the places of the least
probable. They neglect correlations and set marks to their means. A backward recursion over the bank
then approximates the optimal block proposal of Doucet, Briers & Sénécal 2006. The importance
weights correct every approximation.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp

from cardiozoo.inference.declaration.declaration import Declaration
from cardiozoo.inference.declaration.sites import Site
from cardiozoo.inference.linalg import matvec
from cardiozoo.inference.particle.randomness import Stream, Typical
from cardiozoo.inference.variable_rate.particle import Particle, Proposal, Timing, advance, diagonal
from cardiozoo.inference.variable_rate.plan import Plan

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


def next_tracks(guide: Guide, tracks: Array, fraction: Array) -> Array:
    node = jnp.minimum(NODES * fraction, NODES - 1).astype(int)
    return jnp.where(fraction < 1, guide.newborn[node], tracks)


def look_ahead(
    plan: Plan,
    declaration: Declaration,
    particles: Particle,
    log_weights: Array,
    window: Any,
    valid: Array,
) -> Guide:
    count = len(log_weights)
    slots = np.arange(count + NODES * (_GRACE + 1))

    def follow(track: Particle, fraction: Array, x: Any) -> tuple[Particle, Array, Array]:
        def timing(site: Any) -> Timing:
            return Timing(fraction, jnp.zeros(()), site.log_prob(site.horizon))

        move = advance(plan, declaration, track, x, Proposal(timing, _typical), None)
        return move.particle, move.log_weight, move.timing.log_none

    def forward(carry: Any, inputs: Any) -> tuple[Any, Any]:
        (bank, score, hazard, ages), (x, is_valid) = carry, inputs
        # New tracks branch off whichever was likeliest to end, as judged one step earlier.
        parent = jnp.argmax(score + hazard)

        def branch(carry: Any, node: Array) -> tuple[Any, Array]:
            (bank, rank, fractions), slot = carry, jnp.argmin(carry[1])
            bank = jax.tree.map(lambda leaf: leaf.at[slot].set(leaf[parent]), bank)
            return (bank, rank.at[slot].set(jnp.inf), fractions.at[slot].set(node)), slot

        start = (
            bank,
            jnp.where((slots == parent) | (ages < _GRACE), jnp.inf, score),
            jnp.ones(len(slots)),
        )
        (bank, _, fractions), newborn = lax.scan(branch, start, jnp.asarray(_NODE_TIMES))
        bank, fit, none = jax.vmap(follow, (0, 0, None))(bank, fractions, x)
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

    owners = np.minimum(slots, count - 1)
    sketches = particles._replace(
        covariance=plan.linear.unpack(jax.vmap(diagonal)(particles.covariance))
    )
    bank = jax.tree.map(lambda leaf: leaf[owners], sketches)
    score = jnp.where(slots < count, log_weights[owners], -jnp.inf)
    start = bank, score, jnp.zeros(len(slots)), jnp.full(len(slots), _GRACE)
    _, tables = lax.scan(forward, start, (window, valid))
    return lax.scan(backward, jnp.zeros(len(slots)), tables, reverse=True)[1]


def _typical(site: Site, distribution: Any) -> Array:
    fixed = Stream(jnp.uint64(0)).for_sites([site], 1)[site.name][..., 0]
    return Typical({site.name: fixed})(site, distribution, None)
