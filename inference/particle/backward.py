"""Runs a filter, then walks back through its particles to pick the sampled sites of each path."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cardiozoo.inference.declaration.declaration import Declaration, Reading, Values
from cardiozoo.inference.loop import CHUNK, run_forward_backward
from cardiozoo.inference.particle.limits import check_pairs, numbers_per_particle
from cardiozoo.inference.particle.loop import ParticleKernel
from cardiozoo.inference.particle.motion import alive
from cardiozoo.inference.particle.randomness import RandomWords, Sampled
from cardiozoo.inference.particle.resampling import inverse_cdf, normalized
from cardiozoo.inference.particle.split import Split
from cardiozoo.inference.speed.compiling import ONCE, compiled
from cardiozoo.inference.speed.lanes import each_particle, particles_first, take

Walk = Literal["density", "ancestry", "best"]
_CHUNK_NUMBERS = 2**21


class Trace(NamedTuple):
    """Paths lie along the last axis of every array."""

    first: Values  # the sampled sites before the scan
    sites: Values  # those of the step, over time
    indices: np.ndarray  # (time, paths): the particle that each path runs through


def has_density(declaration: Declaration, split: Split) -> bool:
    """Whether a particle can follow from any earlier one: each state is a site's own value."""
    return not split.has_linear_part and all(v.site for v in declaration.states)


def chunk_for(declaration: Declaration, count: int) -> int:
    """Steps in a chunk, if each step records `count` copies of the states and sites."""
    numbers = count * numbers_per_particle(declaration)
    return int(np.clip(_CHUNK_NUMBERS // numbers, 16, CHUNK))


def trace(
    kernel: ParticleKernel,
    key: Array,
    reading: Reading,
    walk: Walk,
    paths: int,
    block: int = 1,
    start: Any = None,
) -> tuple[Any, Trace]:
    """The filter's records and `paths` paths. A step of `reading` may stand for a `block`."""
    tracer, declaration = _Tracer(kernel, walk, paths), reading.declaration
    if walk == "density":
        check_pairs(kernel.count, paths, reading.length, "num_draws")
    if walk == "best":
        check_pairs(kernel.count, kernel.count, reading.length, "num_particles")
    cloud, first = start or first_cloud(kernel, declaration, key)
    records, (sites, indices), (roots, _) = run_forward_backward(
        tracer,
        _Back(tracer),
        tracer.turn,
        declaration,
        cloud,
        reading.xs,
        reading.length,
        chunk_for(declaration, kernel.count * block),
    )
    first = {name: np.asarray(values)[..., np.asarray(roots)] for name, values in first.items()}
    return records, Trace(first, sites, indices)


def distinct(indices: np.ndarray) -> np.ndarray:
    return 1 + np.count_nonzero(np.diff(np.sort(indices)), axis=-1)


@dataclass(frozen=True)
class _Tracer:
    kernel: ParticleKernel
    walk: Walk
    paths: int

    def __call__(self, declaration: Declaration, cloud: Any, x: Any) -> tuple[Any, Any]:
        after, record, (ancestors, sites) = self.kernel.advance(declaration, cloud, x)
        before = (cloud.particles.state, cloud.log_weights) if self.walk == "density" else ancestors
        return after, (record, (sites, before))

    def turn(self, last: Any) -> tuple[Array, Array]:
        """Where the paths end. NumPy does it, which saves a compilation."""
        log_weights = np.asarray(last.log_weights)
        ends = np.array([log_weights.argmax()])
        if self.walk != "best":
            edges = np.exp(log_weights).cumsum()
            points = np.random.default_rng(int(last.position)).random(self.paths)
            ends = np.searchsorted(edges[:-1], points * edges[-1], side="right")
        return jax.device_put(ends.astype(np.int32)), last.position


@dataclass(frozen=True)
class _Back:
    tracer: _Tracer

    def __call__(self, declaration: Declaration, carry: Any, taped: Any) -> tuple[Any, Any]:
        (indices, position), (_, (sites, before), x) = carry, taped
        chosen, words = take(sites, indices), RandomWords(position)

        def predecessor(sites: Values, uniform: Array) -> Array:
            """Godsill, Doucet & West (2004). The observation may rest on the old state too."""

            def log_weight(state: Values, so_far: Array) -> Array:
                declaration.step(state, x, rule := Sampled({}, sites))
                return alive(so_far + rule.notes().log_prior + rule.log_likelihood)

            log_weights = each_particle(log_weight, self.tracer.kernel.count)(*before)
            return inverse_cdf(normalized(log_weights), uniform).astype(jnp.int32)

        if self.tracer.walk == "density":
            batch = min(len(indices), 1 + _CHUNK_NUMBERS // self.tracer.kernel.count)
            each_path = particles_first(chosen), words.uniform(indices.shape)
            earlier = lax.map(lambda path: predecessor(*path), each_path, batch_size=batch)
        else:
            earlier = take(before, indices)
        return (earlier, words.position), (chosen, indices)


@partial(compiled, options=ONCE, static=("kernel",))
def first_cloud(kernel: ParticleKernel, declaration: Declaration, key: Array) -> Any:
    return kernel.first(declaration, key)
