"""Completes paths from their sampled sites: smooths the linear part, then replays the model.

The linear part's noise comes from a disturbance smoother (Durbin & Koopman 2012, §4.5).
Shifting the noise's prior mean by a standard normal draw turns the most
probable noise into an exact posterior draw (Durbin & Koopman 2002).
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cardiozoo.inference.declaration.declaration import Declaration, Reading, Values
from cardiozoo.inference.declaration.noise_form import FromNoise
from cardiozoo.inference.declaration.sites import Site
from cardiozoo.inference.draws import Paths, library
from cardiozoo.inference.kalman.linearize import Gaussian, dense
from cardiozoo.inference.kalman.step import linearized_step
from cardiozoo.inference.loop import run_forward, run_forward_backward
from cardiozoo.inference.particle.backward import Trace, chunk_for
from cardiozoo.inference.particle.motion import Particle, begin, updated_move
from cardiozoo.inference.particle.randomness import RandomWords, Sampled
from cardiozoo.inference.particle.split import Split
from cardiozoo.inference.speed.compiling import ONCE, compiled
from cardiozoo.inference.speed.lanes import each_particle
from cardiozoo.inference.speed.overlap import rehearse


@dataclass(frozen=True)
class _Plan:
    split: Split
    paths: int
    is_random: bool

    def shift(self, words: RandomWords, size: int) -> Array:
        shape = size, self.paths
        return words.normal(shape) if self.is_random else jnp.zeros(shape)


def expect_paths(key: Array, reading: Reading, split: Split, paths: int, is_random: bool) -> None:
    """Lets `complete` be compiled beside the filter."""

    def blank(sites: Iterable[Site], *steps: int) -> Any:
        return {site.name: np.zeros((*steps, *site.shape, paths), site.dtype) for site in sites}

    def dry_run() -> None:
        traced = blank((site for site in split.sampled if site.name in split.traced), 1)
        trace = Trace(blank(split.first_sampled), traced, np.zeros((1, paths)))
        complete(key, reading.between(0, 1), split, trace, is_random)

    rehearse(dry_run)


def complete(key: Array, reading: Reading, split: Split, trace: Trace, is_random: bool) -> Paths:
    """The linear part is drawn if `is_random`, and otherwise takes its most probable path."""
    plan = _Plan(split, trace.indices.shape[1], is_random)
    declaration, length = reading.declaration, reading.length
    chunk, xs = chunk_for(declaration, plan.paths), (reading.xs, trace.sites)
    carry, shift, loading = _start_filter(plan, declaration, trace.first, key)
    noise, adjoint = (
        np.zeros((length, 0, plan.paths)),
        np.zeros((split.linear.states.size, plan.paths)),
    )
    if split.has_linear_part:
        last = jax.device_put(adjoint)
        _, noise, adjoint = run_forward_backward(
            _Filter(plan), _Smooth(plan), lambda _: last, declaration, carry, xs, length, chunk
        )
    carry, first = _start_replay(plan, declaration, trace.first, shift, loading, adjoint, key)
    _, paths = run_forward(_Replay(plan), declaration, carry, (*xs, noise), length, chunk)
    paths = paths._replace(first={name: library(v).asarray(v)[None] for name, v in first.items()})
    return jax.tree.map(lambda array: library(array).moveaxis(array, -1, 1), paths)


@partial(compiled, options=ONCE, static=("plan",))
def _start_filter(plan: _Plan, declaration: Declaration, first: Values, key: Array) -> Any:
    def one(sites: Values, shift: Array) -> tuple[Particle, Array]:
        (state, belief), loading, _ = begin(plan.split, declaration, Sampled({}, sites))
        belief = belief and belief._replace(mean=belief.mean + loading @ shift)
        return Particle(state, belief), loading

    words = RandomWords.of(key)
    shift = plan.shift(words, plan.split.linear.first_noise.size)
    particles, loading = each_particle(one, plan.paths)(first, shift)
    return (particles, words.position), shift, loading


@dataclass(frozen=True)
class _Filter:
    plan: _Plan

    def __call__(self, declaration: Declaration, carry: Any, inputs: Any) -> tuple[Any, Any]:
        plan, (particles, position), (x, sites) = self.plan, carry, inputs

        def one(particle: Particle, sites: Values, shift: Array) -> Any:
            rule = Sampled({}, sites)
            moved, _, update = updated_move(plan.split, declaration, particle, x, rule, shift)
            assert update is not None
            return moved.particle, (update.gain, update.innovations)

        shift = plan.shift(words := RandomWords(position), plan.split.linear.noise.size)
        after, correction = each_particle(one, plan.paths)(particles, sites, shift)
        return (after, words.position), ((), (particles.state, correction, shift))


@dataclass(frozen=True)
class _Smooth:
    plan: _Plan

    def __call__(self, declaration: Declaration, adjoint: Array, taped: Any) -> Any:
        split, (_, tape, (x, sites)) = self.plan.split, taped

        def one(later: Array, sites: Values, state: Values, correction: Any, shift: Array) -> Any:
            anywhere, (gain, white) = Gaussian(jnp.zeros(len(later)), later), correction
            (new, *_), _ = linearized_step(
                split.linear, declaration, anywhere, state, x, Sampled({}, sites)
            )
            surprise = white.mean - gain @ later
            earlier, noise = (
                later @ dense(own) + surprise @ seen
                for own, seen in zip(new[1:], white[1:], strict=True)
            )
            return earlier, shift + noise

        return each_particle(one, self.plan.paths)(adjoint, sites, *tape)


@partial(compiled, options=ONCE, static=("plan",))
def _start_replay(
    plan: _Plan,
    declaration: Declaration,
    first: Values,
    shift: Array,
    loading: Array,
    adjoint: Array,
    key: Array,
) -> Any:
    def one(sites: Values, noise: Array) -> tuple[Values, Values]:
        rule = FromNoise(plan.split.linear.first_noise.unpack(noise), Sampled({}, sites))
        return declaration.start(rule), rule.values

    noise = shift + (loading * adjoint[:, None]).sum(0)
    position = RandomWords.of(jax.random.fold_in(key, 1)).position
    states, sites = each_particle(one, plan.paths)(first, noise)
    return (states, position), sites


@dataclass(frozen=True)
class _Replay:
    plan: _Plan

    def __call__(self, declaration: Declaration, carry: Any, inputs: Any) -> tuple[Any, Paths]:
        plan, (states, position), (x, sites, noise) = self.plan, carry, inputs

        def one(state: Values, sites: Values, noise: Array, randomness: Values) -> Any:
            rule = Sampled(randomness, sites, typical=not plan.is_random)
            built = FromNoise(plan.split.linear.noise.unpack(noise), rule)
            new, reports = declaration.step(state, x, built)
            return new, Paths(new | reports, state, built.values, {})

        randomness = (words := RandomWords(position)).for_sites(plan.split.sampled, plan.paths)
        states, paths = each_particle(one, plan.paths)(states, sites, noise, randomness)
        return (states, words.position), paths
