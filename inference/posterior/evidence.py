"""The evidence with the parameters integrated out, by importance sampling about their draws."""

import numpy as np

from cardiozoo.inference.errors import UnsupportedModelError
from cardiozoo.inference.many import seeds
from cardiozoo.inference.parameters.marginal import best_likelihood
from cardiozoo.inference.posterior.importance import MOST_PARAMETERS, refitted, weighed
from cardiozoo.inference.posterior.particles import USABLE_NOISE, particle_filters
from cardiozoo.inference.posterior.problem import Problem
from cardiozoo.inference.posterior.target import Target
from cardiozoo.inference.weights import Quality, quality

_POINTS, _LARGEST_ERROR = 600, 0.3


def exact_target(problem: Problem) -> Target | None:
    """If a Gaussian filter is exact with no further parameters."""
    try:
        found = best_likelihood(problem.model, None, problem.fold, with_series=False)
    except UnsupportedModelError:
        return None
    is_exact = found.fold is problem.fold and not found.approximation
    return Target(problem, found.method) if is_exact else None


def evidence_from_draws(
    rng: np.random.Generator, problem: Problem, points: np.ndarray
) -> dict[str, float]:
    """A likelihood estimated without bias will do (Tran, Scharth, Pitt & Kohn 2013)."""
    points = points.reshape(points.shape[0] * points.shape[1], -1)
    if problem.space.size > MOST_PARAMETERS:
        return {}
    if (target := exact_target(problem)) is None:
        target, variance = particle_filters(problem).tuned(rng, np.median(points, 0), 1.0, 256)
        if variance > USABLE_NOISE:
            return {}
    if not target.size:
        return as_evidence(quality(target.weigh(np.zeros((_POINTS, 0)), seeds(rng, _POINTS))[1]))
    proposal = refitted(rng, points, np.zeros(len(points)))
    return as_evidence(quality(weighed(rng, target, proposal, _POINTS).log_weights))


def as_evidence(weights: Quality) -> dict[str, float]:
    """Nothing, if a few weights carry the estimate."""
    if weights.log_mean_se > _LARGEST_ERROR:
        return {}
    return {"log_evidence": weights.log_mean, "log_evidence_se": weights.log_mean_se}
