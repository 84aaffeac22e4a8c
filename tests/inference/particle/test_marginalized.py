from itertools import product

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import stats
from toy_models import with_step

from cardiozoo.inference import (
    KalmanSmoother,
    MAMParticleFilter,
    MarginalizedParticleFilter,
    UnsupportedModelError,
    describe,
)
from cardiozoo.models import multi_harmonic


def tracking(y):
    """Correlated channels, a state without noise, an observed old state, and a report."""

    def step(old, y_t):
        push = numpyro.sample("push", dist.Normal(0.0, 0.3))
        new = {"place": old["place"] + old["speed"], "speed": 0.9 * old["speed"] + push}
        numpyro.deterministic("ahead", new["place"] + 2 * new["speed"])
        seen = jnp.stack([new["place"], old["speed"] + push])
        noise = np.array([[1.0, 0.3], [0.3, 0.5]])
        numpyro.sample("y", dist.MultivariateNormal(seen, noise), obs=y_t)
        return new, None

    start = numpyro.sample("start", dist.Normal(np.zeros(2), 2.0).to_event(1))
    scan(step, {"place": start[0], "speed": start[1]}, y)


Y = np.random.default_rng(0).normal(size=(15, 2)).cumsum(0)
Y[3, 0] = Y[7] = Y[9, 1] = np.nan


@pytest.fixture(scope="module")
def exact():
    return KalmanSmoother(tracking).run(0, Y)


def test_one_particle_is_the_kalman_filter_and_draws_exact_paths(exact):
    result = MarginalizedParticleFilter(tracking, num_particles=1, num_draws=4000).run(0, Y)
    for name, values in exact["filtered"].items():
        np.testing.assert_allclose(result["filtered"][name], values, atol=1e-10)
    assert result.attrs["log_evidence"] == pytest.approx(exact.attrs["log_evidence"], abs=1e-10)
    for name in ("place", "speed", "ahead"):
        white = (result["posterior"][name] - exact["smoothed"][name]) / exact["smoothed"][
            f"{name}_sd"
        ]
        np.testing.assert_allclose(white.mean("draw"), 0, atol=4 / np.sqrt(4000))
        np.testing.assert_allclose(white.std("draw"), 1, atol=4 / np.sqrt(8000))


def test_the_most_probable_linear_path_is_the_smoothers(exact):
    result = MAMParticleFilter(tracking, num_particles=2, beta=1).run(0, Y)
    for name in ("place", "speed", "ahead"):
        np.testing.assert_allclose(result["map"][name], exact["smoothed"][name], atol=1e-10)


def test_switching_model_agrees_with_enumeration():
    moves, pull, drift = (
        np.array([[0.8, 0.2], [0.4, 0.6]]),
        np.array([0.9, -0.5]),
        np.array([0.2, 1]),
    )

    def step(old, y):
        mode = numpyro.sample("mode", dist.Categorical(jnp.asarray(moves)[old["mode"]]))
        mean = jnp.asarray(pull)[mode] * old["x"]
        x = numpyro.sample("x", dist.Normal(mean, jnp.asarray(drift)[mode]))
        numpyro.sample("y", dist.Normal(x + mode, 0.5), obs=y)
        return {"mode": mode, "x": x}

    y = np.array([0.3, 1.9, -0.4, 0.1, 2.2, 0.8, 0.6])
    paths, weights, means = np.array(list(product([0, 1], repeat=len(y)))), [], []
    for modes in paths:
        loading, rows = np.eye(len(y) + 1)[0], []
        for t, mode in enumerate(modes):
            rows.append(loading := pull[mode] * loading + drift[mode] * np.eye(len(y) + 1)[t + 1])
        prior = np.array(rows) @ np.array(rows).T
        seen = prior + 0.25 * np.eye(len(y))
        chance = moves[np.append(0, modes[:-1]), modes].prod()
        weights.append(chance * stats.multivariate_normal.pdf(y, modes, seen))
        means.append(prior @ np.linalg.solve(seen, y - modes))
    posterior = np.array(weights) / sum(weights)

    model = with_step(step, mode=0, x=None)
    result = MarginalizedParticleFilter(model, num_particles=20_000, num_draws=5000).run(0, y)
    filtered, draws = result["filtered"].isel(time=-1), result["posterior"].mean(("chain", "draw"))
    assert result.attrs["log_evidence"] == pytest.approx(np.log(sum(weights)), abs=0.02)
    assert filtered["mode_prob"][1] == pytest.approx(posterior @ paths[:, -1], abs=0.015)
    assert filtered["x"] == pytest.approx((posterior @ means)[-1], abs=0.015)
    np.testing.assert_allclose(draws["mode"], posterior @ paths, atol=0.03)
    np.testing.assert_allclose(draws["x"], posterior @ means, atol=0.035)


def test_the_harmonic_model_splits_as_in_the_paper():
    found = describe(multi_harmonic, np.zeros(5))
    assert set(found.linear) == {"a", "b", "level"}
    assert set(found.nonlinear) == {"phase", "frequency", "mean_frequency"}


def bent_model(observation):
    def step(old, y):
        new = {name: numpyro.sample(name, dist.Normal(old[name], 0.3)) for name in ("u", "v")}
        numpyro.sample("y", observation(new["u"], new["v"]), obs=y)
        return new

    return with_step(step, u=None, v=None)


def test_a_bent_state_cannot_be_named_as_linear():
    model = bent_model(lambda u, v: dist.Normal(u + v * v))
    with pytest.raises(UnsupportedModelError, match="'v' is not linear-Gaussian"):
        MarginalizedParticleFilter(model, linear=["u", "v"]).run(0, np.zeros(3))


def test_a_smaller_linear_part_can_be_chosen():
    model, y = bent_model(lambda u, v: dist.Normal(u + 2 * v)), Y[:3, 1]
    options = {"linear": "u", "num_particles": 20_000, "keep_particles": True}
    result = MarginalizedParticleFilter(model, **options).run(0, y)
    assert set(result["particles"]) == {"u", "u_sd", "v", "log_weight"}
    for name, values in KalmanSmoother(model).run(0, y)["filtered"].items():
        np.testing.assert_allclose(result["filtered"][name], values, atol=0.02)
    with pytest.raises(UnsupportedModelError, match="names 'w'"):
        MarginalizedParticleFilter(model, linear=["w"]).run(0, y)
