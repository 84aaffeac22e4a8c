"""Looks through a window for where changepoints are likely, to propose them there.

A bank of cheap tracks replays the declaration: one goes on from each particle without a further
changepoint, and in each step a few start from a changepoint and take the places of the least
probable. They neglect correlations and set continuous marks to their means. A backward recursion
over the bank then approximates the optimal block proposal of Doucet, Briers & Sénécal 2006. The
importance weights correct every approximation.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp, softmax

from cardiozoo.inference.declaration.declaration import Layout, Values
from cardiozoo.inference.declaration.sites import Site
from cardiozoo.inference.linalg import diagonal, matvec
from cardiozoo.inference.particle.loop import Step
from cardiozoo.inference.particle.motion import Particle, informed_move
from cardiozoo.inference.particle.randomness import RandomWords
from cardiozoo.inference.speed.lanes import each_particle, take
from cardiozoo.inference.variable_rate.timing import (
    CHANGED,
    FRACTION,
    LOG_MARKS,
    LOG_NONE,
    MARK,
    Proposed,
    Timed,
)

_FROM_PRIOR = 0.02  # the share of the prior in a guided proposal, which bounds the weights
_BLURRED, _BLUR = 0.5, 3.0  # the share of times from a flatter copy, for particles unlike a track
NODES = 4  # tracks that start in each step, for each mark
_GRACE = 12  # steps for which a new track keeps its place, since its evidence may come late
CELLS = 24  # parts of a step; a parabola through three nodes gives each its log likelihood
_NODE_TIMES, _CELL_TIMES = np.linspace(1e-6, 1 - 1e-6, NODES), (np.arange(CELLS) + 0.5) / CELLS
_PARABOLAS = [
    np.vander(_CELL_TIMES, 3) @ np.linalg.inv(np.vander(_NODE_TIMES[k : k + 3])) for k in (0, 1)
]
_EVICTED = 5.0  # nats by which a track that lost its place is taken to trail its successor
_LOYALTY = 4.0  # nats; tracks of neighbouring steps compare fairly only if they share a parent
_LEAST_HAZARD = 0.003  # a track's own marks may rule out a changepoint that a particle's allow
_GOLDEN = (5**0.5 - 1) / 2
_LEAST = -1e4  # stands for an impossible step, so that sums of tracks stay finite


class Guide(NamedTuple):
    """Arrays over steps, from the rest of the window. Track i starts as particle i."""

    odds: Array  # (tracks,) the log likelihood with a changepoint in this step, less that without
    marks: Array  # (marks, tracks) the chance of each mark, if there is one
    cells: Array  # (marks, CELLS) where in the step it would be, as probabilities
    ahead: Array  # (tracks,) the log likelihood of what follows this step
    newborn: Array  # (marks, NODES) the tracks that start in this step


def propose_timing(guide: Guide | None, track: Array, uniforms: Any, site: Any) -> Proposed:
    """Whether there is a changepoint, by the survivor function (10) and the guide; then its mark,
    and its place."""
    log_none, (whether, when, which) = site.log_prob(site.horizon), uniforms
    chance, fraction, density = -jnp.expm1(log_none), when, jnp.ones(())
    mark = jnp.zeros((), int)
    if guide is not None:
        guided = jax.nn.sigmoid(jnp.log(chance) - log_none + guide.odds[track])
        chance, blind = (1 - _FROM_PRIOR) * guided + _FROM_PRIOR * chance, _FROM_PRIOR * chance
        # Where the guide expects no changepoint, its word on the mark and the place is idle.
        blind = jnp.clip(blind / (chance + 1e-300), _FROM_PRIOR, 1.0)
        mark, mark_chance, _ = _pick([row[track] for row in guide.marks], blind, which)
        shares = sum((mark == k) * row for k, row in enumerate(guide.cells))
        cell, share, within = _pick(shares, blind, when)
        fraction = jnp.minimum((cell + within) / CELLS, 1 - 1e-12)
        density = CELLS * share * mark_chance
    changed = whether < chance
    fraction = jnp.where(changed, fraction, 1.0)
    proposed = jnp.where(changed, chance * density / site.horizon, 1 - chance)
    return Proposed(fraction, mark, site.log_prob(fraction * site.horizon) - jnp.log(proposed))


def _pick(chances: Any, blind: Array, uniform: Array) -> tuple[Array, Array, Array]:
    """By the inverse CDF: an index, its chance, and a uniform draw that is left over."""
    chances = (1 - blind) * jnp.asarray(chances) + blind / len(chances)
    below = (np.tri(len(chances), k=-1) * chances).sum(1)
    index = (below[1:] <= uniform).sum()
    is_picked = np.arange(len(chances)) == index
    chance = (is_picked * chances).sum()
    return index, chance, (uniform - (is_picked * below).sum()) / chance


def _between(nodes: Array) -> Array:
    """From (marks, NODES) to (marks, CELLS). A node far from the peak is the least to be trusted,
    as its track may have explained the data some other way."""
    early, late = (matvec(own, nodes[:, None, k : k + 3]) for k, own in enumerate(_PARABOLAS))
    is_early = jnp.where(nodes[:, :1] > nodes[:, 3:], _CELL_TIMES < 2 / 3, _CELL_TIMES < 1 / 3)
    return jnp.where(is_early, early, late)


def next_tracks(guide: Guide, tracks: Array, moved: Values) -> Array:
    node = ((NODES - 1) * moved[FRACTION] + 0.5).astype(int)
    born = guide.newborn.ravel()[NODES * moved[MARK].astype(int) + node]
    return jnp.where(moved[CHANGED], born, tracks)


def look_ahead(step: Step, particles: Particle, log_weights: Array, mark: Site | None) -> Guide:
    """`step.x` is the window, and which of its steps are real."""
    kinds = (mark and mark.categories) or 1
    count, slots = step.size, np.arange(step.size + kinds * NODES * (_GRACE + 1))
    split = replace(step.split, linear=replace(step.split.linear, reports=Layout(())))
    births = np.tile(_NODE_TIMES, kinds), np.arange(kinds).repeat(NODES)

    def follow(x: Any, uniform: Array, track: Particle, fraction: Array, kind: Array) -> Any:
        fixed = {
            s.name: RandomWords(jnp.uint64(0)).for_sites([s], 1)[s.name][..., 0]
            for s in split.sampled
        }
        proposed = Proposed(fraction, kind, jnp.zeros(()))
        rule_for = partial(Timed, lambda _: proposed, mark, fixed, typical=True)
        moved = informed_move(split, step.declaration, track, x, rule_for, uniform, mark)
        log_marks = moved.values.get(LOG_MARKS, jnp.zeros(1))
        return moved.particle, moved.log_likelihood, moved.values[LOG_NONE], log_marks

    def forward(carry: Any, inputs: Any) -> tuple[Any, Any]:
        (bank, score, hazard, ages, parent), (x, is_valid, uniform) = carry, inputs
        # New tracks branch off whichever was likeliest to end, as judged one step earlier.
        parent = jnp.argmax(score + hazard + _LOYALTY * (slots == parent))

        def vacate(rank: Array, _: None) -> tuple[Array, Array]:
            slot = jnp.argmin(rank)
            return jnp.where(slots == slot, jnp.inf, rank), slot

        rank = jnp.where((slots == parent) | (ages < _GRACE), jnp.inf, score)
        newborn = lax.scan(vacate, rank, length=kinds * NODES)[1]
        which = slots == newborn[:, None]
        born, kind = which.any(0), (births[1][:, None] * which).sum(0)
        fractions = jnp.where(born, (births[0][:, None] * which).sum(0), 1.0)
        bank = jax.tree.map(lambda leaf: jnp.where(born, leaf[..., parent, None], leaf), bank)
        bank, fit, none, log_marks = each_particle(partial(follow, x, uniform), len(slots))(
            bank, fractions, kind
        )
        fit, none = jnp.where(is_valid, jnp.fmax(fit, _LEAST), 0.0), jnp.fmax(none, _LEAST)
        least = jnp.where(ages < _GRACE, 1e-30, _LEAST_HAZARD)
        some, log_marks = jnp.log(least - jnp.expm1(none)), jnp.fmax(log_marks, _LEAST)
        inherited = (score + some)[parent] + log_marks[:, parent][kind]
        score = fit + jnp.where(born, inherited, score + none)
        ages = jnp.where(born, 1, ages + 1)
        carry = bank, score, jnp.where(born, _LEAST, some), ages, parent
        return carry, (fit, none, some, log_marks, born, newborn.reshape(kinds, NODES))

    def backward(ahead: Array, inputs: Any) -> tuple[Array, Guide]:
        fit, none, some, log_marks, born, newborn = inputs
        stay = fit + ahead
        cells = _between(stay[newborn])
        by_mark = log_marks + logsumexp(cells, 1, keepdims=True) - np.log(CELLS)
        change = logsumexp(by_mark, 0)
        shares = (1 - _BLURRED) * softmax(cells) + _BLURRED * softmax(cells / _BLUR)
        odds = jnp.where(born, 0.0, change - stay)
        value = jnp.logaddexp(none + stay, some + change)
        value = jnp.where(born, jnp.minimum(change, value) - _EVICTED, value)
        return value, Guide(odds, jnp.exp(by_mark - change), shares, ahead, newborn)

    def sketch(particle: Particle) -> Particle:
        belief = particle.belief
        return particle._replace(
            belief=belief and belief._replace(covariance=diagonal(belief.covariance))
        )

    sources, zeros = np.minimum(slots, count - 1), jnp.zeros(len(slots))
    bank = take(step.each(sketch, particles), jnp.asarray(sources))
    score = jnp.where(slots < count, log_weights[sources], -jnp.inf)
    start = bank, score, zeros, jnp.full(len(slots), _GRACE), score.argmax()
    # All tracks share these, evenly spread. The likeliest choice would never leave a sticky state.
    uniforms = 0.05 + 0.9 * (_GOLDEN * np.arange(len(step.x[1])) % 1)
    _, tables = lax.scan(forward, start, (*step.x, uniforms))
    return lax.scan(backward, zeros, tables, reverse=True)[1]
