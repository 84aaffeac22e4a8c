"""Which particle filter suits a model, and how many particles it needs to weigh parameters."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from cardiozoo.inference.declaration.declaration import Reading
from cardiozoo.inference.many import seeds
from cardiozoo.inference.method import serves
from cardiozoo.inference.particle.filters import MarginalizedParticleFilter, ParticleFilter
from cardiozoo.inference.particle.limits import PILOT_RUNS, affordable, enough_particles
from cardiozoo.inference.particle.split import Split
from cardiozoo.inference.posterior.problem import Problem
from cardiozoo.inference.posterior.target import Target
from cardiozoo.inference.variable_rate.filter import VariableRateParticleFilter

FIRST_COUNT = 64
USABLE_NOISE = 3.0  # the variance of a log likelihood, beyond which chains stick


class Filters(NamedTuple):
    """Targets by their number of particles."""

    target: Callable[[int], Target]
    most: int

    def tuned(
        self, rng: np.random.Generator, point: np.ndarray, goal: float, count: int = FIRST_COUNT
    ) -> tuple[Target, float]:
        """With the variance of its log likelihood at `point`."""
        count, variance = enough_particles(
            lambda count: self.estimates(rng, point, count), count, self.most, goal
        )
        return self.target(count), variance

    def estimates(self, rng: np.random.Generator, point: np.ndarray, count: int) -> np.ndarray:
        return self.target(count).weigh(np.tile(point, (PILOT_RUNS, 1)), seeds(rng, PILOT_RUNS))[1]


def particle_filters(problem: Problem) -> Filters:
    """It raises if no particle filter serves the model."""

    def choose(reading: Reading) -> tuple[Any, int]:
        job = ParticleFilter(problem.model)._job(reading)
        unit = job.unit._replace(length=reading.length * job.size)
        split = Split.where_it_pays(unit.declaration)
        has_choices = any(s.categories and not s.shape for s in unit.declaration.noise_sites)
        kind: Any = (
            MarginalizedParticleFilter if has_choices or split.has_linear_part else ParticleFilter
        )
        if serves(VariableRateParticleFilter, reading):
            kind = VariableRateParticleFilter
        return kind, affordable(unit, split.linear.states.size)

    kind, most = problem.ask(choose)
    options = {"pit": False} if issubclass(kind, ParticleFilter) else {}
    return Filters(
        cache(lambda n: Target(problem, kind(problem.model, num_particles=n, **options))), most
    )
