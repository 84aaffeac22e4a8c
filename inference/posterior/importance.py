"""Adaptive importance sampling of a few parameters.

It needs no gradient, takes an unbiased likelihood as well as an exact one, gives the evidence, and
can weigh all its proposals at once.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from cardiozoo.inference.errors import InferenceError
from cardiozoo.inference.loop import report_progress
from cardiozoo.inference.many import seeds
from cardiozoo.inference.posterior.mixture import Mixture, fit_mixture
from cardiozoo.inference.posterior.target import Target
from cardiozoo.inference.weights import Quality, effective_size, largest_share, quality, resampled

MOST_PARAMETERS = 10
_MOST_ROUNDS, _FINAL_ROUNDS = 60, 3
_KEPT_SHARE = 0.4  # of a round's points, as the effective size that tempering may leave
_GOOD_SHARE = 0.65
_BATCH, _FEWEST_PROPOSALS = 512, 100


class Chains(NamedTuple):
    """Each leads with (chain, draw)."""

    points: np.ndarray
    log_likelihood: np.ndarray
    seeds: np.ndarray  # that gave each likelihood
    stats: dict[str, np.ndarray]
    weights: Quality | None = None  # of all the proposals; their mean is the evidence


class Weighed(NamedTuple):
    points: np.ndarray
    seeds: np.ndarray
    log_likelihood: np.ndarray
    log_density: np.ndarray
    log_weights: np.ndarray


def weighed(rng: np.random.Generator, target: Target, proposal: Mixture, count: int) -> Weighed:
    points, own, parts = proposal.draw(rng, count), seeds(rng, count), []
    for start in range(0, count, _BATCH):
        parts.append(target.weigh(points[start : start + _BATCH], own[start : start + _BATCH]))
        if count > _BATCH:
            report_progress(min(start + _BATCH, count) / count)
    log_prior, log_likelihood = np.concatenate(parts, axis=1)
    density = log_prior + log_likelihood
    return Weighed(points, own, log_likelihood, density, density - proposal.log_density(points))


def adapt(rng: np.random.Generator, target: Target, start: Mixture) -> tuple[Mixture, float]:
    """A proposal, and the effective share of its draws, by tempering from `start` to the target.

    Every round's points serve all later rounds (Cornuet, Marin, Mira & Robert 2012).
    """
    count, power, finals = 96 + 48 * target.size, 0.0, 0
    proposals, points, densities = [start], np.zeros((0, target.size)), np.zeros(0)
    for _ in range(_MOST_ROUNDS):
        new = weighed(rng, target, proposals[-1], count)
        points, densities = np.vstack([points, new.points]), np.append(densities, new.log_density)
        if not np.isfinite(densities).any():
            raise InferenceError(
                f"{type(target.method).__name__} finds no likelihood at {count} points across the "
                "prior. Look for an observation that the model rules out or a NaN among the "
                "inputs, and check that the priors suit the data's units."
            )
        target.settle(points[densities.argmax()])
        offered = [own.log_density(points) for own in proposals]
        is_alive, pooled = np.isfinite(densities), logsumexp(offered, axis=0)
        base = np.where(is_alive, offered[0] - pooled, -np.inf)
        gain = np.where(is_alive, densities - offered[0], 0.0)
        finals, share = finals + (power == 1), effective_size(new.log_weights) / count
        least = _KEPT_SHARE * min(count, is_alive.sum())
        power += largest_share(base + power * gain, (1 - power) * gain, least) * (1 - power)
        power = 1.0 if power > 1 - 1e-12 else power
        last_spread = np.linalg.norm(proposals[-1].factors[-1], axis=1)
        proposals.append(fit_mixture(rng, points, _clipped(base + power * gain), last_spread))
        report_progress(power**0.25 * (finals + 3) / (_FINAL_ROUNDS + 3))
        if finals >= _FINAL_ROUNDS or (finals and share > _GOOD_SHARE):
            break
    return proposals[-1], share


def refitted(rng: np.random.Generator, points: np.ndarray, log_weights: np.ndarray) -> Mixture:
    return fit_mixture(rng, points, _clipped(log_weights), points.std(0) + 1e-9)


def resample(
    rng: np.random.Generator,
    target: Target,
    proposal: Mixture,
    shape: tuple[int, int],
    spare: float,
) -> tuple[Chains, Weighed]:
    """Each chain picks its draws from `spare` times as many proposals of its own."""
    chains, length = shape[0], max(int(shape[1] * spare), _FEWEST_PROPOSALS)
    found = weighed(rng, target, proposal, chains * length)
    by_chain = found.log_weights.reshape(chains, length)
    if not np.isfinite(by_chain).any(1).all():
        raise InferenceError(f"{type(target.method).__name__} finds no likelihood at any proposal.")
    kept = np.array([i * length + resampled(rng, own, shape[1]) for i, own in enumerate(by_chain)])
    own = found.points[kept], found.log_likelihood[kept], found.seeds[kept]
    return Chains(*own, {"lp": found.log_density[kept]}, quality(found.log_weights)), found


def _clipped(log_weights: np.ndarray) -> np.ndarray:
    """So that a lucky few do not decide the fit (Koblents & Míguez 2015)."""
    finite = np.sort(log_weights[np.isfinite(log_weights)])
    return np.minimum(log_weights, finite[-min(len(finite), 5)])
