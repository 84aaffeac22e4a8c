"""Small stochastic processes from which declarations are built.

Each has unit variance, so a model scales it by a level that may change with time. `start` samples
its stationary state before the scan, and `step` the next one inside it.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array


@dataclass(frozen=True)
class Drift:
    """A value that wanders and forgets in `memory` seconds (Ornstein–Uhlenbeck)."""

    memory: float
    fs: float

    def start(self, name: str) -> Array:
        return numpyro.sample(f"{name}_start", dist.Normal())

    def step(self, name: str, last: Array) -> Array:
        kept = np.exp(-1 / (self.memory * self.fs))
        return numpyro.sample(name, dist.Normal(kept * last, np.sqrt(1 - kept**2)))


@dataclass(frozen=True)
class Bands:
    """Smooth noises, one for each corner frequency in Hz: white noise filtered twice by one pole.

    The state has shape (2, bands). Row 0 is the noise, and row 1 its once-filtered source.
    """

    corners: tuple[float, ...]
    fs: float

    @property
    def _poles(self) -> np.ndarray:
        return np.exp(-2 * np.pi * np.array(self.corners) / self.fs)

    @property
    def _coupling(self) -> np.ndarray:
        return (1 - self._poles**2) / np.sqrt(1 + self._poles**2)

    def start(self, name: str) -> Array:
        noise = numpyro.sample(
            f"{name}_start", dist.Normal().expand((2, len(self.corners))).to_event()
        )
        correlation = self._coupling / (1 - self._poles**2)
        return jnp.stack(
            [correlation * noise[1] + np.sqrt(1 - correlation**2) * noise[0], noise[1]]
        )

    def step(self, name: str, last: Array) -> Array:
        poles = self._poles
        source = numpyro.sample(
            name, dist.Normal(poles * last[1], np.sqrt(1 - poles**2)).to_event()
        )
        return jnp.stack([poles * last[0] + self._coupling * source, source])

    def spectrum(self, frequencies: np.ndarray) -> np.ndarray:
        """(frequencies, bands) power, on the scale where unit white noise has power 1."""
        turn = np.exp(-2j * np.pi * frequencies[:, None] / self.fs)
        return self._coupling**2 * (1 - self._poles**2) / np.abs(1 - self._poles * turn) ** 4


@dataclass(frozen=True)
class Oscillation:
    """A tone, entry 0 of the state, whose amplitude and phase drift in `memory` seconds."""

    frequency: float
    memory: float
    fs: float

    def start(self, name: str) -> Array:
        return numpyro.sample(f"{name}_start", dist.Normal().expand((2,)).to_event())

    def step(self, name: str, last: Array) -> Array:
        kept, angle = np.exp(-1 / (self.memory * self.fs)), 2 * np.pi * self.frequency / self.fs
        turned = np.cos(angle) * last + np.sin(angle) * jnp.stack([-last[1], last[0]])
        return numpyro.sample(name, dist.Normal(kept * turned, np.sqrt(1 - kept**2)).to_event())

    def spectrum(self, frequencies: np.ndarray) -> np.ndarray:
        """On the scale of `Bands.spectrum`."""
        kept = np.exp(-1 / (self.memory * self.fs))
        turns = np.exp(
            2j * np.pi * np.add.outer([self.frequency, -self.frequency], frequencies) / self.fs
        )
        return ((1 - kept**2) / np.abs(1 - kept * turns) ** 2).mean(0)
