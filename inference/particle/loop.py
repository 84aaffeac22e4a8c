"""The one particle loop, as a Feynman–Kac model (Chopin & Papaspiliopoulos 2020, ch. 10).

Each step selects ancestors, moves them by a proposal, and weighs them by a potential. A method is a
`Scheme`, which overrides some of the three.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cardiozoo.inference.declaration.declaration import Declaration, Values
from cardiozoo.inference.declaration.graph import PLAIN_CALLS, Graph
from cardiozoo.inference.particle.motion import Move, Particle, alive, begin, informed_move, move
from cardiozoo.inference.particle.predictive import predictive_ranks
from cardiozoo.inference.particle.randomness import RandomWords, Sampled
from cardiozoo.inference.particle.split import Split
from cardiozoo.inference.particle.summary import Weighed, cloud_of, estimate
from cardiozoo.inference.speed.lanes import each_particle


class Cloud(NamedTuple):
    """The particles lie along the last axis of every array."""

    particles: Particle
    log_weights: Array  # normalized
    position: Array  # of the random words
    memory: Any = None  # what a scheme keeps for its next selection


class Selection(NamedTuple):
    particles: Particle
    log_weights: Array  # their total is one in expectation
    ancestors: Array
    candidates: Any = None  # where each is to go, if selecting has settled that too


class Lineage(NamedTuple):
    """What a backward pass needs to know of a step."""

    ancestors: Array
    sites: Values


class Step(NamedTuple):
    """What a scheme works with."""

    split: Split
    declaration: Declaration
    x: Any
    words: RandomWords
    size: int  # of the cloud
    guide: Any = None  # what a scheme is told of this step beforehand

    def each(self, function: Callable[..., Any], *args: Any) -> Any:
        return each_particle(function, self.size)(*args)

    def cloud(self, particles: Particle, log_potentials: Any = 0.0) -> Cloud:
        log_weights = jnp.full(self.size, -np.log(self.size)) + log_potentials
        return Cloud(particles, log_weights, self.words.position)

    def randomness(self) -> Values:
        integrated_out = dict(self.split.linear.noise.shapes)
        return self.words.for_sites(self.split.sampled, self.size, integrated_out)


class Scheme:
    """A frozen dataclass, so that equal schemes share compiled code."""

    has_evidence: ClassVar[bool] = True
    seeks_best: ClassVar[bool] = False  # its weights score paths, and the best has log weight zero

    def begin(self, step: Step) -> tuple[Cloud, Values]:
        """The first cloud, and the values of its sites."""

        def one(randomness: Values) -> Any:
            particle, _, notes = begin(step.split, step.declaration, Sampled(randomness))
            return particle, notes.values, notes.log_prior

        randomness = step.words.for_sites(step.split.first_sampled, step.size)
        particles, sites, log_priors = step.each(one, randomness)
        return self.first(step.cloud(particles), log_priors), sites

    def first(self, cloud: Cloud, log_priors: Array) -> Cloud:
        """From equally weighted draws from the prior."""
        return cloud

    def select(self, step: Step, cloud: Cloud) -> Selection:
        raise NotImplementedError

    def propose(self, step: Step, selection: Selection) -> tuple[Move, Any]:
        """The moves and the next memory. Enumerated discrete sites see the data."""

        def one(particle: Particle, randomness: Values, uniform: Array) -> Move:
            where = step.split, step.declaration, particle, step.x
            if not step.split.enumerates:
                return move(*where, Sampled(randomness))
            return informed_move(*where, lambda choice: Sampled(randomness, choice), uniform)

        draws = step.randomness(), step.words.uniform((step.size,))
        alike = _covariance if _begins_alike(step) else None
        return each_particle(one, step.size, alike)(selection.particles, *draws), None

    def log_potential(self, moves: Move) -> Array:
        return alive(moves.log_likelihood)

    def stats(self, memory: Any) -> Values:
        """The scheme's own, of the step that left this memory."""
        return {}


def _covariance(particle_first: Any) -> Any:
    return particle_first[0].belief.covariance


def _begins_alike(step: Step) -> bool:
    """Whether no draw bears on the first covariance. Then one Riccati recursion may serve all the
    particles (Schön, Gustafsson & Nordlund 2005)."""
    if not step.split.linear.states.size:
        return False
    drawn = RandomWords(step.words.position).for_sites
    shapes = jax.eval_shape(lambda: drawn(step.split.first_sampled, 1))
    graph, found = Graph.of(
        lambda own: begin(step.split, step.declaration, Sampled(own)),
        jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[:-1], a.dtype), shapes),
        inline=PLAIN_CALLS,
    )
    return not graph.inputs_behind(_covariance(found))


@dataclass(frozen=True)
class ParticleKernel:
    split: Split
    scheme: Scheme
    count: int
    keep_particles: bool = False
    with_pit: bool = False

    def start(self, declaration: Declaration, key: Array) -> Cloud:
        return self.first(declaration, key)[0]

    def __call__(self, declaration: Declaration, cloud: Cloud, x: Any) -> tuple[Cloud, Weighed]:
        return self.advance(declaration, cloud, x)[:2]

    def first(
        self, declaration: Declaration, key: Array, guide: Any = None
    ) -> tuple[Cloud, Values]:
        words = RandomWords.of(key)
        return self.scheme.begin(Step(self.split, declaration, None, words, self.count, guide))

    def advance(
        self, declaration: Declaration, cloud: Cloud, x: Any, guide: Any = None
    ) -> tuple[Cloud, Weighed, Lineage]:
        scheme = self.scheme
        step = Step(self.split, declaration, x, RandomWords(cloud.position), self.count, guide)
        selection = scheme.select(step, cloud)
        moves, memory = scheme.propose(step, selection)
        log_weights = selection.log_weights + scheme.log_potential(moves)

        weights = jnp.exp(log_weights - (top := log_weights.max()))
        log_total, weights = top + jnp.log(weights.sum()), weights / weights.sum()
        stats = {"ess": 1 / (weights**2).sum()} | scheme.stats(memory)
        if self.with_pit:
            ranks = predictive_ranks(self.split, declaration, cloud, x)
            stats |= {f"{name}_innovation": own for name, own in ranks.items()}
        best = log_weights.argmax() if scheme.seeks_best else None
        record = Weighed(
            estimate(declaration, moves, weights, best),
            stats | ({"log_density_increment": top} if scheme.seeks_best else {}),
            cloud_of(moves, log_weights - log_total) if self.keep_particles else {},
            log_total if scheme.has_evidence else None,
        )
        log_weights -= top if scheme.seeks_best else log_total
        cloud = Cloud(moves.particle, log_weights, step.words.position, memory)
        return cloud, record, Lineage(selection.ancestors, moves.sites)
