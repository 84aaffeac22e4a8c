"""Importance weights: how far to trust them, and equally weighted draws from them."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from cardiozoo.inference.errors import InferenceError

HIGHEST_K = 0.7  # Vehtari et al. (2024): beyond it, no practical number of draws is enough
_LEAST_SHARE, _NEARLY_EQUAL = 0.1, 0.9
_SHORTEST_TAIL = 5


class Quality(NamedTuple):
    pareto_k: float  # the weights have 1/k finite moments; −∞ if they are equal
    share: float  # the effective sample size over the number of draws
    log_mean: float
    log_mean_se: float

    @property
    def is_good(self) -> bool:
        """The shape of the tail is beside the point where even the largest weight is ordinary."""
        is_light = self.pareto_k <= HIGHEST_K or self.share > _NEARLY_EQUAL
        return is_light and self.share >= _LEAST_SHARE


def quality(log_weights: np.ndarray) -> Quality:
    log_weights = without_nan(np.ravel(log_weights))
    if not np.isfinite(log_weights).any():
        return Quality(np.inf, 0.0, -np.inf, np.inf)
    count, size = len(log_weights), effective_size(log_weights)
    error = np.sqrt(max(1 / size - 1 / count, 0.0))
    log_mean = logsumexp(log_weights) - np.log(count)
    return Quality(pareto_k(log_weights), size / count, float(log_mean), float(error))


def without_nan(log_weights: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(log_weights), log_weights, -np.inf)


def effective_size(log_weights: np.ndarray) -> float:
    return float(1 / (softmax(log_weights) ** 2).sum()) if np.isfinite(log_weights).any() else 0.0


def pareto_k(log_weights: np.ndarray) -> float:
    """The shape of the largest weights (Zhang & Stephens 2009), with a weak prior at one half."""
    weights = np.sort(np.exp(log_weights - log_weights.max()))
    count = int(min(len(weights) / 5, 3 * np.sqrt(len(weights))))
    if weights[0] > 1 - 1e-6:
        return -np.inf
    if count < _SHORTEST_TAIL:
        return np.inf
    tail = weights[-count:] - weights[-count - 1]
    if (quartile := tail[int(count / 4 + 0.5) - 1]) <= 1e-200:
        return -np.inf if weights[-count - 1] > 0.5 else np.inf
    points = 30 + int(np.sqrt(count))
    rates = 1 / tail[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * tail).mean(1)
    rate = softmax(count * (np.log(-rates / shapes) - shapes - 1)) @ rates
    return float((count * np.log1p(-rate * tail).mean() + 5) / (count + 10))


def resampled(rng: np.random.Generator, log_weights: np.ndarray, count: int = 0) -> np.ndarray:
    """Systematic, so in order: copies lie side by side, where a chain's ESS will notice them."""
    edges = softmax(without_nan(log_weights)).cumsum()
    count = count or len(edges)
    points = (np.arange(count) + rng.random()) / count * edges[-1]
    return np.searchsorted(edges, points, side="right")


def equally_weighted(
    rng: np.random.Generator, by_chain: np.ndarray, found: Quality, count: int = 0
) -> np.ndarray:
    """Flat places of the draws to keep. Poor weights would copy a few draws over and over, so of
    those only the zeros count."""
    is_alive = np.isfinite(by_chain)
    if not is_alive.any(1).all():
        raise InferenceError(
            "Every drawn path of a chain has weight zero. Look for an observation that the model "
            "rules out, or use more particles."
        )
    used = by_chain if found.is_good else np.where(is_alive, 0.0, -np.inf)
    return np.concatenate([i * len(own) + resampled(rng, own, count) for i, own in enumerate(used)])


def largest_share(log_weights: np.ndarray, gains: np.ndarray, least_size: float) -> float:
    """How much of the `gains` the log weights can take on, and keep this effective size."""
    if effective_size(log_weights + gains) >= least_size:
        return 1.0
    low, high = -700.0, 0.0  # in logs, as a vague prior's first step is tiny
    for _ in range(24):
        middle = (low + high) / 2
        is_kept = effective_size(log_weights + np.exp(middle) * gains) >= least_size
        low, high = (middle, high) if is_kept else (low, middle)
    return float(np.exp(low))
