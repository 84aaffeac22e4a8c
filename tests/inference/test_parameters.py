from functools import cache, partial

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from numpyro.infer.autoguide import AutoDelta
from numpyro.infer.util import log_density
from scipy import stats

from cardiozoo import inference as ci
from cardiozoo.models import observe

RNG = np.random.default_rng(0)
Y = 0.6 * RNG.normal(size=20).cumsum() + 0.5 * RNG.normal(size=20)
Y[[0, 7, 8]] = np.nan
SEEN, GRID = np.isfinite(Y), np.linspace(0.02, 3, 600)


def model(y):
    drift = numpyro.sample("drift", dist.LogNormal(-0.5, 0.5))

    def step(level, y_t):
        level = numpyro.sample("level", dist.Normal(level, drift), infer={"units": "mV"})
        observe("y", dist.Normal(level, 0.5), y_t)
        return level, None

    scan(step, numpyro.sample("start", dist.Normal()), y)


def prior_covariance(drift):
    return 1 + drift**2 * np.minimum.outer(*[np.arange(1, 21)] * 2)


def exact_density(drift):
    covariance = (prior_covariance(drift) + 0.25 * np.eye(20))[np.ix_(SEEN, SEEN)]
    prior = stats.lognorm(0.5, scale=np.exp(-0.5)).logpdf(drift)
    return stats.multivariate_normal(cov=covariance).logpdf(Y[SEEN]) + prior


@cache
def exact_weights():
    weights = np.exp([exact_density(drift) for drift in GRID])
    return weights / weights.sum()


def assert_mean(draws, expected):
    error = draws.std() / np.sqrt(effective_sample_size(np.asarray(draws)))
    assert error < 0.12 * draws.std()
    assert abs(draws.mean() - expected) < 4 * error


def assert_exact(draws):
    assert_mean(draws, mean := exact_weights() @ GRID)
    assert_mean((draws - mean) ** 2, exact_weights() @ (GRID - mean) ** 2)


def nuts(model, **options):
    mcmc = MCMC(NUTS(model), num_warmup=200, num_samples=1000, progress_bar=False, **options)
    mcmc.run(jax.random.key(0), Y)
    return mcmc


@pytest.mark.parametrize(("wide", "tolerance"), [(True, 1e-7), (False, 1e-4)])
def test_density_and_gradient_across_gaps(wide, tolerance):
    def density(drift):
        return log_density(ci.marginalize(model), (Y,), {}, {"drift": drift})[0]

    with jax.enable_x64(wide):
        value, gradient = jax.jit(jax.value_and_grad(density))(0.8)
    assert value == pytest.approx(exact_density(0.8), rel=tolerance)
    slope = (exact_density(0.8 + 1e-5) - exact_density(0.8 - 1e-5)) / 2e-5
    assert gradient == pytest.approx(slope, rel=tolerance)


def test_reverse_mode_gives_the_same_gradient(monkeypatch):
    monkeypatch.setattr("cardiozoo.inference.parameters.widening._FORWARD_MODE_LIMIT", 0)
    test_density_and_gradient_across_gaps(True, 1e-7)


@pytest.mark.slow
def test_nuts_matches_the_exact_posterior_and_states_follow():
    mcmc = nuts(ci.marginalize(model), num_chains=2, chain_method="vectorized")
    drift = mcmc.get_samples(True)["drift"]
    assert set(mcmc.get_samples()) == {"drift"}
    assert_exact(drift)

    def level_given(drift):
        cross = prior_covariance(drift)[:, SEEN]
        return cross[7] @ np.linalg.solve(cross[SEEN] + 0.25 * np.eye(17), Y[SEEN])

    result = ci.draw_states(model, {"drift": drift[:, ::16]}, 0, Y)
    level = result["posterior"]["level"]
    assert (level.dims, level.attrs["units"]) == (("chain", "draw", "time"), "mV")
    assert_mean(level.values[..., 7], exact_weights() @ [level_given(drift) for drift in GRID])
    roughness = level.diff("time").std("time").values.ravel()
    assert np.corrcoef(roughness, result["posterior"]["drift"].values.ravel())[0, 1] > 0.3


@pytest.mark.slow
def test_nuts_on_the_full_model_agrees():
    assert_exact(nuts(model).get_samples(True)["drift"])


@pytest.mark.slow
def test_the_mode_by_search_and_by_svi():
    mode = GRID[exact_weights().argmax()]
    assert ci.fit_parameters(model, Y)["drift"] == pytest.approx(mode, abs=0.005)
    guide = AutoDelta(marginal := ci.marginalize(model))
    svi = SVI(marginal, guide, numpyro.optim.Adam(0.03), Trace_ELBO())
    fitted = svi.run(jax.random.key(0), 400, Y, progress_bar=False)
    assert guide.median(fitted.params)["drift"] == pytest.approx(mode, abs=0.005)


@pytest.mark.slow
def test_a_switching_models_parameter():
    def coin(y):
        bias = numpyro.sample("bias", dist.Beta(2.0, 2.0))

        def step(_, y_t):
            heads = numpyro.sample("heads", dist.Bernoulli(bias))
            numpyro.sample("y", dist.Normal(heads, 0.01), obs=y_t)
            return heads, None

        scan(step, 0, y)

    flips = np.array([1, 1, 0, np.nan, 1, 1, 1, 0, 1.0])
    assert ci.fit_parameters(coin, flips)["bias"] == pytest.approx(7 / 10, abs=1e-4)


def test_particle_marginal_mh_matches_the_exact_posterior():
    method = partial(ci.ParticleFilter, num_particles=100)
    result = ci.ParticleMarginalMH(model, method=method, num_warmup=300, num_samples=2500).run(0, Y)
    assert_exact(result["posterior"]["drift"].values)


def test_refusals():
    with pytest.raises(ci.UnsupportedModelError, match="ParticleMarginalMH"):
        ci.marginalize(model, ci.ParticleFilter)
    with pytest.raises(ci.UnsupportedModelError, match="no evidence"):
        ci.ParticleMarginalMH(model, method=ci.MonteCarloKalmanFilter).run(0, Y)
    with pytest.raises(ci.DeclarationError, match="no free parameter"):
        ci.fit_parameters(numpyro.handlers.condition(model, {"drift": 1.0}), Y)
    with pytest.raises(ValueError, match="lack the parameters"):
        ci.draw_states(model, {"other": np.ones((1, 2))}, 0, Y)
