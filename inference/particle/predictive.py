"""Where each datum falls in a particle filter's one-step predictive distribution."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cardiozoo.inference.declaration.declaration import Declaration, Values
from cardiozoo.inference.declaration.sites import Observation, Site, gaussian_form, unwrap
from cardiozoo.inference.linalg import wrap
from cardiozoo.inference.particle.motion import Particle, updated_move
from cardiozoo.inference.particle.randomness import RandomWords, Sampled
from cardiozoo.inference.particle.split import Split
from cardiozoo.inference.speed.lanes import each_particle

_FEWEST, _ONE_IN = 64, 16  # of the particles that predict
_MOST_SUMMED = 64  # categories
_APART = np.uint64(0xD1B54A32D192ED03)  # moves the random words away from the filter's own


def predictive_ranks(split: Split, declaration: Declaration, cloud: Any, x: Any) -> Values:
    """The PIT of each observed element, from a share of the `cloud` moved blind to the data.

    Ties of a discrete datum are broken at random. It is NaN where the datum is missing.
    """
    stride = max(min(len(cloud.log_weights) // _FEWEST, _ONE_IN), 1)
    particles, log_weights = jax.tree.map(lambda a: a[..., ::stride], cloud[:2])
    count, words = len(log_weights), RandomWords(cloud.position ^ _APART)
    sites = [site for site in declaration.observed_sites if site.family != "Unit"]
    ties = {site.name: words.uniform(site.shape) for site in sites}

    def one(particle: Particle, randomness: Values) -> Any:
        _, notes, update = updated_move(split, declaration, particle, x, _Ranking(randomness, ties))
        found = {name: (own, jnp.zeros(own.shape)) for name, own in notes.reports.items()}
        if update is None:
            return found
        # A Kalman filter's innovations are given the earlier channels, so the weights must be too.
        ranks = jnp.where(update.used, _normal_cdf(update.innovations.mean), jnp.nan)
        earlier = np.tri(len(ranks), k=-1) @ update.log_densities
        by_site, before = map(split.linear.channels.unpack, (ranks, earlier))
        return found | {name: (by_site[name], before[name]) for name in by_site}

    randomness = words.for_sites(split.sampled, count, dict(split.linear.noise.shapes))
    return {
        name: _pooled(ranks, log_weights + earlier, words.uniform(ranks.shape[:-1]))
        for name, (ranks, earlier) in each_particle(one, count)(particles, randomness).items()
    }


def _pooled(ranks: Array, log_weights: Array, uniform: Array) -> Array:
    """Beyond its last particle a cloud says only that the datum is there, as a rank would."""
    is_known = ~jnp.isnan(ranks) & (log_weights > -jnp.inf)
    log_weights = jnp.where(is_known, log_weights, -jnp.inf)
    weights = jnp.exp(log_weights - log_weights.max(-1, keepdims=True))
    weights, ranks = weights / weights.sum(-1, keepdims=True), jnp.where(is_known, ranks, 0.0)
    rank, size = (weights * ranks).sum(-1), 1 / (weights**2).sum(-1)
    parts = weights * jnp.where(rank[..., None] < 0.5, ranks, 1 - ranks)
    tail = parts.sum(-1)
    is_thin = (tail <= 2 * parts.max(-1)) & (size > 4)
    tail = jnp.where(is_thin, jnp.maximum(tail, uniform / (size + 1)), tail)
    return jnp.where(rank < 0.5, tail, 1 - tail)


class _Ranking(Sampled):
    def __init__(self, randomness: Values, ties: Values) -> None:
        super().__init__(randomness)
        self._ties = ties

    def __call__(self, site: Site, distribution: Any, data: Observation | None) -> Array:
        rank = self._rank(site, distribution, data) if data and site.name in self._ties else None
        self.reports |= {} if rank is None else {site.name: rank}
        return super().__call__(site, distribution, data)

    def _rank(self, site: Site, distribution: Any, data: Observation) -> Array | None:
        if site.has_gaussian_form:
            form = gaussian_form(site, distribution)
            (value, present, _), _ = form.pull(data)
            scale = jnp.sqrt((form.scale**2).sum(-1)) if form.correlated else form.scale
            offset = wrap(value - form.loc) if site.kind == "angle" else value - form.loc
            return jnp.where(present, _normal_cdf(offset / scale), jnp.nan)
        value, tie = jnp.where(data.present, data.value, 1.0), self._ties[site.name]
        rank = _by_cdf(site, unwrap(distribution), value, tie)
        if rank is None and site.can_sample:
            replica = self._propose(site, distribution)
            rank = (replica < value) + tie * (replica == value)
        return None if rank is None else jnp.where(data.present, rank, jnp.nan)


def _by_cdf(site: Site, distribution: Any, value: Array, tie: Array) -> Array | None:
    if distribution.event_dim:
        return None
    if site.categories and site.categories <= _MOST_SUMMED:
        options = jnp.arange(site.categories).reshape(-1, *(1,) * len(site.shape))
        masses = jnp.where(
            distribution.support(options), jnp.exp(distribution.log_prob(options)), 0
        )
        return (masses * ((options < value) + tie * (options == value))).sum(0)
    try:
        below = distribution.cdf(value)
    except (NotImplementedError, ImportError):
        return None
    if site.kind != "discrete":
        return below
    return jnp.clip(below - (1 - tie) * jnp.exp(distribution.log_prob(value.astype(int))), 0, 1)


def _normal_cdf(score: Array) -> Array:
    return 0.5 * lax.erfc(-score / np.sqrt(2))
