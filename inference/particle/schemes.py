"""How each filter selects the particles to move. One also has a potential of its own."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cardiozoo.inference.declaration.declaration import Layout, Values
from cardiozoo.inference.linalg import cholesky, wrap
from cardiozoo.inference.particle.loop import Cloud, Scheme, Selection, Step
from cardiozoo.inference.particle.motion import Move, Particle, alive, move
from cardiozoo.inference.particle.randomness import Sampled
from cardiozoo.inference.particle.resampling import (
    RESAMPLERS,
    Resampling,
    effective_sample_size,
    inverse_cdf,
    normalized,
)
from cardiozoo.inference.speed import fastmath
from cardiozoo.inference.speed.lanes import take

_BLIND_SHARE = 0.1  # of a look-ahead that ignores the observation; it bounds the later weights


@dataclass(frozen=True)
class Bootstrap(Scheme):
    resampling: Resampling
    threshold: float

    def select(self, step: Step, cloud: Cloud) -> Selection:
        return self._resample(step, cloud, lambda: cloud.log_weights)

    def _ancestors(self, step: Step) -> Callable[[Array], Array]:
        return partial(RESAMPLERS[self.resampling], step.words.keys())

    def _resample(self, step: Step, cloud: Cloud, first_stage: Callable[[], Array]) -> Selection:
        """Draw in proportion to the first-stage weights, which sum to one, and divide them out."""
        draw, log_first, count = self._ancestors(step), first_stage(), step.size

        def resample() -> Selection:
            ancestors = draw(log_first).astype(jnp.int32)
            log_weights = take(cloud.log_weights - log_first, ancestors) - np.log(count)
            return Selection(take(cloud.particles, ancestors), log_weights, ancestors)

        def keep() -> Selection:
            return Selection(cloud.particles, cloud.log_weights, jnp.arange(count, dtype=jnp.int32))

        if self.threshold >= 1:
            return resample()
        return lax.cond(effective_sample_size(log_first) < self.threshold * count, resample, keep)


STANDARD = Bootstrap("systematic", 0.5)


@dataclass(frozen=True)
class Auxiliary(Bootstrap):
    """Pitt & Shephard (1999)."""

    def select(self, step: Step, cloud: Cloud) -> Selection:
        return self._resample(step, cloud, lambda: _first_stage(step, cloud))


@dataclass(frozen=True)
class ReplaceLight(Scheme):
    """Heavy particles share their weight with the light ones' places. No chance is involved."""

    cutoff: float
    has_evidence: ClassVar[bool] = False

    def select(self, step: Step, cloud: Cloud) -> Selection:
        weights = normalized(_first_stage(step, cloud))
        count = len(weights)
        light = weights < jnp.minimum(self.cutoff / count, weights.max())
        turns = (jnp.cumsum(light) - 0.5) / jnp.maximum(light.sum(), 1)
        donors = inverse_cdf(jnp.where(light, 0.0, weights), turns)
        ancestors = jnp.where(light, donors, jnp.arange(count)).astype(jnp.int32)
        shared = cloud.log_weights - jnp.log(jnp.bincount(ancestors, length=count))
        return Selection(take(cloud.particles, ancestors), take(shared, ancestors), ancestors)


@dataclass(frozen=True)
class GaussianResampling(Scheme):
    """New particles from the Gaussian with the cloud's moments (Kotecha & Djurić 2003)."""

    def select(self, step: Step, cloud: Cloud) -> Selection:
        layout, count = Layout.of(step.declaration.states), step.size
        angles = layout.mask(v.name for v in step.declaration.states if v.is_angle)
        weights = jnp.exp(cloud.log_weights)
        points = jnp.where(weights > 0, step.each(layout.pack, cloud.particles.state), 0)
        mean = points @ weights
        if angles.any():
            sine, cosine = (wave(points[angles]) @ weights for wave in (fastmath.sin, fastmath.cos))
            mean = mean.at[np.flatnonzero(angles)].set(jnp.arctan2(sine, cosine))
        offsets = points - mean[:, None]
        offsets = jnp.where(angles[:, None], wrap(offsets), offsets)
        points = mean[:, None] + cholesky(weights * offsets @ offsets.T) @ step.words.normal(
            points.shape
        )
        state = step.each(layout.unpack, jnp.where(angles[:, None], wrap(points), points))
        equal = jnp.full(count, -np.log(count))
        return Selection(Particle(state, None), equal, jnp.arange(count, dtype=jnp.int32))


@dataclass(frozen=True)
class RankedWeights(GaussianResampling):
    """The weights of Ashik, Manapuram & Choppala (2023). They are not Bayes' rule."""

    tempering: float
    has_evidence: ClassVar[bool] = False

    def log_potential(self, moves: Move) -> Array:
        count = len(log_likelihoods := alive(moves.log_likelihood))
        order = jnp.argsort(-log_likelihoods)
        ranks = jnp.zeros(count).at[order].set(jnp.arange(1.0, count + 1), unique_indices=True)
        scaled = self.tempering * (log_likelihoods - ranks)  # (25), (26)
        kept = (count * normalized(scaled) >= 1) | (ranks == 1)  # (27), (28)
        is_uninformed = log_likelihoods.min() == log_likelihoods.max()  # as when data are missing
        return jnp.where(is_uninformed, log_likelihoods, jnp.where(kept, scaled, -jnp.inf))


def _first_stage(step: Step, cloud: Cloud) -> Array:
    """The log weights, tilted by the coming observation's likelihood after a typical move."""

    def typical(particle: Particle, randomness: Values) -> Array:
        rule = Sampled(randomness, typical=True)
        return move(step.split, step.declaration, particle, step.x, rule).log_likelihood

    ahead = alive(step.each(typical, cloud.particles, step.randomness()))
    relative = ahead - jax.nn.logsumexp(cloud.log_weights + ahead)
    tilt = jnp.logaddexp(np.log1p(-_BLIND_SHARE) + relative, np.log(_BLIND_SHARE))
    return cloud.log_weights + jnp.where(jnp.isnan(tilt), 0.0, tilt)  # NaN: no move explains it
