"""Completes paths from their sampled sites: smooths the linear part, then replays the model.

The linear part's noise comes from a disturbance smoother whose backward pass is the step's own
transposed derivative. Shifting the noise's prior mean by a standard normal draw turns the most
probable noise into an exact posterior draw (Durbin & Koopman 2002).
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cardiozoo.inference.declaration.declaration import Declaration, Reading, Values
from cardiozoo.inference.declaration.noise_form import FromNoise
from cardiozoo.inference.draws import Paths
from cardiozoo.inference.loop import run_forward, run_forward_backward
from cardiozoo.inference.particle.backward import Trace, chunk_for
from cardiozoo.inference.particle.motion import Particle, begin, linear_rows, move
from cardiozoo.inference.particle.randomness import Sampled, Stream, Typical
from cardiozoo.inference.particle.split import Split
from cardiozoo.inference.speed.compiling import ONCE, compiled
from cardiozoo.inference.speed.lanes import each_particle


@dataclass(frozen=True)
class _Plan:
    split: Split
    paths: int
    is_random: bool
    beta: float | None

    def shift(self, stream: Stream, size: int) -> Array:
        shape = size, self.paths
        return stream.normal(shape) if self.is_random else jnp.zeros(shape)


def complete(
    key: Array,
    reading: Reading,
    split: Split,
    trace: Trace,
    is_random: bool,
    beta: float | None = None,
) -> Paths:
    """The linear part is drawn if `is_random`, and otherwise takes its most probable path."""
    plan = _Plan(split, trace.indices.shape[1], is_random, beta)
    declaration, length = reading.declaration, reading.length
    chunk, xs = chunk_for(declaration, plan.paths), (reading.xs, trace.sites)
    carry, shift, loading = _start_filter(plan, declaration, trace.first, key)
    noise, adjoint = np.zeros((length, 0, plan.paths)), np.zeros((split.states.size, plan.paths))
    if split.has_linear_part:
        last = jax.device_put(adjoint)
        _, noise, adjoint = run_forward_backward(
            _Filter(plan), _Smooth(plan), lambda _: last, declaration, carry, xs, length, chunk
        )
    carry, first = _start_replay(plan, declaration, trace.first, shift, loading, adjoint, key)
    _, paths = run_forward(_Replay(plan), declaration, carry, (*xs, noise), length, chunk)
    paths = paths._replace(first={name: np.asarray(v)[None] for name, v in first.items()})
    return jax.tree.map(lambda array: np.moveaxis(array, -1, 1), paths)


@partial(compiled, options=ONCE, static_argnums=0)
def _start_filter(plan: _Plan, declaration: Declaration, first: Values, key: Array) -> Any:
    def one(sites: Values, shift: Array) -> tuple[Particle, Array]:
        adaptive = plan.beta is not None
        (state, belief), loading = begin(plan.split, declaration, Sampled({}, sites), adaptive)
        belief = belief and belief._replace(mean=belief.mean + loading @ shift)
        return Particle(state, belief), loading

    stream = Stream.of(key)
    shift = plan.shift(stream, plan.split.first_noise.size)
    particles, loading = each_particle(one, plan.paths)(first, shift)
    return (particles, stream.position), shift, loading


@dataclass(frozen=True)
class _Filter:
    plan: _Plan

    def __call__(self, declaration: Declaration, carry: Any, inputs: Any) -> tuple[Any, Any]:
        plan, (particles, position), (x, sites) = self.plan, carry, inputs

        def one(particle: Particle, sites: Values, shift: Array) -> Any:
            moved = move(plan.split, declaration, particle, x, Sampled({}, sites), plan.beta, shift)
            return moved.particle, moved.correction

        shift = plan.shift(stream := Stream(position), plan.split.noise.size)
        after, correction = each_particle(one, plan.paths)(particles, sites, shift)
        return (after, stream.position), ((), (particles.state, correction, shift))


@dataclass(frozen=True)
class _Smooth:
    plan: _Plan

    def __call__(self, declaration: Declaration, adjoint: Array, taped: Any) -> Any:
        split, (_, tape, (x, sites)) = self.plan.split, taped

        def one(later: Array, sites: Values, state: Values, correction: Any, shift: Array) -> Any:
            rows = linear_rows(split, declaration, state, x, sites)
            _, pull = jax.vjp(lambda *at: rows(*at)[:2], jnp.zeros_like(later), shift)
            surprise = correction.white + correction.gain @ later
            earlier, on_noise = pull((later, -surprise @ correction.whitener))
            return earlier, shift + on_noise

        return each_particle(one, self.plan.paths)(adjoint, sites, *tape)


@partial(compiled, options=ONCE, static_argnums=0)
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
        rule = FromNoise(plan.split.first_noise.unpack(noise), Sampled({}, sites))
        return declaration.start(rule), rule.values

    noise = shift + (loading * adjoint[:, None]).sum(0)
    position = Stream.of(jax.random.fold_in(key, 1)).position
    states, sites = each_particle(one, plan.paths)(first, noise)
    return (states, position), sites


@dataclass(frozen=True)
class _Replay:
    plan: _Plan

    def __call__(self, declaration: Declaration, carry: Any, inputs: Any) -> tuple[Any, Paths]:
        plan, (states, position), (x, sites, noise) = self.plan, carry, inputs

        def one(state: Values, sites: Values, noise: Array, randomness: Values) -> Any:
            rule = (Sampled if plan.is_random else Typical)(randomness, sites)
            built = FromNoise(plan.split.noise.unpack(noise), rule)
            new, reports = declaration.step(state, x, built)
            return new, Paths(new | reports, state, built.values, {})

        randomness = (stream := Stream(position)).for_sites(plan.split.sampled, plan.paths)
        states, paths = each_particle(one, plan.paths)(states, sites, noise, randomness)
        return (states, stream.position), paths
