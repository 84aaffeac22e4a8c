from dataclasses import replace

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer import Predictive

from cardiozoo.models import HarmonicSettings, multi_harmonic


def simulate(**arguments):
    with jax.enable_x64(True):
        draws = Predictive(multi_harmonic, num_samples=1)(jax.random.key(0), **arguments)
    return {name: np.asarray(values[0]) for name, values in draws.items()}


@pytest.mark.parametrize("settings", [HarmonicSettings.kim(), HarmonicSettings.ashik()])
def test_simulation_follows_the_equations(settings):
    s = simulate(settings=settings, fs=50.0, length=3000)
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
    settings = replace(HarmonicSettings.kim(), mean_step=dist.Uniform(-0.5, 0.5))
    low = np.linspace(1, 3, 6000)
    mean = simulate(settings=settings, limits=np.column_stack([low, low + 1]))["mean_frequency"]
    shares = np.histogram((mean - low)[20:], np.linspace(0, 1, 5))[0] / 5980
    assert shares.sum() == pytest.approx(1)
    np.testing.assert_allclose(shares, 0.25, atol=0.04)
