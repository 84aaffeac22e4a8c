"""A mixture of Student's t distributions, fitted to weighted points, to propose parameters from."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp, softmax

from cardiozoo.inference.weights import effective_size

_FREEDOM, _MOST_PARTS, _SWEEPS = 10.0, 4, 12
# One wide and heavy-tailed part keeps the importance weights bounded (Hesterberg 1995).
_GUARD_SHARE, _GUARD_FREEDOM, _GUARD_WIDTH = 0.1, 3.0, 1.5
_POINTS_A_NUMBER = 12  # effective points for each number that a part has to learn


class Mixture(NamedTuple):
    shares: np.ndarray
    centres: np.ndarray
    factors: np.ndarray  # lower triangular, of each part's scale matrix
    freedoms: np.ndarray

    @classmethod
    def around(cls, centre: np.ndarray, spread: np.ndarray) -> "Mixture":
        return cls(np.ones(1), centre[None], np.diag(spread)[None], np.array([_GUARD_FREEDOM + 1]))

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        parts = rng.choice(len(self.shares), count, p=self.shares)
        stretch = np.sqrt(self.freedoms[parts] / rng.chisquare(self.freedoms[parts]))
        noise = rng.normal(size=(count, self.centres.shape[1])) * stretch[:, None]
        return self.centres[parts] + np.einsum("nij,nj->ni", self.factors[parts], noise)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return logsumexp(self._by_part(points), axis=0)

    def _by_part(self, points: np.ndarray) -> np.ndarray:
        size, freedom = points.shape[1], self.freedoms[:, None]
        white = (points - self.centres[:, None]) @ np.linalg.inv(self.factors).swapaxes(1, 2)
        volume = np.log(np.diagonal(self.factors, 0, 1, 2)).sum(1)
        constant = gammaln((freedom + size) / 2) - gammaln(freedom / 2)
        constant += (np.log(self.shares) - volume)[:, None] - size / 2 * np.log(np.pi * freedom)
        return constant - (freedom + size) / 2 * np.log1p((white**2).sum(2) / freedom)


def fit_mixture(
    rng: np.random.Generator, points: np.ndarray, log_weights: np.ndarray, spread: np.ndarray
) -> Mixture:
    """By expectation–maximization. `spread` keeps a part open if too few points bear weight."""
    is_used = log_weights > log_weights.max() - 20
    points, log_weights = points[is_used], log_weights[is_used]
    weights, size, count = softmax(log_weights), points.shape[1], effective_size(log_weights)
    centre = weights @ points
    overall = (weights * (points - centre).T) @ (points - centre)
    overall += np.diag(overall.diagonal() / count + spread**2 * (1e-24 + 0.1 * (count < 2)))
    parts = int(np.clip(count / (_POINTS_A_NUMBER * (size + 3) * size / 2), 1, _MOST_PARTS))
    root, freedoms = np.linalg.cholesky(overall), np.full(parts, _FREEDOM)
    starts = _spread_out(rng, points, np.linalg.solve(root, points.T).T, weights, parts)
    found = Mixture(
        np.full(parts, 1 / parts), starts, np.tile(root / parts, (parts, 1, 1)), freedoms
    )
    for _ in range(_SWEEPS if parts > 1 else 1):
        owned = softmax(found._by_part(points), axis=0) * weights + 1e-300
        shares = owned.sum(1)
        centres = owned @ points / shares[:, None]
        offsets = points - centres[:, None]
        scatter = (owned[:, None] * offsets.swapaxes(1, 2)) @ offsets
        pooled = scatter.sum(0) + 1e-3 * overall  # worth a few points to each part
        prior = (size + 1) / count
        covariances = (scatter + prior * pooled) / (shares + prior)[:, None, None]
        found = Mixture(shares / shares.sum(), centres, np.linalg.cholesky(covariances), freedoms)
    return Mixture(
        np.append((1 - _GUARD_SHARE) * found.shares, _GUARD_SHARE),
        np.vstack([found.centres, centre]),
        np.concatenate([found.factors, _GUARD_WIDTH * root[None]]),
        np.append(freedoms, _GUARD_FREEDOM),
    )


def _spread_out(
    rng: np.random.Generator, points: np.ndarray, white: np.ndarray, weights: np.ndarray, count: int
) -> np.ndarray:
    """As k-means++ begins."""
    chosen, distances = [], np.ones(len(points))
    for turn in range(count):
        chances = weights * distances + 1e-300
        chosen.append(place := rng.choice(len(points), p=chances / chances.sum()))
        own = ((white - white[place]) ** 2).sum(1)
        distances = np.minimum(distances, own) if turn else own
    return points[chosen]
