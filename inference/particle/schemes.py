"""How each filter selects the particles to move, and weighs them afterwards."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cardiozoo.inference.declaration.declaration import Declaration, Layout
from cardiozoo.inference.linalg import cholesky, wrap
from cardiozoo.inference.particle.kernel import Cloud, LookAhead, Scheme, Selection
from cardiozoo.inference.particle.motion import Particle
from cardiozoo.inference.particle.randomness import Stream
from cardiozoo.inference.particle.resampling import (
    RESAMPLERS,
    Resampling,
    effective_sample_size,
    normalized,
    owners,
)
from cardiozoo.inference.speed import fastmath
from cardiozoo.inference.speed.lanes import each_particle, take

_BLIND_SHARE = 0.1  # of a look-ahead that ignores the observation; it bounds the later weights


@dataclass(frozen=True)
class Bootstrap(Scheme):
    resampling: Resampling
    threshold: float

    def select(
        self, declaration: Declaration, cloud: Cloud, stream: Stream, look_ahead: LookAhead
    ) -> Selection:
        return self._resample(cloud, stream.keys(), jnp.zeros_like(cloud.log_weights))

    def _resample(self, cloud: Cloud, key: Array, log_tilt: Array) -> Selection:
        """Draw in proportion to weight × tilt, which sums to one, and divide the tilt out."""
        count, tilted = len(log_tilt), cloud.log_weights + log_tilt

        def resample() -> Selection:
            ancestors = RESAMPLERS[self.resampling](key, tilted).astype(jnp.int32)
            log_weights = -np.log(count) - take(log_tilt, ancestors)
            return Selection(take(cloud.particles, ancestors), log_weights, ancestors)

        def keep() -> Selection:
            return Selection(cloud.particles, cloud.log_weights, jnp.arange(count, dtype=jnp.int32))

        if self.threshold >= 1:
            return resample()
        return lax.cond(effective_sample_size(tilted) < self.threshold * count, resample, keep)


STANDARD = Bootstrap("systematic", 0.5)


@dataclass(frozen=True)
class Auxiliary(Bootstrap):
    """Pitt & Shephard (1999)."""

    def select(
        self, declaration: Declaration, cloud: Cloud, stream: Stream, look_ahead: LookAhead
    ) -> Selection:
        return self._resample(cloud, stream.keys(), _log_tilt(cloud, look_ahead()))


@dataclass(frozen=True)
class ReplaceLight(Scheme):
    """Heavy particles share their weight with the light ones' places. No chance is involved."""

    cutoff: float
    has_evidence: ClassVar[bool] = False

    def select(
        self, declaration: Declaration, cloud: Cloud, stream: Stream, look_ahead: LookAhead
    ) -> Selection:
        weights = normalized(cloud.log_weights + _log_tilt(cloud, look_ahead()))
        count = len(weights)
        light = weights < jnp.minimum(self.cutoff / count, weights.max())
        turns = (jnp.cumsum(light) - 0.5) / jnp.maximum(light.sum(), 1)
        donors = owners(jnp.where(light, 0.0, weights), turns)
        ancestors = jnp.where(light, donors, jnp.arange(count)).astype(jnp.int32)
        shared = cloud.log_weights - jnp.log(jnp.bincount(ancestors, length=count))
        return Selection(take(cloud.particles, ancestors), take(shared, ancestors), ancestors)


@dataclass(frozen=True)
class Redraw(Scheme):
    """New particles from the Gaussian with the cloud's moments (Kotecha & Djurić 2003)."""

    def select(
        self, declaration: Declaration, cloud: Cloud, stream: Stream, look_ahead: LookAhead
    ) -> Selection:
        layout, count = Layout.of(declaration.states), len(cloud.log_weights)
        angles = layout.mask(v.name for v in declaration.states if v.is_angle)
        weights = jnp.exp(cloud.log_weights)
        points = jnp.where(weights > 0, each_particle(layout.pack, count)(cloud.particles.state), 0)
        mean = points @ weights
        if angles.any():
            sine, cosine = (wave(points[angles]) @ weights for wave in (fastmath.sin, fastmath.cos))
            mean = mean.at[np.flatnonzero(angles)].set(jnp.arctan2(sine, cosine))
        offsets = points - mean[:, None]
        offsets = jnp.where(angles[:, None], wrap(offsets), offsets)
        points = mean[:, None] + cholesky(weights * offsets @ offsets.T) @ stream.normal(
            points.shape
        )
        state = each_particle(layout.unpack, count)(
            jnp.where(angles[:, None], wrap(points), points)
        )
        equal = jnp.full(count, -np.log(count))
        return Selection(Particle(state, None), equal, jnp.arange(count, dtype=jnp.int32))


@dataclass(frozen=True)
class RankedRedraw(Redraw):
    """The weights of Ashik, Manapuram & Choppala (2023). They are not Bayes' rule."""

    tempering: float
    has_evidence: ClassVar[bool] = False

    def weigh(self, log_weights: Array, log_likelihoods: Array) -> Array:
        count = len(log_weights)
        order = jnp.argsort(-log_likelihoods)
        ranks = jnp.zeros(count).at[order].set(jnp.arange(1.0, count + 1), unique_indices=True)
        scaled = self.tempering * (log_likelihoods - ranks)  # (25), (26)
        kept = (count * normalized(scaled) >= 1) | (ranks == 1)  # (27), (28)
        is_uninformed = log_likelihoods.min() == log_likelihoods.max()  # as when data are missing
        return jnp.where(is_uninformed, log_likelihoods, jnp.where(kept, scaled, -jnp.inf))


def _log_tilt(cloud: Cloud, log_likelihoods: Array) -> Array:
    """The look-ahead, scaled to a weighted mean of one and mixed with a constant."""
    relative = log_likelihoods - jax.nn.logsumexp(cloud.log_weights + log_likelihoods)
    tilt = jnp.logaddexp(np.log1p(-_BLIND_SHARE) + relative, np.log(_BLIND_SHARE))
    return jnp.where(jnp.isnan(tilt), 0.0, tilt)  # no typical move explains the observation
