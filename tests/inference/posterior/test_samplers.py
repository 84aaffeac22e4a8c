from functools import partial

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from grids import case, errors
from hypothesis import given
from hypothesis import strategies as st
from marks import slow
from numpyro.contrib.control_flow import scan
from scipy import stats
from toy_models import local_level

from cardiozoo import diagnostics as cd
from cardiozoo import inference as ci
from cardiozoo.inference.posterior.convergence import convergence
from cardiozoo.inference.posterior.nuts import _Chain, _State
from cardiozoo.inference.posterior.population import Run
from cardiozoo.inference.weights import pareto_k, resampled


@pytest.mark.parametrize("name", ["counts", *slow("switching")])
def test_particle_gibbs_agrees_with_quadrature(name):
    """With four particles, a wrong ancestor weight would show. The counts are non-centred."""
    model, y, exact = case(name)
    model = partial(model, centred=False) if name == "counts" else model
    options = {"num_particles": 4, "num_warmup": 100, "evidence": name == "counts"}
    result = ci.ParticleGibbs(model, num_samples=1200, **options).run(0, y)
    assert errors(result["posterior"]["sigma"], *exact["sigma"]) < 4
    assert errors(result["posterior"]["x"], *exact["x"]) < 4.5
    assert result["sample_stats"]["update_rate"].mean() > 0.2
    if name == "counts":
        error = result.attrs["log_evidence"] - exact["log_evidence"]
        assert abs(error) < 4 * cd.evidence_error(result) < 0.3


@pytest.mark.slow
def test_ancestor_sampling_looks_as_far_ahead_as_the_model_remembers():
    def model(y):
        def step(past, y_t):
            x = numpyro.sample("x", dist.Normal(0.2 * past[0] + 0.7 * past[1], 0.6))
            numpyro.sample("y", dist.StudentT(1e6, x, 1.0), obs=y_t)
            return (x, past[0]), None

        scan(step, (0.0, 0.0), y)

    y = np.random.default_rng(0).normal(1.0, 1.5, 12)
    lags = (np.eye(12) - 0.2 * np.eye(12, k=-1) - 0.7 * np.eye(12, k=-2)) / 0.6
    covariance = np.linalg.inv(lags.T @ lags + np.eye(12))
    method = ci.ParticleGibbs(
        model, num_particles=3, num_warmup=20, num_samples=3000, evidence=False
    )
    drawn = method.run(0, y)["posterior"]["x"]
    assert errors(drawn, covariance @ y, np.sqrt(covariance.diagonal())) < 4


@pytest.mark.parametrize(
    ("name", "used"),
    [
        ("volatility", "Particle"),
        pytest.param("regimes", "SwitchingKalman", marks=pytest.mark.slow),
    ],
)
def test_smc2_agrees_with_quadrature(name, used):
    model, y, exact = case(name)
    result = ci.SMC2(model, num_samples=250, num_chains=4).run(0, y)
    assert result.attrs["filter"] == f"{used}Filter"
    assert errors(result["posterior"]["sigma"], *exact["sigma"]) < 4
    # Four such runs give the log evidence a standard error of about 0.05.
    assert result.attrs["log_evidence"] == pytest.approx(exact["log_evidence"], abs=0.18)
    np.testing.assert_allclose(cd.leave_future_out(result)["score"], exact["increments"], atol=0.1)


@pytest.mark.slow
def test_metropolis_with_a_laplace_proposal_agrees_with_quadrature():
    model, y, exact = case("counts")
    method = partial(ci.LaplaceSmoother, num_particles=4)
    result = ci.ParticleMarginalMH(model, method=method, num_warmup=200, num_samples=1500).run(0, y)
    assert errors(result["posterior"]["sigma"], *exact["sigma"]) < 4


@pytest.mark.slow
def test_smc2_charges_for_a_vague_prior():
    """One datum tells far more than a population can take in at once."""

    def model(y, spread):
        mean = numpyro.sample("mean", dist.Normal(0.0, spread))

        def step(x, y_t):
            x = numpyro.sample("x", dist.Normal(x, 0.1))
            numpyro.sample("y", dist.Normal(mean + x, 1.0), obs=y_t)
            return x, None

        scan(step, 0.0, y)

    y, time = np.random.default_rng(0).normal(size=10), np.arange(1, 11)
    vague = ci.SMC2(model, num_samples=400).run(0, y, 1e3)
    covariance = 1e6 + 0.01 * np.minimum.outer(time, time) + np.eye(10)
    exact = stats.multivariate_normal(cov=covariance).logpdf(y)
    assert vague.attrs["log_evidence"] == pytest.approx(exact, abs=0.35)
    table = cd.compare(
        {"vague": vague, "tight": ci.KalmanFilter(local_level).run(0, y, spread=1.0)}
    )
    assert list(table.index) == ["tight", "vague"] and table["score"]["vague"] == pytest.approx(
        exact, abs=0.35
    )
    with pytest.raises(ci.DeclarationError, match="no free parameter"):
        ci.SMC2(local_level).run(0, y)


@pytest.mark.parametrize("is_round", [False, True])
def test_hamiltonian_steps_keep_a_skewed_density(is_round):
    """Logs of gamma variables, with a step long enough for rejections to matter."""
    shapes = np.array([2.0, 5.0])

    def at(point):
        return _State(point, (shapes * point - np.exp(point)).sum(), shapes - np.exp(point), 0.0)

    chain = _Chain(np.random.default_rng(0), at, at(np.zeros(2)), np.eye(2))
    chain.step = 0.6
    drawn = np.array([state.point for state, _ in chain.run(12000, None, is_round)])
    exact = stats.loggamma(shapes)
    assert errors(drawn[None], exact.mean(), exact.std()) < 4


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_pareto_k_finds_the_shape(shape):
    weights = stats.genpareto(shape).rvs(100_000, random_state=0)
    assert pareto_k(np.log(weights)) == pytest.approx(shape, abs=3 * (1 + shape) / np.sqrt(948))


@given(st.lists(st.floats(-20, 20) | st.just(-np.inf), min_size=1, max_size=30), st.integers(1, 50))
def test_resampling_copies_in_proportion(logs, count):
    weights = np.exp(logs := np.array([*logs, 0.0]))
    copies = np.bincount(resampled(np.random.default_rng(0), logs, count), minlength=len(logs))
    assert np.abs(copies - count * weights / weights.sum()).max() < 1 + 1e-9
    assert not copies[weights == 0].any()


def test_chains_that_differ_in_place_or_spread_are_caught():
    noise = np.random.default_rng(0).normal(size=(4, 1000, 3))
    assert convergence({"a": noise, "constant": 0 * noise}).is_good
    for odd in (noise + 0.5 * np.arange(4)[:, None, None], noise * np.arange(1, 5)[:, None, None]):
        assert not convergence({"a": noise, "b": odd}).is_good


@pytest.mark.slow
def test_smc2_renews_a_population_that_wears_slowly(monkeypatch):
    """In a long series no single step halves the effective size."""

    def model(y):
        mean = numpyro.sample("mean", dist.Normal())

        def step(_, y_t):
            x = numpyro.sample("x", dist.Normal(mean, 0.6))
            numpyro.sample("y", dist.Normal(x, 0.8), obs=y_t)
            return x, None

        scan(step, 0.0, y)

    passes, advanced = [], Run._advanced
    monkeypatch.setattr(Run, "_advanced", lambda *a: passes.append(a[-1]) or advanced(*a))
    y = np.random.default_rng(0).normal(0.4, 1.0, 5000)
    drawn = ci.SMC2(model, num_samples=150).run(0, y)["posterior"]["mean"]
    assert len(passes) < 250
    assert errors(drawn, y.sum() / 5001, 5001**-0.5) < 4
