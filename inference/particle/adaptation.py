"""The measurement covariance that a particle of the MAM filter learns."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from cardiozoo.inference.kalman.linearize import Affine


class NoiseEstimate(NamedTuple):
    """The covariance `fade · declared · fade + learned`."""

    fade: Array  # (channels,)
    learned: Array  # (channels, channels)


class Adaptation:
    """For the Kalman update to call. After that, `estimate` is the new one."""

    def __init__(self, estimate: NoiseEstimate, is_measurement: np.ndarray, beta: float) -> None:
        self.estimate, self._is_measurement, self._beta = estimate, is_measurement, beta

    def __call__(self, residuals: Affine, explained: Array, present: Array) -> Array:
        """R ← β·R + (1 − β)·[e·eᵀ − H·P·Hᵀ]₊ (Myers & Tapley 1976), on the channels present."""
        e, _, loading = residuals
        own, others = loading[:, self._is_measurement], loading[:, ~self._is_measurement]
        explained += others @ others.T
        excess = jnp.where(present & present[:, None], e * e[:, None] - explained, 0.0)
        if len(present) > 1:
            values, vectors = jnp.linalg.eigh(excess)
            excess = vectors * jnp.maximum(values, 0) @ vectors.T
        else:
            excess = jnp.maximum(excess, 0)
        keep = jnp.where(present, self._beta**0.5, 1.0)
        learned = keep * keep[:, None] * self.estimate.learned + (1 - self._beta) * excess
        self.estimate = NoiseEstimate(fade := keep * self.estimate.fade, learned)
        return explained + own @ own.T * fade * fade[:, None] + learned
