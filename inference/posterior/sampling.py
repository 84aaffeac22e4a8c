"""Draws of the parameters from one target, by the sampler that suits it, with a second try."""

from typing import NamedTuple

import numpy as np

from cardiozoo.inference.many import seeds
from cardiozoo.inference.posterior.convergence import Convergence, convergence
from cardiozoo.inference.posterior.independence import (
    MOST_PARAMETERS,
    Chains,
    adapt,
    refitted,
    run_chains,
)
from cardiozoo.inference.posterior.mixture import Mixture
from cardiozoo.inference.posterior.nuts import Nuts
from cardiozoo.inference.posterior.problem import Target
from cardiozoo.inference.posterior.progress import Display
from cardiozoo.inference.weights import HIGHEST_K

_LEAST_SHARE = 0.15  # of independent proposals that count; below it, gradients pay
_MOST_THINNING = 8
_DIVERGENT_SHARE, _COVERING_SHARE = 0.01, 0.3


class Sampled(NamedTuple):
    chains: Chains
    sampler: str
    convergence: Convergence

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

    def smooth(self, target: Target) -> Sampled:
        """For a likelihood with no noise."""
        if not target.size:
            return self._no_parameters(target)
        tries, has_gradient = [], target.problem.space.is_smooth
        if target.size <= MOST_PARAMETERS or not has_gradient:
            proposal, share = self.fit_proposal(target)
            if share >= _LEAST_SHARE or not has_gradient:
                tries.append(self.independent(target, proposal, share))
        if has_gradient and not (tries and tries[0].is_good):
            tries.append(self._nuts(target))
        return max(tries, key=lambda own: (own.is_good, own.convergence.ess))

    def fit_proposal(self, target: Target, start: Mixture | None = None) -> tuple[Mixture, float]:
        with self.display.stage(f"Finding the parameters with {type(target.method).__name__}"):
            target.value  # noqa: B018 (compiles beside the next line)
            return adapt(self.rng, target, start or Mixture.around(*target.problem.outline))

    def independent(self, target: Target, proposal: Mixture, share: float) -> Sampled:
        for thinner in (1, 2):
            thin = int(np.clip(thinner * np.ceil(0.8 / max(share, 1e-3)), 1, _MOST_THINNING))
            with self.display.stage("Sampling the parameters"):
                chains, tried = run_chains(self.rng, target, proposal, self.shape, thin)
            found = _judged(target, chains, "independence Metropolis–Hastings")
            if found.is_good or self.shape[1] < 50:
                break
            proposal = refitted(self.rng, tried.points, tried.log_weights)
        return found

    def _nuts(self, target: Target) -> Sampled:
        with self.display.stage(f"Climbing to the mode with {type(target.method).__name__}"):
            nuts = Nuts(self.rng, target, self.shape[0])
        for acceptance, stretch in ((0.8, 1), (0.95, 3)):
            with self.display.stage("Warming up NUTS"):
                nuts.warm_up(acceptance, stretch)
            with self.display.stage("Sampling the parameters"):
                found = _judged(target, nuts.sample(self.shape[1]), "NUTS")
            if found.is_good or self.shape[1] < 50:
                break
        return found

    def _no_parameters(self, target: Target) -> Sampled:
        points, own = np.zeros((*self.shape, 0)), seeds(self.rng, *self.shape)
        return _judged(target, Chains(points, np.zeros(self.shape), own, {}), "")


def _judged(target: Target, chains: Chains, sampler: str) -> Sampled:
    return Sampled(chains, sampler, convergence(target.problem.space.layout.unpack(chains.points)))
