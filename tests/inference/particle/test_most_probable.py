from itertools import product

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import stats
from toy_models import local_level, with_step

from cardiozoo.inference import KalmanSmoother, MAMParticleFilter, MAPParticleFilter
from cardiozoo.inference.particle.base import ParticleMethod
from cardiozoo.models import HarmonicSettings, multi_harmonic


class OnlineMAM(MAMParticleFilter, offered=False):
    """Skips the backward pass, whose compilation would take most of a test's time."""

    _estimate = ParticleMethod._estimate


def test_viterbi_equals_brute_force_over_its_particles():
    def step(old, y):
        x = numpyro.sample("x", dist.Normal(jnp.sin(old["x"]), 0.8))
        numpyro.sample("y", dist.Normal(x**2 + old["x"], 0.7), obs=y)
        return {"x": x}

    y = np.array([0.5, 1.5, 0.1, 2.0, 0.7])
    method = MAPParticleFilter(with_step(step, x=0.3), num_particles=5, keep_particles=True)
    for seed in range(5):
        result = method.run(seed, y)
        paths = np.array(list(product(*result["particles"]["x"].values)))
        before = np.column_stack([np.full(len(paths), 0.3), paths[:, :-1]])
        terms = stats.norm.logpdf(paths, np.sin(before), 0.8)
        scores = (terms + stats.norm.logpdf(y, paths**2 + before, 0.7)).cumsum(1)
        np.testing.assert_array_equal(result["map"]["x"], paths[scores[:, -1].argmax()])
        np.testing.assert_array_equal(result["filtered"]["x"], paths[scores.argmax(0), range(5)])
        increments = result["sample_stats"]["log_density_increment"]
        np.testing.assert_allclose(increments.cumsum(), scores.max(0))
    assert "log_evidence" not in result.attrs


def test_a_discrete_path_equals_brute_force():
    moves = np.array([[0.6, 0.3, 0.1], [0.2, 0.5, 0.3], [0.4, 0.0, 0.6]])

    def step(old, y):
        mode = numpyro.sample("mode", dist.Categorical(jnp.asarray(moves)[old["mode"]]))
        numpyro.sample("y", dist.Normal(1.0 * mode, 0.7), obs=y)
        return {"mode": mode}

    y, paths = np.array([0.9, 2.2, 1.1, 0.4, 1.4, 1.9]), np.array(list(product(range(3), repeat=6)))
    before = np.column_stack([np.zeros(len(paths), int), paths[:, :-1]])
    best = paths[(moves[before, paths] * stats.norm.pdf(y, paths, 0.7)).prod(1).argmax()]
    result = MAPParticleFilter(with_step(step, mode=0), num_particles=100).run(0, y)
    np.testing.assert_array_equal(result["map"]["mode"], best)


def test_deterministic_states_and_innovations_come_near_the_exact_mode():
    def step(old, y):
        speed = old["speed"] + 0.1 * numpyro.sample("push", dist.Normal())
        numpyro.sample("y", dist.Normal(old["place"] + speed, 0.5), obs=y)
        return {"place": old["place"] + speed, "speed": speed}

    rng, model = np.random.default_rng(0), with_step(step, place=0.0, speed=None)
    y = (0.1 * rng.normal(size=80)).cumsum().cumsum() + 0.5 * rng.normal(size=80)
    path, exact = MAPParticleFilter(model).run(0, y)["map"], KalmanSmoother(model).run(0, y)
    np.testing.assert_allclose(np.diff(path["place"]), path["speed"][1:], atol=1e-12)
    for name in ("place", "speed"):
        offsets = (path[name] - exact["smoothed"][name]) / exact["smoothed"][f"{name}_sd"]
        assert np.sqrt((offsets**2).mean()) < 0.7  # a posterior draw gives 1


@pytest.mark.parametrize("variant", ["fast", "optimal"])
def test_mam_is_the_papers_recursion_with_vector_observations(variant):
    beta, declared = 0.8, np.diag([0.3, 0.6]) ** 2

    def sensor(gain, xp=np):
        return xp.array([[1.0, gain], [xp.cos(gain), 0.5]])

    def model(y):
        def step(old, y_t):
            gain = numpyro.sample("gain", dist.Normal(old["gain"], 0.4))
            x = numpyro.sample("x", dist.Normal(0.9 * old["x"], 0.2).to_event(1))
            seen = dist.Normal(sensor(gain, jnp) @ x, np.sqrt(np.diag(declared)))
            numpyro.sample("y", seen.to_event(1), obs=y_t)
            return {"gain": gain, "x": x}, None

        start = numpyro.sample("start", dist.Normal(np.zeros(2)).to_event(1))
        scan(step, {"gain": 0.0, "x": start}, y)

    def extend(survivor, gain, y):
        score, old_gain, mean, covariance, noise = survivor
        mean, covariance, h = 0.9 * mean, 0.81 * covariance + 0.04 * np.eye(2), sensor(gain)
        error, explained = y - h @ mean, h @ covariance @ h.T
        values, vectors = np.linalg.eigh(np.outer(error, error) - explained)
        noise = beta * noise + (1 - beta) * vectors * np.maximum(values, 0) @ vectors.T
        kalman_gain = covariance @ h.T @ np.linalg.inv(explained + noise)
        before = score + stats.norm.logpdf(gain, old_gain, 0.4)
        score = before + stats.multivariate_normal.logpdf(error, cov=explained + noise)
        updated = mean + kalman_gain @ error, covariance - kalman_gain @ h @ covariance
        return before if variant == "fast" else score, (score, gain, *updated, noise)

    ys = 2 * np.random.default_rng(0).normal(size=(8, 2))
    options = {"num_particles": 6, "variant": variant, "beta": beta, "keep_particles": True}
    cloud = OnlineMAM(model, **options).run(0, ys)["particles"]
    survivors = [(0.0, 0.0, np.zeros(2), np.eye(2), declared)]
    for t, y in enumerate(ys):
        survivors = [
            max((extend(old, gain, y) for old in survivors), key=lambda pair: pair[0])[1]
            for gain in cloud["gain"].values[t]
        ]
        scores = np.array([survivor[0] for survivor in survivors])
        np.testing.assert_allclose(cloud["x"][t], [s[2] for s in survivors], atol=1e-9)
        expected = scores - np.logaddexp.reduce(scores)
        np.testing.assert_allclose(cloud["log_weight"][t], expected, atol=1e-9)


@pytest.mark.slow
def test_fast_mam_regains_a_frequency_that_jumps():
    rng, times = np.random.default_rng(0), np.arange(5000) / 50
    frequency = np.where(times < 30, 2.0, 4.0)
    angles = np.outer(2 * np.pi * frequency.cumsum() / 50, np.arange(1, 6))
    clean = np.cos(angles + rng.uniform(0, 2 * np.pi, 5)).sum(1)
    y = clean + np.sqrt(clean.var() / 10) * rng.normal(size=len(times))
    y[4000:4050] = np.nan
    result = OnlineMAM(multi_harmonic).run(0, y, settings=HarmonicSettings.kim(np.nanvar(y)))
    settled = (times > 50) | ((times > 5) & (times < 28))
    assert (abs(result["filtered"]["frequency"] - frequency)[settled] < 0.1).mean() > 0.95


def test_runs_too_large_are_refused_at_once(compilations):
    y = np.zeros(200_000)
    MAPParticleFilter(local_level, num_particles=2).run(0, y[:1000])  # reading a model compiles too
    compilations.clear()
    with pytest.raises(ValueError, match="from 1 to 10,000"):
        MAMParticleFilter(local_level, num_particles=100_000)
    with pytest.raises(ValueError, match="num_particles × num_particles × time steps"):
        MAPParticleFilter(local_level, num_particles=10_000).run(0, y)
    with pytest.raises(ValueError, match=r"keep_particles asks for about \d+ GiB"):
        MAPParticleFilter(local_level, num_particles=5000, keep_particles=True).run(0, y)
    assert not compilations
