"""A rhythm as harmonics of one wandering frequency.

Equation numbers are those of Kim, Holmstrom & McNames (2015). Ashik, Manapuram & Choppala (2023)
use the same model with noise on the phase.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.core import Tracer
from numpyro.contrib.control_flow import scan

from cardiozoo.models.distributions import WrappedNormal, observe, wrap_angle


@dataclass(frozen=True)
class HarmonicSettings:
    """The numbers of `multi_harmonic`. Noise levels are standard deviations per sample.

    Args:
        harmonics: How many there are.
        limits: Of the mean frequency, in Hz.
        persistence: α, the share of its distance from its mean that the frequency keeps.
        phase_sd: Zero makes the phase a function of the frequency.
        frequency_sd, level_sd, noise_sd: Of the frequency's step, the level's, and the measurement.
        mean_step: The distribution of the mean frequency's step.
        coefficient_sd: Of the coefficients' step; a number, or one for each harmonic.
        start: A distribution for each state; "frequency" defaults to its mean.

    Example:
        >>> from dataclasses import replace
        >>> settings = replace(cm.HarmonicSettings.kim(), harmonics=3)
        >>> simulate(cm.multi_harmonic, 20, settings=settings)["a"].shape
        (20, 3)
    """

    harmonics: int
    limits: tuple[float, float]
    persistence: float
    phase_sd: float
    frequency_sd: float
    mean_step: dist.Distribution
    coefficient_sd: Any
    level_sd: float
    noise_sd: float
    start: dict[str, dist.Distribution]

    @classmethod
    def kim(cls, variance: float = 1.0, fs: float = 50.0) -> "HarmonicSettings":
        """Table 3 of Kim et al. (2015). The mean frequency starts anywhere in range.

        Args:
            variance, fs: The signal's variance and sampling rate.

        Returns:
            The settings.
        """
        coefficient = dist.Normal(0.01, variance**0.5)
        return cls(
            harmonics=5,
            limits=(1.0, 5.0),
            persistence=0.999,
            phase_sd=0.0,
            frequency_sd=0.01,
            mean_step=dist.Uniform(-1 / fs, 1 / fs),
            coefficient_sd=(1e-3 * variance) ** 0.5,  # the printed variance / 10 fits any frequency
            level_sd=0.1,
            noise_sd=(variance / 10) ** 0.5,
            start={
                "phase": WrappedNormal(0.0, 1.0),
                "mean_frequency": dist.Uniform(1.0, 5.0),
                "a": coefficient,
                "b": coefficient,
                "level": dist.Normal(0.0, variance**0.5),
            },
        )

    @classmethod
    def ashik(cls) -> "HarmonicSettings":
        """Sections II and IV of Ashik et al. (2023), for 360 Hz.

        Returns:
            The settings, with the filters' printed starting distributions.
        """
        return cls(
            harmonics=5,
            limits=(1.0, 5.0),
            persistence=0.99,
            phase_sd=0.01,
            frequency_sd=0.01,
            mean_step=dist.Normal(0.0, 1e-3),
            coefficient_sd=1e-3,
            level_sd=0.01,
            noise_sd=5**0.5,
            start={
                "phase": WrappedNormal(0.0, 1.0),
                "frequency": dist.Uniform(1.0, 5.0),
                "mean_frequency": dist.Uniform(0.0, 2.0),
                "a": dist.Uniform(2.0, 5.0),
                "b": dist.Uniform(3.0, 7.0),
                "level": dist.Normal(0.0, 1.0),
            },
        )


def multi_harmonic(
    y: Any = None,
    *,
    settings: HarmonicSettings | None = None,
    limits: Any = None,
    course: Any = None,
    motion: Any = None,
    coupling_sd: Any = 0.01,
    fs: float = 50.0,
    length: int | None = None,
) -> None:
    """Harmonics of one wandering `frequency`, which sum to the site `signal`.

    Args:
        y: The samples.
        settings: By default `HarmonicSettings.kim(fs=fs)`.
        limits: Of shape (time, 2), lets the mean frequency's limits change with time.
        course: Of that shape, replaces the mean frequency's random walk. It gives the mean
            frequency, and a factor on the spread about that.
        motion: Of shape (time, input), adds to the signal through a state `coupling`.
        coupling_sd: How far that drifts in a sample.
        fs, length: As for every model.

    Example:
        >>> turns = 2 * np.pi * 1.7 * np.arange(600) / 50
        >>> y = sum(np.cos(k * turns) for k in range(1, 6)) / 1.6
        >>> fit = ci.MAMParticleFilter(cm.multi_harmonic).run(0, y)
        >>> assert abs(fit["map"]["frequency"][-100:].mean() - 1.7) < 0.05
    """
    s = settings or HarmonicSettings.kim(fs=fs)
    orders = np.arange(1.0, s.harmonics + 1)

    def step(old: dict[str, Array], now: dict[str, Any]) -> tuple[dict[str, Array], None]:
        phase = old["phase"] + 2 * np.pi / fs * old["frequency"]  # (12)
        if isinstance(s.phase_sd, Tracer) or s.phase_sd:
            phase = numpyro.sample("phase", WrappedNormal(phase, s.phase_sd))
        else:
            phase = numpyro.deterministic("phase", wrap_angle(phase))
        bounds = s.limits if limits is None else now["limits"]
        offset = s.persistence * (old["frequency"] - old["mean_frequency"])
        if course is None:
            mean = _reflect(
                old["mean_frequency"] + numpyro.sample("mean_step", s.mean_step), *bounds
            )
            wander = dist.Normal(old["mean_frequency"] + offset, s.frequency_sd)  # (14)
        else:
            mean, factor = jnp.clip(now["course"][0], *bounds), now["course"][1]
            wander = dist.Normal(mean + now["widening"] * offset, factor * s.frequency_sd)
        new = {
            "phase": phase,
            "mean_frequency": numpyro.deterministic("mean_frequency", mean),  # (13)
            "frequency": numpyro.sample("frequency", wander, infer={"units": "Hz"}),
            "a": numpyro.sample("a", dist.Normal(old["a"], s.coefficient_sd).to_event(1)),
            "b": numpyro.sample("b", dist.Normal(old["b"], s.coefficient_sd).to_event(1)),
            "level": numpyro.sample("level", dist.Normal(old["level"], s.level_sd)),
        }
        waves = new["a"] * jnp.cos(orders * phase) + new["b"] * jnp.sin(orders * phase)
        signal = new["level"] + waves.sum()
        if motion is not None:
            drifted = dist.Normal(old["coupling"], coupling_sd).to_event(1)
            new["coupling"] = numpyro.sample("coupling", drifted)
            signal += (new["coupling"] * now["motion"]).sum()
        signal = numpyro.deterministic("signal", signal)
        observe("y", dist.Normal(signal, s.noise_sd), now["y"])  # (11)
        return new, None

    first = {}
    for name, prior in s.start.items():
        prior = prior.expand([s.harmonics]).to_event(1) if name in ("a", "b") else prior
        first[name] = numpyro.sample(f"{name}_start", prior)
    series = {"y": y, "limits": limits}
    if course is not None:
        factors = course[:, 1]
        series |= {"course": course, "widening": factors / jnp.append(factors[0], factors[:-1])}
    if motion is not None:
        unknown = dist.Normal(np.zeros(motion.shape[1]), 0.5).to_event(1)
        first["coupling"], series["motion"] = numpyro.sample("coupling_start", unknown), motion
    scan(step, {"frequency": first["mean_frequency"]} | first, series, length=length)


def _reflect(frequency: Array, low: float, high: float) -> Array:
    """(18)."""
    return 2 * jnp.clip(frequency, low, high) - frequency
