"""Bunch's variable-rate filter (§4) and fixed-lag block sampler (§6.4), as schemes of the loop."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import log_softmax, logsumexp

from cardiozoo.inference.declaration.declaration import Values
from cardiozoo.inference.particle.loop import Cloud, Selection, Step
from cardiozoo.inference.particle.motion import Move, Particle, alive, informed_move
from cardiozoo.inference.particle.randomness import RandomWords
from cardiozoo.inference.particle.resampling import inverse_cdf, normalized
from cardiozoo.inference.particle.schemes import Bootstrap
from cardiozoo.inference.variable_rate.guide import Guide, look_ahead, next_tracks, propose_timing
from cardiozoo.inference.variable_rate.timing import Timed


@dataclass(frozen=True)
class Changepoints(Bootstrap):
    """A marginalized filter, with (29) and (30) for the discrete sites."""

    def first(self, cloud: Cloud, log_priors: Array) -> Cloud:
        # Equal weights are not resampled, so the first selection may reuse a word.
        return cloud._replace(position=RandomWords(cloud.position).rewound())

    def propose(self, step: Step, selection: Selection) -> tuple[Move, Any]:
        return _moves(step, selection.particles, None, jnp.arange(step.size)), None

    def _ancestors(self, step: Step) -> Any:
        points = (jnp.arange(step.size) + step.words.uniform()) / step.size
        return lambda log_weights: inverse_cdf(normalized(log_weights), points)


class Sweep(NamedTuple):
    position: Array
    particles: Particle
    log_potentials: Array
    tracks: Array  # of the guide, one a particle


@dataclass(frozen=True)
class Blocks(Changepoints):
    """After Doucet, Briers & Sénécal (2006). Its `x` is a window, and which of its steps are real.

    Each round draws the whole window and keeps the first `block` steps. The rest, the pilot, is
    drawn again next round. With the pilot's own proposal as the backward kernel, its part in the
    weights just drops out. So the memory holds the weights without it, and the first-stage weights.
    """

    block: int
    guided: bool

    def first(self, cloud: Cloud, log_priors: Array) -> Cloud:
        return super().first(cloud, log_priors)._replace(memory=(cloud.log_weights,) * 2)

    def select(self, step: Step, cloud: Cloud) -> Selection:
        without_pilot, first_stage = cloud.memory
        return self._resample(step, cloud._replace(log_weights=without_pilot), lambda: first_stage)

    def propose(self, step: Step, selection: Selection) -> tuple[Move, Any]:
        particles, before = selection[:2]
        guide = look_ahead(step, particles, before) if self.guided else None
        start = Sweep(step.words.position, particles, jnp.zeros(step.size), jnp.arange(step.size))
        kept, ended, (values, variances, sites) = self._sweep(step, start, (*step.x, guide))
        step.words.resume(ended.position)
        whole, without_pilot = before + ended.log_potentials, before + kept.log_potentials
        first_stage = log_softmax(whole)
        if guide is not None:
            # (12) allows any first-stage weights. The guide's opinion saves an unlucky pilot.
            foreseen = log_softmax(without_pilot + guide.ahead[self.block - 1, kept.tracks])
            first_stage = jnp.logaddexp(first_stage, foreseen) - np.log(2)
        no_prior = jnp.zeros(step.size)
        moves = Move(kept.particles, values, variances, sites, no_prior, ended.log_potentials)
        return moves, (without_pilot - logsumexp(whole), first_stage)

    def _sweep(self, step: Step, start: Sweep, window: Any) -> tuple[Any, Any, Any]:
        """The particles after the block and after the pilot, and what the block's moves report."""

        @jax.jit
        def advance(sweep: Sweep, t: Array) -> tuple[Sweep, Any]:
            x, is_real, guide = jax.tree.map(
                lambda a: lax.dynamic_index_in_dim(a, t, 0, False), window
            )
            own = step._replace(x=x, words=RandomWords(sweep.position))
            moves = _moves(own, sweep.particles, guide, sweep.tracks)
            tracks = (
                sweep.tracks if guide is None else next_tracks(guide, sweep.tracks, moves.values)
            )
            total = sweep.log_potentials + jnp.where(is_real, alive(moves.log_likelihood), 0.0)
            return Sweep(own.words.position, moves.particle, total, tracks), moves[1:4]

        def write(t: Array, carry: Any) -> Any:
            (sweep, row), slot = advance(carry[0], t), jnp.minimum(t, self.block)
            put = partial(lax.dynamic_update_index_in_dim, index=slot, axis=0)
            return sweep, jax.tree.map(put, carry[1], row)

        def stage(carry: Any, span: Any) -> tuple[Any, Sweep]:
            carry = lax.fori_loop(span[0], span[1], write, carry)
            return carry, carry[0]

        # One loop serves both stages, so the step is compiled once. The pilot's rows go to a spare.
        spans = np.array([[0, self.block], [self.block, len(window[1])]], np.uint32)
        shapes = jax.eval_shape(advance, start, spans[0, 0])[1]
        rows = jax.tree.map(lambda r: jnp.zeros((self.block + 1, *r.shape), r.dtype), shapes)
        (ended, rows), stages = lax.scan(stage, (start, rows), spans)
        return jax.tree.map(lambda a: a[0], stages), ended, jax.tree.map(lambda r: r[:-1], rows)


def _moves(step: Step, particles: Particle, guide: Guide | None, tracks: Array) -> Move:
    def one(particle: Particle, track: Array, uniforms: Array, randomness: Values) -> Move:
        rule_for = partial(Timed, partial(propose_timing, guide, track, *uniforms[:2]), randomness)
        return informed_move(step.split, step.declaration, particle, step.x, rule_for, uniforms[2])

    uniforms = step.words.uniform((step.size, 3)).T
    return step.each(one, particles, tracks, uniforms, step.randomness())
