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
from cardiozoo.inference.declaration.sites import Site
from cardiozoo.inference.particle.loop import Cloud, Selection, Step
from cardiozoo.inference.particle.motion import Move, Particle, alive, informed_move
from cardiozoo.inference.particle.randomness import RandomWords
from cardiozoo.inference.particle.resampling import effective_sample_size, inverse_cdf, normalized
from cardiozoo.inference.particle.schemes import Bootstrap
from cardiozoo.inference.speed.lanes import take
from cardiozoo.inference.variable_rate.guide import Guide, look_ahead, next_tracks, propose_timing
from cardiozoo.inference.variable_rate.timing import Timed


@dataclass(frozen=True)
class Changepoints(Bootstrap):
    """A marginalized filter, with (29) and (30) for the discrete sites."""

    def first(self, cloud: Cloud, log_priors: Array) -> Cloud:
        # Equal weights are not resampled, so the first selection may reuse a word.
        return cloud._replace(position=RandomWords(cloud.position).rewound())

    def propose(self, step: Step, selection: Selection) -> tuple[Move, Any]:
        return _moves(step, selection.particles, None, jnp.arange(step.size), None), None

    def _ancestors(self, step: Step) -> Any:
        points = (jnp.arange(step.size) + step.words.uniform()) / step.size
        return lambda log_weights: inverse_cdf(normalized(log_weights), points)


class Sweep(NamedTuple):
    position: Array
    particles: Particle
    log_potentials: Array
    tracks: Array  # of the guide, one a particle


class Window(NamedTuple):
    """One draw of a round for each particle."""

    origins: Array  # the particles that it goes on from
    kept: Particle  # after the block
    rows: tuple[Values, Values, Values]  # what the block's moves report
    log_potentials: Array  # (3, particles): of the block; with the pilot; with the guide's opinion


class Memory(NamedTuple):
    without_pilot: Array  # log weights
    first_stage: Array
    roots: Array  # each particle's ancestor in the round before
    stats: Any = None


@dataclass(frozen=True)
class Blocks(Changepoints):
    """After Doucet, Briers & Sénécal (2006). Its `x` is a window, and which of its steps are real.

    Each round draws the whole window and keeps the first `block` steps. The rest, the pilot, is
    drawn again next round. With the pilot's own proposal as the backward kernel, its part in the
    weights just drops out. So the memory holds the weights without it, and the first-stage weights.
    """

    block: int
    guided: bool
    mark: Site | None = None
    moves: int = 0

    def first(self, cloud: Cloud, log_priors: Array) -> Cloud:
        roots = jnp.arange(len(cloud.log_weights), dtype=jnp.int32)
        memory = Memory(cloud.log_weights, cloud.log_weights, roots, self._stats(0.0, 0.0))
        return super().first(cloud, log_priors)._replace(memory=memory)

    def select(self, step: Step, cloud: Cloud) -> Selection:
        """It draws the round too, since a move resamples once more."""
        first_stage = cloud.memory.first_stage
        cloud = cloud._replace(log_weights=cloud.memory.without_pilot)
        particles, before, ancestors, _ = self._resample(step, cloud, lambda: first_stage)
        guide = look_ahead(step, particles, before, self.mark) if self.guided else None
        draw, stats = partial(self._draw, step, particles, guide), None
        if self.moves:
            window, totals, stats = self._resample_move(step, draw, before)
            before = -_foreseen(window, totals) - np.log(step.size)
            ancestors = take(ancestors, window.origins)
        else:
            window, position = draw(step.words.position, None)
            totals = _totals(before, window)
            step.words.resume(position)
        kept, whole, _ = before + window.log_potentials
        first_stage = log_softmax(before + _foreseen(window, totals))
        memory = Memory(kept - logsumexp(whole), first_stage, ancestors, stats)
        moves = Move(window.kept, *window.rows, jnp.zeros(step.size), window.log_potentials[1])
        return Selection(window.kept, before, ancestors, (moves, memory))

    def propose(self, step: Step, selection: Selection) -> tuple[Move, Any]:
        return selection.candidates

    def stats(self, memory: Memory) -> Values:
        return memory.stats or {}

    def _stats(self, ess: Any, move_rate: Any) -> Values | None:
        pair = jnp.array([ess, move_rate], float)
        return {"ess": pair[0], "move_rate": pair[1]} if self.moves else None

    def _draw(
        self, step: Step, particles: Particle, guide: Guide | None, position: Array, origins: Any
    ) -> tuple[Window, Array]:
        particles = particles if origins is None else take(particles, origins)
        origins = jnp.arange(step.size) if origins is None else origins
        start = Sweep(position, particles, jnp.zeros(step.size), origins)
        kept, ended, rows = self._sweep(step, start, (*step.x, guide))
        foreseen = ended.log_potentials
        if guide is not None:
            foreseen = kept.log_potentials + guide.ahead[self.block - 1, kept.tracks]
        potentials = jnp.stack([kept.log_potentials, ended.log_potentials, foreseen])
        return Window(origins, kept.particles, rows, potentials), ended.position

    def _resample_move(self, step: Step, draw: Any, before: Array) -> tuple[Window, Array, Any]:
        """§4.2, after Gilks & Berzuini (2001). A move offers the whole window anew, so it can add,
        shift or remove changepoints. Its target is the first-stage one, which `totals` scale."""
        pick, uniforms = self._ancestors(step), step.words.uniform((self.moves + 1, step.size))

        def one_pass(carry: Any, inputs: Any) -> tuple[Any, Any]:
            (old, position, totals), (is_first, uniform) = carry, inputs
            new, position = draw(position, old.origins)
            totals = jnp.where(is_first, _totals(before, new), totals)
            odds = _foreseen(new, totals) - _foreseen(old, totals)
            is_taken = is_first | (jnp.log(uniform) < odds)
            window = jax.tree.map(partial(jnp.where, is_taken), new, old)
            places = pick(before + _foreseen(new, totals)).astype(int)
            window = lax.cond(is_first, lambda: take(window, places), lambda: window)
            ess = effective_sample_size(log_softmax(before + new.log_potentials[1]))
            return (window, position, totals), (ess, is_taken.mean())

        # The first pass only draws and resamples. One loop serves all, so it is compiled once.
        origins = jnp.arange(step.size)
        shapes = jax.eval_shape(draw, step.words.position, origins)[0]
        blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)._replace(
            origins=origins
        )
        start, passes = (blank, step.words.position, jnp.zeros(2)), np.arange(self.moves + 1) == 0
        (window, position, totals), (ess, rates) = lax.scan(one_pass, start, (passes, uniforms))
        step.words.resume(position)
        return window, totals, self._stats(ess[0], rates[1:].mean())

    def _sweep(self, step: Step, start: Sweep, window: Any) -> tuple[Any, Any, Any]:
        """The particles after the block and after the pilot, and what the block's moves report."""

        @jax.jit
        def advance(sweep: Sweep, t: Array) -> tuple[Sweep, Any]:
            x, is_real, guide = jax.tree.map(
                lambda a: lax.dynamic_index_in_dim(a, t, 0, False), window
            )
            own = step._replace(x=x, words=RandomWords(sweep.position))
            moves = _moves(own, sweep.particles, guide, sweep.tracks, self.mark)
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


def _totals(before: Array, window: Window) -> Array:
    return logsumexp(before + window.log_potentials[1:], 1)


def _foreseen(window: Window, totals: Array) -> Array:
    """(12) allows any first-stage potential. The guide's opinion saves an unlucky pilot."""
    return logsumexp(window.log_potentials[1:] - totals[:, None], 0) - np.log(2)


def _moves(
    step: Step, particles: Particle, guide: Guide | None, tracks: Array, mark: Site | None
) -> Move:
    def one(particle: Particle, track: Array, uniforms: Array, randomness: Values) -> Move:
        timing = partial(propose_timing, guide, track, (uniforms[0], uniforms[1], uniforms[-1]))
        rule_for = partial(Timed, timing, mark, randomness)
        where = step.split, step.declaration, particle, step.x
        return informed_move(*where, rule_for, uniforms[2], mark)

    uniforms = step.words.uniform((step.size, 4 if mark else 3)).T
    return step.each(one, particles, tracks, uniforms, step.randomness())
