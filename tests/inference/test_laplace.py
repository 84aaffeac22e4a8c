from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from grids import GRID, PERSISTENCE, SEEN, autoregression, moments, on_the_grid, simulated
from numpyro.contrib.control_flow import scan
from scipy import optimize
from toy_models import with_step

from cardiozoo import diagnostics as cd
from cardiozoo import inference as ci

STEPS, SIGMA = 25, 0.7


def dense_laplace(log_density, size, outputs):
    """Newton's method and the Hessian on all the noise at once."""
    with jax.enable_x64(True):
        loss = jax.jit(jax.value_and_grad(lambda w: -log_density(w)))
        hessian = jax.jit(jax.hessian(lambda w: -log_density(w)))
        options = {"jac": True, "hess": hessian, "method": "trust-exact", "tol": 1e-9}
        found = optimize.minimize(lambda w: jax.device_get(loss(w)), np.zeros(size), **options)
        curvature, slope = np.asarray(hessian(found.x)), np.asarray(jax.jacfwd(outputs)(found.x))
        mean = np.asarray(outputs(found.x))
    evidence = -found.fun - np.linalg.slogdet(curvature / (2 * np.pi))[1] / 2
    return evidence, mean, np.sqrt(np.diag(slope @ np.linalg.solve(curvature, slope.T)))


def dense_autoregression(y, kind, sigma):
    lags = np.arange(1, len(y) + 1)[:, None] - np.arange(len(y) + 1)
    loading = np.where(lags >= 0, PERSISTENCE ** np.abs(lags), 0) * np.r_[1, [sigma] * len(y)]

    def log_density(noise):
        seen = SEEN[kind][0](loading @ noise).log_prob(np.nan_to_num(y))
        return dist.Normal().log_prob(noise).sum() + (seen * ~np.isnan(y)).sum()

    return dense_laplace(log_density, len(y) + 1, lambda noise: loading @ noise)


def with_gap(kind):
    y = simulated(kind, STEPS)
    y[4:6] = np.nan
    return y


@pytest.mark.parametrize("kind", ["volatility", "counts", "outliers"])
def test_it_is_the_laplace_approximation(kind):
    y = with_gap(kind)
    y[10] += 9 * (kind == "outliers")  # where the curvature is negative
    result = ci.LaplaceSmoother(autoregression).run(0, y, kind, SIGMA)
    evidence, mean, sd = dense_autoregression(y, kind, SIGMA)
    assert result.attrs["log_evidence"] == pytest.approx(evidence, abs=1e-4)
    np.testing.assert_allclose(result["smoothed"]["x"], mean, atol=1e-4)
    np.testing.assert_allclose(result["smoothed"]["x_sd"], sd, atol=1e-4)
    assert "approximate likelihood" in cd.summary(result).warnings


def test_a_state_in_another_states_variance():
    """The dynamics are curved, so their second derivatives count."""

    def step(state, y_t):
        spread = numpyro.sample("spread", dist.Normal(0.9 * state["spread"], 0.4))
        level = numpyro.sample("level", dist.Normal(state["level"], jnp.exp(spread)))
        numpyro.sample("y", dist.Normal(level, 0.5), obs=y_t)
        return {"spread": spread, "level": level}

    def levels(noise):
        spreads = np.tril(0.9 ** np.subtract.outer(range(12), range(12))) @ (0.4 * noise[:12])
        return jnp.cumsum(jnp.exp(spreads) * noise[12:])

    def log_density(noise):
        return (
            dist.Normal().log_prob(noise).sum() + dist.Normal(levels(noise), 0.5).log_prob(y).sum()
        )

    y = np.random.default_rng(0).normal(size=12).cumsum()
    result = ci.LaplaceSmoother(with_step(step, spread=0.0, level=0.0)).run(0, y)
    evidence, mean, sd = dense_laplace(log_density, 24, levels)
    assert result.attrs["log_evidence"] == pytest.approx(evidence, abs=1e-4)
    np.testing.assert_allclose(result["smoothed"]["level"], mean, atol=1e-4)
    np.testing.assert_allclose(result["smoothed"]["level_sd"], sd, atol=1e-4)


def test_it_is_exact_on_a_linear_model_with_a_flat_start_and_data_fed_back():
    def model(y):
        def step(carry, y_t):
            level = numpyro.sample("level", dist.Normal(carry[0], 0.3))
            seen = numpyro.sample("y", dist.Normal(level + 0.5 * carry[1], 1.0), obs=y_t)
            return (level, seen), None

        scan(step, (numpyro.sample("start", dist.Normal().mask(False)), 0.0), y)

    ours, exact = (
        m(model).run(0, with_gap("gaussian")) for m in (ci.LaplaceSmoother, ci.KalmanSmoother)
    )
    assert ours.attrs["log_evidence"] == pytest.approx(exact.attrs["log_evidence"], abs=1e-8)
    np.testing.assert_allclose(ours["smoothed"]["level_sd"], exact["smoothed"]["level_sd"], 1e-8)
    assert "approximation" not in ours.attrs


def test_weights_correct_the_draws_and_the_evidence():
    y = with_gap("counts")
    method = ci.LaplaceSmoother(autoregression, num_draws=4000, num_chains=2, num_particles=2)
    result = method.run(0, y, "counts", SIGMA)
    terms, _, smoothed = on_the_grid(y, "counts", SIGMA)
    mean, sd = moments(smoothed, GRID)
    size = 8000 * result.attrs["weight_share"] / 2  # resampling at most halves it
    errors = (result["posterior"]["x"].mean(("chain", "draw")).values - mean) / sd
    assert np.abs(errors).max() < 4 / np.sqrt(size)
    assert np.abs((result["smoothed"]["x"].values - mean) / sd).max() > 8 / np.sqrt(size)
    assert result.attrs["log_evidence"] == pytest.approx(terms.sum(), abs=3 / np.sqrt(size))
    assert result.attrs["pareto_k"] < 0.7


def test_the_gradient_follows_the_mode():
    y = with_gap("counts")
    with pytest.warns(ci.ApproximationWarning):  # and from float32
        slope = jax.jit(jax.grad(partial(ci.log_evidence, autoregression, y, "counts")))(SIGMA)
    low, high = (
        ci.LaplaceSmoother(autoregression).run(0, y, "counts", SIGMA + d).attrs["log_evidence"]
        for d in (-1e-3, 1e-3)
    )
    assert float(slope) == pytest.approx((high - low) / 2e-3, abs=2e-3)


@pytest.mark.parametrize(
    ("seen", "message"),
    [
        (lambda x: dist.Normal(jnp.sign(x), 1.0), "slope in 'x' is zero"),
        (lambda x: dist.Laplace(x, 1.0), "not smooth"),
    ],
)
def test_it_refuses_what_has_no_curvature(seen, message):
    def step(state, y_t):
        x = numpyro.sample("x", dist.Normal(state["x"], 1.0))
        numpyro.sample("y", seen(x), obs=y_t)
        return {"x": x}

    with pytest.raises(ci.UnsupportedModelError, match=message):
        ci.LaplaceSmoother(with_step(step, x=0.0)).run(0, np.ones(5))


def test_an_impossible_datum_is_an_error():
    y = with_gap("counts")
    y[3] = -1.0
    with pytest.raises(ci.InferenceError, match="outside its distribution's support"):
        ci.LaplaceSmoother(autoregression).run(0, y, "counts", SIGMA)
