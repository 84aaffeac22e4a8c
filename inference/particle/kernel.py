"""The particle loop: select, move, weigh. A `Scheme` says how to select and weigh."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cardiozoo.inference.declaration.declaration import Declaration, Values
from cardiozoo.inference.particle.motion import Move, Particle, begin, move
from cardiozoo.inference.particle.randomness import Sampled, Stream, Typical
from cardiozoo.inference.particle.split import Split
from cardiozoo.inference.particle.summary import EvidenceRecord, Record, cloud_of, estimate
from cardiozoo.inference.speed.lanes import each_particle

_MOST_CHOICES = 16  # joint values of the discrete sites that a particle tries one by one


class Cloud(NamedTuple):
    particles: Particle
    log_weights: Array  # normalized
    position: Array  # of the random stream


class Selection(NamedTuple):
    particles: Particle
    log_weights: Array  # their total is one in expectation
    ancestors: Array


class Lineage(NamedTuple):
    """What a backward pass needs to know of a step."""

    ancestors: Array
    sites: Values


LookAhead = Callable[[], Array]
"""Each particle's log likelihood of the coming observation, after a typical move."""


class Scheme:
    """A frozen dataclass, so that equal schemes share compiled code."""

    has_evidence: ClassVar[bool] = True

    def select(
        self, declaration: Declaration, cloud: Cloud, stream: Stream, look_ahead: LookAhead
    ) -> Selection:
        raise NotImplementedError

    def weigh(self, log_weights: Array, log_likelihoods: Array) -> Array:
        return log_weights + log_likelihoods


def alive(log_densities: Array) -> Array:
    """A particle that has left the model's domain has weight zero."""
    return jnp.where(jnp.isnan(log_densities), -jnp.inf, log_densities)


def first_particles(
    split: Split, declaration: Declaration, stream: Stream, count: int, adaptive: bool = False
) -> tuple[Particle, Values, Array]:
    """Particles from the prior, their sites' values, and their log densities."""

    def one(randomness: Values) -> tuple[Particle, Values, Array]:
        particle, _ = begin(split, declaration, rule := Sampled(randomness), adaptive)
        return particle, rule.values, rule.log_prior

    return each_particle(one, count)(stream.for_sites(split.first_sampled, count))


@dataclass(frozen=True)
class ParticleKernel:
    split: Split
    scheme: Scheme
    count: int
    keep_particles: bool = False
    enumerates: bool = False  # draw discrete sites given the coming observation

    def start(self, declaration: Declaration, key: Array) -> Cloud:
        return self.first(declaration, key)[0]

    def __call__(self, declaration: Declaration, cloud: Cloud, x: Any) -> tuple[Cloud, Any]:
        return self.advance(declaration, cloud, x)[:2]

    def first(self, declaration: Declaration, key: Array) -> tuple[Cloud, Values]:
        stream = Stream.of(key)
        particles, sites, _ = first_particles(self.split, declaration, stream, self.count)
        log_weights = jnp.full(self.count, -np.log(self.count))
        return Cloud(particles, log_weights, stream.position), sites

    def advance(self, declaration: Declaration, cloud: Cloud, x: Any) -> tuple[Cloud, Any, Lineage]:
        stream = Stream(cloud.position)

        def typical(particle: Particle, randomness: Values) -> Array:
            return move(self.split, declaration, particle, x, Typical(randomness)).log_likelihood

        def look_ahead() -> Array:
            randomness = stream.for_sites(self.split.sampled, self.count)
            return alive(each_particle(typical, self.count)(cloud.particles, randomness))

        def step(particle: Particle, randomness: Values, uniform: Array) -> Move:
            return self._move(declaration, particle, x, randomness, uniform)

        particles, before, ancestors = self.scheme.select(declaration, cloud, stream, look_ahead)
        randomness = stream.for_sites(self.split.sampled, self.count)
        uniforms = stream.uniform((self.count,))
        moves = each_particle(step, self.count)(particles, randomness, uniforms)

        log_weights = self.scheme.weigh(before, alive(moves.log_likelihood))
        weights = jnp.exp(log_weights - (top := log_weights.max()))
        log_total, weights = top + jnp.log(weights.sum()), weights / weights.sum()
        log_weights -= log_total
        fields = (
            estimate(declaration, moves, weights),
            {"ess": 1 / (weights**2).sum()},
            cloud_of(moves, log_weights) if self.keep_particles else {},
        )
        record = EvidenceRecord(*fields, log_total) if self.scheme.has_evidence else Record(*fields)
        cloud = Cloud(moves.particle, log_weights, stream.position)
        return cloud, record, Lineage(ancestors, moves.sites)

    def _move(
        self, declaration: Declaration, particle: Particle, x: Any, randomness: Values, u: Array
    ) -> Move:
        choices = _discrete_choices(self.split) if self.enumerates else {}
        if not choices:
            return move(self.split, declaration, particle, x, Sampled(randomness))

        def log_joint(choice: Values) -> Array:
            rule = Sampled(randomness, choice)
            likelihood = move(self.split, declaration, particle, x, rule).log_likelihood
            return alive(likelihood + sum(rule.log_priors[name] for name in choice))

        # The locally optimal proposal (Doucet, Godsill & Andrieu 2000).
        options = jax.vmap(log_joint)(choices)
        top = jnp.maximum(options.max(), np.finfo(float).min)
        edges = (jnp.exp(options - top) * np.tri(len(options))).sum(1)
        index = (edges[:-1] <= u * edges[-1]).sum()
        is_chosen = jnp.arange(len(options)) == index
        choice = {name: (values * is_chosen).sum() for name, values in choices.items()}
        chosen = move(self.split, declaration, particle, x, Sampled(randomness, choice))
        return chosen._replace(log_likelihood=top + jnp.log(edges[-1]))


def _discrete_choices(split: Split) -> dict[str, Any]:
    """Every joint value of as many scalar discrete sites as `_MOST_CHOICES` allows."""
    ranges, total = {}, 1
    for site in split.sampled:
        is_finite = site.categories and not site.shape and not site.observed
        if is_finite and total * (categories := site.categories or 1) <= _MOST_CHOICES:
            ranges[site.name], total = range(categories), total * categories
    return dict(zip(ranges, np.array(list(product(*ranges.values()))).T, strict=True))
