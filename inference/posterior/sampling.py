"""Draws of the parameters from one target, by the sampler that suits it, with a second try."""

from typing import NamedTuple

import jax
import numpy as np

from cardiozoo.inference.many import seeds
from cardiozoo.inference.posterior.convergence import Convergence, convergence
from cardiozoo.inference.posterior.importance import (
    MOST_PARAMETERS,
    Chains,
    adapt,
    refitted,
    resample,
)
from cardiozoo.inference.posterior.mixture import Mixture
from cardiozoo.inference.posterior.nuts import Nuts
from cardiozoo.inference.posterior.problem import Problem
from cardiozoo.inference.posterior.progress import Display
from cardiozoo.inference.posterior.target import Target
from cardiozoo.inference.weights import HIGHEST_K, Quality

_NEARLY_MIXED = 1.1  # an R-hat below which chains need only run on
_LEAST_SHARE = 0.15  # of independent proposals that count; below it, gradients pay
_SPARE, _MOST_SPARE = 1.1, 5.0  # effective and actual proposals for each draw
_DIVERGENT_SHARE, _COVERING_SHARE = 0.01, 0.3


class Sampled(NamedTuple):
    chains: Chains
    sampler: str
    convergence: Convergence

    def at(self, places: np.ndarray) -> "Sampled":
        """`places` count through all chains, and have the new shape."""
        picked = jax.tree.map(
            lambda own: own.reshape(len(own) * own.shape[1], *own.shape[2:])[places],
            self.chains[:4],
        )
        return self._replace(chains=Chains(*picked)._replace(weights=self.chains.weights))

    @property
    def doubts(self) -> tuple[str, ...]:
        """Beyond what R-hat and the effective size show."""
        weights, diverging = self.chains.weights, self.chains.stats.get("diverging", np.zeros(1))
        if diverging.mean() > _DIVERGENT_SHARE:
            return (
                f"{diverging.sum()} transitions diverged. If one parameter scales others, declare "
                "those as standard noise times the scale.",
            )
        if weights and weights.pareto_k > HIGHEST_K and weights.share < _COVERING_SHARE:
            return (f"The proposals may miss a tail (Pareto k {weights.pareto_k:.2f}).",)
        return ()

    @property
    def is_good(self) -> bool:
        return self.convergence.is_good and not self.doubts


class Sampler(NamedTuple):
    rng: np.random.Generator
    shape: tuple[int, int]  # chains and draws
    display: Display

    def smooth(self, target: Target, fit: tuple[Mixture, float] | None = None) -> Sampled:
        """For a likelihood with no noise."""
        if not target.size:
            return self._no_parameters(target)
        tries, has_gradient = [], target.problem.space.is_smooth
        if suits_importance(target):
            proposal, share = fit or self.fit_proposal(target)
            if share >= _LEAST_SHARE or not has_gradient:
                tries.append(self.by_importance(target, proposal, share))
        if has_gradient and not (tries and tries[0].is_good):
            tries.append(self._nuts(target))
        return max(tries, key=lambda own: (own.is_good, own.convergence.ess))

    def fit_proposal(self, target: Target, start: Mixture | None = None) -> tuple[Mixture, float]:
        with self.display.stage(f"Finding the parameters with {type(target.method).__name__}"):
            target.compile()
            return adapt(self.rng, target, start or Mixture.around(*target.problem.outline))

    def by_importance(self, target: Target, proposal: Mixture, share: float) -> Sampled:
        for effort in (1, 2):
            spare = effort * np.clip(_SPARE / max(share, 1e-3), 1.25, _MOST_SPARE)
            with self.display.stage("Sampling the parameters"):
                chains, tried = resample(self.rng, target, proposal, self.shape, spare)
            found = _judged(target, chains, "importance sampling")
            if found.is_good or self.shape[1] < 50:
                break
            proposal = refitted(self.rng, tried.points, tried.log_weights)
        return found

    def _nuts(self, target: Target) -> Sampled:
        with self.display.stage(f"Climbing to the mode with {type(target.method).__name__}"):
            nuts = Nuts(self.rng, target, self.shape[0])

        def warm_and_sample(acceptance: float, stretch: int) -> Chains:
            with self.display.stage("Warming up NUTS"):
                nuts.warm_up(acceptance, stretch)
            return sample()

        def sample() -> Chains:
            with self.display.stage("Sampling the parameters"):
                return nuts.sample(self.shape[1])

        def judged(chains: Chains) -> Sampled:
            return _judged(target, chains, "HMC" if nuts.is_round else "NUTS")

        first = judged(warm_and_sample(0.8, 1))
        if first.is_good or self.shape[1] < 50:
            return first
        if not first.doubts and first.convergence.r_hat < _NEARLY_MIXED:
            both = jax.tree.map(
                lambda *own: np.concatenate(own, 1)[:, 1::2], first.chains, sample()
            )
            if (longer := judged(both)).is_good:
                return longer
        return judged(warm_and_sample(0.95, 3))

    def _no_parameters(self, target: Target) -> Sampled:
        points, own = np.zeros((*self.shape, 0)), seeds(self.rng, *self.shape)
        return _judged(target, Chains(points, np.zeros(self.shape), own, {}), "")


def suits_importance(target: Target) -> bool:
    return 0 < target.size <= MOST_PARAMETERS or not target.problem.space.is_smooth


def proposed(
    rng: np.random.Generator, problem: Problem, proposal: Mixture, shape: tuple[int, int]
) -> Sampled:
    """Exact draws under the likelihood that would make the proposal the posterior."""
    points = proposal.draw(rng, shape[0] * shape[1])
    with np.errstate(invalid="ignore"):
        implied = proposal.log_density(points) - problem.log_prior(points)
    arrays = points.reshape(*shape, -1), implied.reshape(shape), seeds(rng, *shape)
    chains = Chains(*arrays, {}, Quality(-np.inf, 1.0, 0.0, 0.0))
    return Sampled(chains, "importance sampling", convergence({}))


def _judged(target: Target, chains: Chains, sampler: str) -> Sampled:
    return Sampled(chains, sampler, convergence(target.problem.space.layout.unpack(chains.points)))
