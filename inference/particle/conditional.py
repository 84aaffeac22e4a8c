"""Conditional SMC with ancestor sampling (Lindsten, Jordan & Schön 2014), for any declaration.

Particle 0 follows a reference path's sites. To give it a new ancestor, those sites are replayed
from every particle until all have come to the same state: for one step if each state is a site,
for p in an autoregression of order p, and for longer where a Kalman filter has to forget.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cardiozoo.inference.declaration.declaration import Reading, Values
from cardiozoo.inference.declaration.sites import Site
from cardiozoo.inference.particle.loop import Cloud, ParticleKernel, Scheme, Selection, Step
from cardiozoo.inference.particle.motion import Move, Particle, alive, begin, move
from cardiozoo.inference.particle.randomness import Sampled
from cardiozoo.inference.particle.resampling import effective_sample_size, inverse_cdf, normalized
from cardiozoo.inference.particle.split import Split
from cardiozoo.inference.particle.sweep import Path, Swept, sweep
from cardiozoo.inference.speed.lanes import take

_SAME = 1e-9  # states this close, as a share of their size and first spread, have the same future


class Conditioning(NamedTuple):
    reference: Path
    is_held: Array  # false for the first sweep, which has no reference
    stride: Array  # steps between new ancestors
    phase: Array


def conditional_sweep(
    key: Array, reading: Reading, split: Split, count: int, given: Conditioning
) -> Swept:
    """Its `memory` counts the steps that were replayed, and the ancestors drawn."""
    kernel = ParticleKernel(split, _Conditional(reading, given), count)
    return sweep(kernel, key, reading, (None, jnp.arange(reading.length, dtype=jnp.uint32)))


@dataclass(frozen=True, eq=False)
class _Conditional(Scheme):
    reading: Reading
    given: Conditioning

    def begin(self, step: Step) -> tuple[Cloud, Values]:
        def one(randomness: Values, is_held: Array) -> Any:
            rule = _Following(randomness, self.given.reference.first, is_held)
            particle, _, notes = begin(step.split, step.declaration, rule)
            return particle, notes.values

        randomness = step.words.for_sites(step.split.first_sampled, step.size)
        particles, sites = step.each(one, randomness, self._held(step))
        return step.cloud(particles)._replace(memory=jnp.zeros(2)), sites

    def select(self, step: Step, cloud: Cloud) -> Selection:
        count, given = step.size, self.given
        points, places = step.words.uniform((count,)), jnp.arange(count, dtype=jnp.int32)
        is_due = given.is_held & ((step.guide + given.phase) % given.stride == 0)

        def resample() -> Selection:
            future, replayed = self._future(step, cloud, is_due)
            log_odds = cloud.log_weights + future
            own = inverse_cdf(normalized(log_odds), points[0])
            own = jnp.where(is_due & jnp.isfinite(log_odds[0]), own, 0)
            others = inverse_cdf(normalized(cloud.log_weights), points)
            ancestors = jnp.where(self._held(step), own, others).astype(jnp.int32)
            tally = cloud.memory + jnp.stack([replayed, is_due]).astype(float)
            equal = jnp.full(count, -np.log(count))
            return Selection(take(cloud.particles, ancestors), equal, ancestors, tally)

        is_uneven = effective_sample_size(cloud.log_weights) < count / 2
        kept = Selection(cloud.particles, cloud.log_weights, places, cloud.memory)
        return lax.cond(is_due | is_uneven, resample, lambda: kept)

    def propose(self, step: Step, selection: Selection) -> tuple[Move, Any]:
        sites = _at(self.given.reference.sites, step.guide)

        def one(particle: Particle, randomness: Values, is_held: Array) -> Move:
            rule = _Following(randomness, sites, is_held)
            return move(step.split, step.declaration, particle, step.x, rule)

        moves = step.each(one, selection.particles, step.randomness(), self._held(step))
        return moves, selection.candidates

    def _held(self, step: Step) -> Array:
        return (np.arange(step.size) == 0) & self.given.is_held

    def _future(self, step: Step, cloud: Cloud, is_wanted: Array) -> tuple[Array, Array]:
        """From each particle, the log density of the reference's later sites and of the data."""

        def gaps(particles: Particle) -> list[Array]:
            rows = (a.reshape(-1, step.size).astype(float) for a in jax.tree.leaves(particles))
            return [jnp.abs(own - own[:, :1]) for own in rows]

        def replay(carry: Any) -> Any:
            t, particles, total, _ = carry
            x, sites = _at((self.reading.xs, self.given.reference.sites), t)
            moves = step.each(
                lambda own: move(step.split, step.declaration, own, x, Sampled({}, sites)),
                particles,
            )
            total = alive(total + moves.log_prior + moves.log_likelihood)
            is_apart = jnp.array(False)
            for gap, allowed in zip(gaps(moves.particle), tolerances, strict=True):
                is_apart |= ((gap > allowed) & jnp.isfinite(total)).any()
            return t + 1, moves.particle, total, is_apart & (t + 1 < self.reading.length)

        sizes = (jnp.abs(a[..., :1].reshape(-1, 1) * 1.0) for a in jax.tree.leaves(cloud.particles))
        tolerances = [
            _SAME * jnp.nan_to_num(gap, posinf=0.0).max(1, keepdims=True) + 1e-13 * size
            for gap, size in zip(gaps(cloud.particles), sizes, strict=True)
        ]
        start = step.guide, cloud.particles, jnp.zeros(step.size), is_wanted
        end, _, total, _ = lax.while_loop(lambda carry: carry[3], replay, start)
        return total, end - step.guide


class _Following(Sampled):
    def __init__(self, randomness: Values, reference: Values, is_held: Array) -> None:
        super().__init__(randomness)
        self._reference, self._is_held = reference, is_held

    def _propose(self, site: Site, distribution: Any) -> Array:
        drawn = super()._propose(site, distribution)
        return jnp.where(self._is_held, self._reference.get(site.name, drawn), drawn)


def _at(series: Any, t: Array) -> Any:
    return jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, t, keepdims=False), series)
