"""Small stochastic processes from which declarations are built.

Each has unit variance, so a model scales it by a level that may change with time. `start` samples
its stationary state before the scan, and `step` the next one inside it. Its numbers may be sampled.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.core import Tracer


def _arrays_for(*numbers: Any) -> Any:
    """Fixed numbers stay in NumPy, so that they are constants of the model."""
    return jnp if any(isinstance(own, Tracer) for own in numbers) else np


@dataclass(frozen=True)
class Drift:
    """A value of unit variance that wanders and forgets (Ornstein–Uhlenbeck).

    Args:
        memory: The seconds in which it forgets.
        fs: The sampling rate in Hz.

    Example:
        >>> def model(length):
        ...     part = cm.Drift(memory=0.1, fs=10.0)
        ...     scan(lambda x, _: (part.step("x", x), None), part.start("x"), None, length=length)
        >>> x = simulate(model, 5000)["x"]
        >>> assert abs(np.mean(x[1:] * x[:-1]) - np.exp(-1)) < 0.05
    """

    memory: float
    fs: float

    def start(self, name: str) -> Array:
        """Sample the stationary state, before the scan.

        Args:
            name: The site is `<name>_start`.

        Returns:
            The state.
        """
        return numpyro.sample(f"{name}_start", dist.Normal())

    def step(self, name: str, last: Array) -> Array:
        """Sample the next state, inside the scan.

        Args:
            name, last: The site's name, and the last state.

        Returns:
            The new state.
        """
        kept = _arrays_for(self.memory).exp(-1 / (self.memory * self.fs))
        return numpyro.sample(name, dist.Normal(kept * last, (1 - kept**2) ** 0.5))


@dataclass(frozen=True)
class Bands:
    """Smooth noises of unit variance: white noise filtered twice by one pole.

    The state has shape (2, bands). Row 0 is the noise, and row 1 its once-filtered source. It is
    used as `Drift` is.

    Args:
        corners: A corner frequency in Hz for each band.
        fs: The sampling rate in Hz.

    Example:
        >>> power = cm.Bands((1.0,), fs=250.0).spectrum(np.array([0.0, 1.0]))
        >>> assert np.isclose(power[1] / power[0], 0.25, rtol=0.01)  # 6 dB down at the corner
    """

    corners: tuple[float, ...]
    fs: float

    @property
    def _poles(self) -> np.ndarray:
        xp = _arrays_for(*self.corners)
        return xp.exp(-2 * np.pi * xp.array(self.corners) / self.fs)

    @property
    def _coupling(self) -> np.ndarray:
        return (1 - self._poles**2) / (1 + self._poles**2) ** 0.5

    def start(self, name: str) -> Array:
        """Sample the stationary state, before the scan.

        Args:
            name: The site is `<name>_start`.

        Returns:
            The state.
        """
        noise = numpyro.sample(
            f"{name}_start", dist.Normal().expand((2, len(self.corners))).to_event()
        )
        correlation = self._coupling / (1 - self._poles**2)
        return jnp.stack(
            [correlation * noise[1] + (1 - correlation**2) ** 0.5 * noise[0], noise[1]]
        )

    def step(self, name: str, last: Array) -> Array:
        """Sample the next state, inside the scan.

        Args:
            name, last: The site's name, and the last state.

        Returns:
            The new state.
        """
        poles = self._poles
        source = numpyro.sample(
            name, dist.Normal(poles * last[1], (1 - poles**2) ** 0.5).to_event()
        )
        return jnp.stack([poles * last[0] + self._coupling * source, source])

    def spectrum(self, frequencies: np.ndarray) -> np.ndarray:
        """The power spectrum, on the scale where unit white noise has power 1.

        Args:
            frequencies: In Hz.

        Returns:
            An array of shape (frequencies, bands).
        """
        turn = np.exp(-2j * np.pi * frequencies[:, None] / self.fs)
        return self._coupling**2 * (1 - self._poles**2) / np.abs(1 - self._poles * turn) ** 4


@dataclass(frozen=True)
class Oscillation:
    """A tone of unit variance, entry 0 of the state. It is used as `Drift` is.

    Args:
        frequency: In Hz.
        memory: The seconds in which its amplitude and phase drift.
        fs: The sampling rate in Hz.

    Example:
        >>> int(cm.Oscillation(50.0, memory=20.0, fs=250.0).spectrum(np.arange(125.0)).argmax())
        50
    """

    frequency: float
    memory: float
    fs: float

    def start(self, name: str) -> Array:
        """Sample the stationary state, before the scan.

        Args:
            name: The site is `<name>_start`.

        Returns:
            The state.
        """
        return numpyro.sample(f"{name}_start", dist.Normal().expand((2,)).to_event())

    def step(self, name: str, last: Array) -> Array:
        """Sample the next state, inside the scan.

        Args:
            name, last: The site's name, and the last state.

        Returns:
            The new state.
        """
        xp = _arrays_for(self.frequency, self.memory)
        kept, angle = xp.exp(-1 / (self.memory * self.fs)), 2 * np.pi * self.frequency / self.fs
        turned = xp.cos(angle) * last + xp.sin(angle) * jnp.stack([-last[1], last[0]])
        return numpyro.sample(name, dist.Normal(kept * turned, (1 - kept**2) ** 0.5).to_event())

    def spectrum(self, frequencies: np.ndarray) -> np.ndarray:
        """The power spectrum, on the scale of `Bands.spectrum`.

        Args:
            frequencies: In Hz.

        Returns:
            The power at each.
        """
        kept = np.exp(-1 / (self.memory * self.fs))
        turns = np.exp(
            2j * np.pi * np.add.outer([self.frequency, -self.frequency], frequencies) / self.fs
        )
        return ((1 - kept**2) / np.abs(1 - kept * turns) ** 2).mean(0)
