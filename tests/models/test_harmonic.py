from dataclasses import replace
from functools import cache

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer import Predictive

from cardiozoo.models import HarmonicSettings, multi_harmonic

LOW = np.linspace(1, 3, 6000)


@cache
def simulated(preset):
    """Kim's mean frequency takes large steps here, between limits that move."""
    settings, arguments = HarmonicSettings.ashik(), {"length": len(LOW)}
    if preset == "kim":
        settings = replace(HarmonicSettings.kim(), mean_step=dist.Uniform(-0.5, 0.5))
        arguments = {"limits": np.column_stack([LOW, LOW + 1])}
    with jax.enable_x64(True):
        simulate = Predictive(multi_harmonic, num_samples=1)
        draws = jax.jit(lambda key: simulate(key, settings=settings, **arguments))(
            jax.random.key(0)
        )
    return settings, {name: np.asarray(values)[0] for name, values in draws.items()}


@pytest.mark.parametrize("preset", ["kim", "ashik"])
def test_simulation_follows_the_equations(preset):
    settings, s = simulated(preset)
    angles = np.outer(s["phase"], np.arange(1, 6))
    waves = (s["a"] * np.cos(angles) + s["b"] * np.sin(angles)).sum(1)
    np.testing.assert_allclose(s["signal"], waves + s["level"], atol=1e-9)
    frequency, mean = s["frequency"], s["mean_frequency"]
    slip = np.angle(np.exp(1j * (np.diff(s["phase"]) - 2 * np.pi * frequency[:-1] / 50)))
    pushes = frequency[1:] - mean[:-1] - settings.persistence * (frequency - mean)[:-1]
    found = [
        np.sqrt(np.mean(x**2)) for x in (slip, pushes, s["y"] - s["signal"], np.diff(s["a"].T))
    ]
    declared = settings.phase_sd, settings.frequency_sd, settings.noise_sd, settings.coefficient_sd
    np.testing.assert_allclose(found, declared, rtol=0.05, atol=1e-9)


def test_the_mean_frequency_fills_limits_that_move():
    offsets = (simulated("kim")[1]["mean_frequency"] - LOW)[20:]
    shares = np.histogram(offsets, np.linspace(0, 1, 5))[0] / len(offsets)
    assert shares.sum() == pytest.approx(1)
    np.testing.assert_allclose(shares, 0.25, atol=0.04)
