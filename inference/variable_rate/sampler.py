"""The fixed-lag block sampler of Bunch §6.4, after Doucet, Briers & Sénécal 2006.

Each round draws a window of `lag` steps for every particle and keeps its first `block`. The rest,
the pilot, is drawn again next round. With the pilot's own proposal as the backward kernel, the
weight is the window's prior and likelihood over its proposal, divided by the same for the discarded
pilot. A particle therefore carries its weight without the pilot, and no division is needed.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import log_softmax, logsumexp

from cardiozoo.inference.declaration.declaration import Declaration, Values
from cardiozoo.inference.particle.randomness import Sampled, Stream
from cardiozoo.inference.particle.resampling import effective_sample_size, normalized, owners
from cardiozoo.inference.speed.lanes import stored
from cardiozoo.inference.variable_rate.guide import (
    CELLS,
    Guide,
    look_ahead,
    next_tracks,
)
from cardiozoo.inference.variable_rate.particle import (
    Particle,
    Proposal,
    Timing,
    advance,
    first_particle,
)
from cardiozoo.inference.variable_rate.plan import Plan
from cardiozoo.inference.variable_rate.summary import describe_move, pool

_FROM_PRIOR = 0.1  # the share of the prior in a guided proposal, which bounds the weights


class Cloud(NamedTuple):
    position: Array  # of the random stream
    particles: Particle
    log_weights: Array
    first: Values  # the sites before the scan, for the particles as they began


class Sweep(NamedTuple):
    position: Array
    particles: Particle
    log_weights: Array
    tracks: Array  # of the guide, one a particle


class Record(NamedTuple):
    summary: Array  # one row a kept step
    ess: Array
    log_evidence: Array  # of the data that entered the window in this round
    lineage: Any  # what tracing a path needs, or None


class Lineage(NamedTuple):
    sites: Values  # (block, particles, ...)
    log_weights: Array
    ancestors: Array  # of the next round's particles


@dataclass(frozen=True)
class BlockKernel:
    """One round. Its input is the window's `xs`, and which of the steps lie inside the series."""

    plan: Plan
    num_particles: int
    block: int
    guided: bool
    keeps_lineage: bool

    def start(self, declaration: Declaration, key: Array) -> Cloud:
        stream, count = Stream.of(key), self.num_particles
        randomness = stream.for_sites(declaration.initial.sites, count)

        def begin(randomness: Values, _: Array) -> tuple[Particle, Values]:
            return first_particle(self.plan, declaration, randomness)

        particles, first = jax.vmap(begin, -1)(randomness, jnp.arange(count))
        return Cloud(stream.position, particles, jnp.full(count, -np.log(count)), first)

    def __call__(self, declaration: Declaration, cloud: Cloud, x: Any) -> tuple[Cloud, Record]:
        (window, valid), count, stream = x, self.num_particles, Stream(cloud.position)
        guide = None
        if self.guided:
            guide = look_ahead(
                self.plan, declaration, cloud.particles, cloud.log_weights, window, valid
            )
        start = Sweep(stream.position, cloud.particles, cloud.log_weights, jnp.arange(count))
        kept, ended, (rows, sites) = self._sweep(declaration, start, (window, valid, guide))
        (_, particles, log_weights, tracks), total = kept, ended.log_weights
        stream = Stream(ended.position)
        offset = stream.uniform()
        log_evidence, favour = logsumexp(total), log_softmax(total)
        if guide is not None:
            # (12) allows any resampling weights. The guide's opinion saves an unlucky pilot.
            foreseen = log_softmax(log_weights + guide.ahead[self.block - 1, tracks])
            favour = jnp.logaddexp(favour, foreseen) - np.log(2)

        def resample() -> tuple[Particle, Array, Array]:
            chosen = owners(normalized(favour), (jnp.arange(count) + offset) / count)
            survivors = jax.tree.map(lambda leaf: leaf[chosen], particles)
            return survivors, (log_weights - favour)[chosen] - np.log(count), chosen.astype(int)

        needed = effective_sample_size(favour) < count / 2
        new, weights, ancestors = lax.cond(
            needed, resample, lambda: (particles, log_weights, jnp.arange(count))
        )
        record = Record(
            pool(rows, normalized(total)),
            effective_sample_size(total),
            log_evidence,
            Lineage(sites, total, ancestors) if self.keeps_lineage else None,
        )
        return Cloud(stream.position, new, weights - log_evidence, cloud.first), record

    def _sweep(self, declaration: Declaration, start: Sweep, window: Any) -> tuple[Any, Any, Any]:
        """The particles after the block and after the pilot, and the block's rows."""
        lag, step = len(window[1]), jax.jit(partial(self._step, declaration))
        if lag == self.block:
            kept, rows = lax.scan(step, start, window)
            return kept, kept, rows

        def at(t: Array) -> Any:
            return jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, t, 0, False), window)

        def write(t: Array, carry: Any) -> Any:
            (sweep, row), slot = step(carry[0], at(t)), jnp.minimum(t, self.block)
            put = partial(lax.dynamic_update_index_in_dim, index=slot, axis=0)
            return sweep, jax.tree.map(put, carry[1], row)

        def stage(carry: Any, span: Array) -> tuple[Any, Sweep]:
            carry = lax.fori_loop(span[0], span[1], write, carry)
            return carry, carry[0]

        # One loop serves both stages, so the step is compiled once. The pilot's rows go to a spare.
        spans = jnp.array([[0, self.block], [self.block, lag]], np.uint32)
        shapes = jax.eval_shape(step, start, at(jnp.uint32(0)))[1]
        rows = jax.tree.map(lambda r: jnp.zeros((self.block + 1, *r.shape), r.dtype), shapes)
        (ended, rows), stages = lax.scan(stage, (start, rows), spans)
        return jax.tree.map(lambda a: a[0], stages), ended, jax.tree.map(lambda r: r[:-1], rows)

    def _step(self, declaration: Declaration, sweep: Sweep, inputs: Any) -> tuple[Sweep, Any]:
        (x, is_valid, guide), count = inputs, self.num_particles

        def move(particle: Particle, track: Array, uniform: Array, randomness: Values) -> Any:
            def timing(site: Any) -> Timing:
                return _propose(site, guide, track, uniform[0], uniform[1])

            proposal = Proposal(timing, lambda site, prior: Sampled(randomness)(site, prior, None))
            moved = advance(self.plan, declaration, particle, x, proposal, uniform[2])
            return moved, describe_move(self.plan, declaration, moved)

        stream = Stream(sweep.position)
        draws = (
            stored(stream.uniform((count, 3))),
            stream.for_sites(declaration.transition.sites, count),
        )
        moves, rows = jax.vmap(move, (0, 0, 0, -1))(sweep.particles, sweep.tracks, *draws)
        tracks = sweep.tracks
        if guide is not None:
            tracks = next_tracks(guide, tracks, moves.timing.fraction)
        log_weights = sweep.log_weights + jnp.where(is_valid, moves.log_weight, 0.0)
        sites = moves.sites if self.keeps_lineage else None
        return Sweep(stream.position, moves.particle, log_weights, tracks), (rows, sites)


@dataclass(frozen=True)
class PlainKernel:
    """The filter of §4: a window of one step."""

    rounds: BlockKernel

    def start(self, declaration: Declaration, key: Array) -> Cloud:
        return self.rounds.start(declaration, key)

    def __call__(self, declaration: Declaration, cloud: Cloud, x: Any) -> tuple[Cloud, Record]:
        window = jax.tree.map(lambda leaf: leaf[None], x)
        return self.rounds(declaration, cloud, (window, jnp.ones(1, bool)))


def _propose(site: Any, guide: Guide | None, track: Array, whether: Array, when: Array) -> Timing:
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
    fraction = stored(jnp.where(changed, fraction, 1.0))
    proposed = jnp.where(changed, chance * density / site.horizon, 1 - chance)
    return Timing(fraction, site.log_prob(fraction * site.horizon) - jnp.log(proposed), log_none)
