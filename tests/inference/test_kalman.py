import dataclasses

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from dense_gaussian import LinearSystem
from hypothesis import given
from hypothesis import strategies as st
from numpyro.contrib.control_flow import scan
from scipy import stats
from toy_models import local_level, with_step

from cardiozoo import inference as ci
from cardiozoo.inference import loop


def problem(seed, steps=12, missing=0.3, **sizes):
    rng = np.random.default_rng(seed)
    system = LinearSystem.random(rng, **sizes)
    y = 3 * rng.normal(size=(steps, len(system.H)))
    y[rng.random(y.shape) < missing] = np.nan
    return system, y, rng.normal(size=(steps, len(system.F)))


def rows(group, suffix=""):
    return np.column_stack([group["x" + suffix], group["total" + suffix]])


def assert_exact(system, y, u, **options):
    result = ci.KalmanSmoother(system.model, **options).run(0, y, u)
    mean, covariance, evidence = system.posterior(y, u)
    np.testing.assert_allclose(rows(result["smoothed"]), mean, atol=1e-8)
    variance = rows(result["smoothed"], "_sd").ravel() ** 2
    np.testing.assert_allclose(variance, covariance.diagonal(), atol=1e-8)
    assert result.attrs["log_evidence"] == pytest.approx(evidence, abs=1e-8)


@pytest.mark.parametrize("linearization", ["taylor", "unscented"])
@given(seed=st.integers(0, 2**31), steps=st.integers(1, 15), missing=st.sampled_from([0, 0.4, 1]))
def test_smoother_equals_the_dense_posterior(linearization, seed, steps, missing):
    assert_exact(*problem(seed, steps, missing), linearization=linearization)


def test_many_channels():
    assert_exact(*problem(0, channels=6))


@pytest.mark.parametrize("linearization", ["taylor", "unscented"])
def test_a_state_that_is_known_exactly(linearization):
    system, y, u = problem(1)
    system = dataclasses.replace(system, F=np.eye(3), G=system.G * [[1], [1], [0]], S=0 * system.S)
    assert_exact(system, y, u, linearization=linearization)


def test_filter_equals_the_dense_posterior_of_each_prefix():
    system, y, u = problem(2)
    filtered = ci.KalmanFilter(system.model).run(0, y, u)["filtered"]
    for t in range(len(y)):
        mean, covariance, _ = system.posterior(y[: t + 1], u[: t + 1])
        np.testing.assert_allclose(rows(filtered)[t], mean[-1], atol=1e-8)
        np.testing.assert_allclose(rows(filtered, "_sd")[t] ** 2, covariance.diagonal()[-4:], 1e-8)


def test_paths_have_the_joint_posterior():
    system, y, u = problem(3, steps=5)
    result = ci.KalmanSmoother(system.model, num_draws=500, num_chains=4).run(0, y, u)
    posterior, (mean, covariance, _) = result["posterior"], system.posterior(y, u)
    assert posterior["x"].dims == ("chain", "draw", "time", "x_dim_0")
    draws = np.concatenate([posterior["x"], posterior["total"].values[..., None]], -1)
    draws, variance = draws.reshape(2000, -1), covariance.diagonal()
    assert np.abs((draws.mean(0) - mean.ravel()) / np.sqrt(variance / 2000)).max() < 4
    standard_error = np.sqrt((np.outer(variance, variance) + covariance**2) / 2000)
    assert np.abs((np.cov(draws.T) - covariance) / standard_error).max() < 4.5


def test_log_likelihood_and_replicas_follow_the_paths():
    y = np.array([0.3, np.nan, 1.0])
    result = ci.KalmanSmoother(local_level, num_draws=2000).run(0, y, noise=0.5)
    level = result["posterior"]["level"].values
    expected = np.nan_to_num(stats.norm(level, 0.5).logpdf(y))
    np.testing.assert_allclose(result["log_likelihood"]["y"], expected, atol=1e-9)
    errors = (result["posterior_predictive"]["y"].values - level).ravel() / 0.5
    assert stats.kstest(errors, "norm").pvalue > 0.001


@pytest.mark.parametrize("unit", [1e-9, 1e6])
@pytest.mark.parametrize("linearization", ["taylor", "unscented"])
def test_units_do_not_matter(unit, linearization):
    y = np.random.default_rng(0).normal(size=50).cumsum()
    smoother = ci.KalmanSmoother(local_level, linearization=linearization)
    plain = smoother.run(0, y)
    scaled = smoother.run(0, y * unit, drift=0.1 * unit, noise=unit, spread=10 * unit)
    for name in ("level", "level_sd"):
        np.testing.assert_allclose(scaled["smoothed"][name] / unit, plain["smoothed"][name], 1e-9)
    shift = len(y) * np.log(unit)
    assert scaled.attrs["log_evidence"] + shift == pytest.approx(plain.attrs["log_evidence"])


def test_a_million_steps_reach_the_steady_state():
    rng = np.random.default_rng(0)
    level = 0.1 * rng.normal(size=10**6).cumsum()
    smoothed = ci.KalmanSmoother(local_level).run(0, level + rng.normal(size=10**6))["smoothed"]
    steady = 0.1 / np.sqrt(0.1**2 + 4)  # q r / sqrt(q² + 4 q r)
    np.testing.assert_allclose(smoothed["level_sd"][500:-500] ** 2, steady, rtol=1e-10)
    assert np.var(smoothed["level"].values - level) == pytest.approx(steady, rel=0.03)


def test_recomputed_chunks_equal_kept_ones(monkeypatch):
    y = np.random.default_rng(0).normal(size=8 * loop.CHUNK + 5)
    kept = ci.KalmanSmoother(local_level).run(0, y)
    monkeypatch.setattr(loop, "TAPE_BYTES", 0)
    xr.testing.assert_identical(ci.KalmanSmoother(local_level).run(0, y), kept)


def test_new_length_and_numbers_compile_nothing(compilations):
    def step(state, y_t):
        x = numpyro.sample("x", dist.Normal(jnp.tanh(state["x"]) * gain, 0.3))
        numpyro.sample("y", dist.Normal(jnp.logaddexp(x, 0.0), 0.5), obs=y_t)
        return {"x": x}

    gain = 0.9
    ci.KalmanSmoother(with_step(step, x=None)).run(0, np.ones(30))
    assert compilations
    compilations.clear()
    gain = 0.2
    second = ci.KalmanSmoother(with_step(step, x=None)).run(1, np.append(np.nan, np.ones(5000)))
    assert not compilations
    assert second["filtered"]["x_sd"][0] == pytest.approx(np.hypot(0.2, 0.3))


def test_log_normal_observations_carry_their_jacobian():
    def step(state, y_t):
        level = numpyro.sample("level", dist.Normal(state["level"], 0.1))
        numpyro.sample("y", dist.LogNormal(level, 1.0), obs=y_t)
        return {"level": level}

    logs = np.array([0.5, np.nan, -1.0, 2.0])
    result = ci.KalmanFilter(with_step(step, level=None)).run(0, np.exp(logs))
    plain = ci.KalmanFilter(local_level).run(0, logs, spread=1.0)
    xr.testing.assert_allclose(result["filtered"].dataset, plain["filtered"].dataset)
    expected = plain.attrs["log_evidence"] - np.nansum(logs)
    assert result.attrs["log_evidence"] == pytest.approx(expected)


def test_a_missing_value_that_is_fed_back_is_integrated_out():
    def step(state, y_t):
        return {"last": numpyro.sample("y", dist.Normal(0.5 * state["last"], 1.0), obs=y_t)}

    result = ci.KalmanSmoother(with_step(step, last=0.0)).run(0, np.array([2.0, np.nan, 1.0]))
    np.testing.assert_allclose(result["smoothed"]["last"], [2, (1 + 0.5) / 1.25, 1])
    np.testing.assert_allclose(result["smoothed"]["last_sd"] ** 2, [0, 1 / 1.25, 0], atol=1e-12)


@pytest.mark.parametrize(
    ("linearization", "mean", "variance"),
    [("taylor", 4, 4 * 4 * 0.25), ("unscented", 4 + 0.25, 4 * 4 * 0.25 + 2 * 0.25**2)],
)
def test_moments_of_squared_noise(linearization, mean, variance):
    def step(state, y_t):
        x = numpyro.sample("w", dist.Normal(2.0, 0.5)) ** 2
        numpyro.sample("y", dist.Normal(x, 1.0), obs=y_t)
        return {"x": x}

    method = ci.KalmanFilter(with_step(step, x=0.0), linearization=linearization)
    filtered = method.run(0, np.array([np.nan]))["filtered"]
    assert filtered["x"].item() == pytest.approx(mean)
    assert filtered["x_sd"].item() ** 2 == pytest.approx(variance)


@pytest.mark.parametrize("linearization", ["taylor", "unscented"])
def test_angles_equal_the_unwrapped_problem(linearization):
    def circling(y):
        def step(angle, y_t):
            angle = numpyro.sample("angle", dist.VonMises(angle + 0.5, 1e4))
            numpyro.sample("y", dist.VonMises(angle, 1e3), obs=y_t)
            return angle, None

        scan(step, numpyro.sample("start", dist.VonMises(0.0, 1e2)), y)

    turns, wobble = 0.5 * np.arange(1, 61), 0.03 * np.random.default_rng(0).normal(size=60)
    method = ci.KalmanSmoother(circling, linearization=linearization)
    angle = method.run(0, np.angle(np.exp(1j * (turns + wobble))))["smoothed"]["angle"].values
    line = ci.KalmanSmoother(local_level).run(0, wobble, drift=0.01, noise=1e-3**0.5, spread=0.1)
    expected = np.angle(np.exp(1j * (turns + line["smoothed"]["level"].values)))
    np.testing.assert_allclose(angle, expected, atol=1e-4)


def test_result_survives_netcdf(tmp_path):
    system, y, u = problem(4)
    result = ci.KalmanSmoother(system.model, num_draws=3).run(7, y, u)
    result.to_netcdf(tmp_path / "result.nc", engine="h5netcdf")
    xr.testing.assert_identical(xr.load_datatree(tmp_path / "result.nc"), result)
    assert result.attrs["seed"] == 7
    np.testing.assert_array_equal(result["observed_data"]["y"], y)


def test_breakdown_names_the_time_step():
    with pytest.raises(ci.InferenceError, match="time step 2"):
        ci.KalmanFilter(local_level).run(0, np.array([0, 1, np.inf, 2]))


def test_a_site_that_is_not_gaussian_is_refused():
    def step(state, y_t):
        numpyro.sample("y", dist.StudentT(3.0, state["x"]), obs=y_t)
        return state

    with pytest.raises(ci.UnsupportedModelError, match="'y' is StudentT"):
        ci.KalmanFilter(with_step(step, x=None)).run(0, np.zeros(3))


def test_a_step_that_needs_the_runtime_still_runs():
    def step(state, y_t):
        x = numpyro.sample("x", dist.MultivariateNormal(state["x"], (1 + y_t**2) * jnp.eye(2)))
        numpyro.sample("y", dist.Normal(jnp.sort(x)[1], 1.0), obs=y_t)
        return {"x": x}

    result = ci.KalmanFilter(with_step(step, x=np.array([1.0, 0.0]))).run(0, np.array([2.0]))
    np.testing.assert_allclose(result["filtered"]["x"][0], [1 + 5 / 6, 0])


@pytest.mark.parametrize("spread", [1.0, 1e6])
def test_a_start_far_vaguer_than_the_noise_loses_no_digits(spread):
    """A straight line, against Bayesian regression in the information form."""
    design = np.column_stack([np.ones(12), np.arange(1.0, 13)])
    y = design @ [0.5, 0.1] + np.random.default_rng(0).normal(size=12) / 1000

    def model(y):
        def step(old, y_t):
            numpyro.sample("y", dist.Normal(level := old["level"] + old["slope"], 1e-3), obs=y_t)
            return old | {"level": level}

        start = numpyro.sample("start", dist.Normal(np.zeros(2), spread).to_event(1))
        with_step(step, level=start[0], slope=start[1])(y)

    covariance = np.linalg.inv(1e6 * design.T @ design + np.eye(2) / spread**2)
    mean = 1e6 * covariance @ design.T @ y
    misfit = 1e6 * ((y - design @ mean) ** 2).sum() + mean @ mean / spread**2
    volume = np.linalg.slogdet(covariance / spread**2)[1] - 12 * np.log(2e-6 * np.pi)
    result = ci.KalmanSmoother(model, num_draws=2000).run(0, y)
    for own in (result, ci.KalmanFilter(model).run(0, y)):
        assert own.log_evidence == pytest.approx((volume - misfit) / 2, abs=1e-7)
    sd = np.sqrt((design @ covariance * design).sum(1))
    np.testing.assert_allclose(result["smoothed"]["level"], design @ mean, atol=1e-10)
    np.testing.assert_allclose(result["smoothed"]["level_sd"], sd, rtol=1e-7)
    scores = (result["posterior"]["start"].values[0] - mean) / np.sqrt(np.diag(covariance))
    np.testing.assert_allclose([scores.mean(0), scores.std(0) - 1], 0, atol=4 / 2000**0.5)
