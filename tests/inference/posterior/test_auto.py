import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from grids import GRID, SIGMAS, by_quadrature, case, errors, forward_backward, moments
from numpyro.contrib.control_flow import scan
from scipy import stats
from toy_models import with_step

import cardiozoo as cz
from cardiozoo import diagnostics as cd
from cardiozoo import inference as ci


def auto(model, *args, draws=500):
    return ci.Auto(model, num_draws=draws, progress=False).run(0, *args)


def check(result, exact):
    assert errors(result["posterior"]["sigma"], *exact["sigma"]) < 4
    mean, sd = exact["x"]
    is_open = sd > 0.2  # a mode that is all but certain may never be drawn otherwise
    assert errors(result["posterior"]["x"][..., is_open], mean[is_open], sd[is_open]) < 4.5
    error = result.attrs["log_evidence"] - exact["log_evidence"]
    assert abs(error) < 4 * result.attrs["log_evidence_se"] < 0.3
    assert result.attrs["exact"] and result.attrs["reliable"]


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("volatility", "LaplaceSmoother + particle weights"),
        ("regimes", "SwitchingKalmanSmoother"),
        pytest.param(
            "switching", "SwitchingKalmanFilter + particle weights", marks=pytest.mark.slow
        ),
    ],
)
def test_it_agrees_with_quadrature(name, method):
    model, y, exact = case(name)
    check(result := auto(model, y), exact)
    assert result.attrs["method"].endswith(method)


@pytest.mark.slow
def test_it_notices_a_mode_that_laplace_misses():
    """The data see the state's square, so each sign is a mode."""

    def model(y):
        sigma = numpyro.sample("sigma", dist.LogNormal(-0.7, 0.4))

        def step(x, y_t):
            x = numpyro.sample("x", dist.Normal(0.8 * x, sigma))
            numpyro.sample("y", dist.Normal(x**2, 1.0), obs=y_t)
            return x, None

        scan(step, numpyro.sample("start", dist.Normal(0.3, 1.0)), y)

    def on_the_grid(sigma, width=GRID[1] - GRID[0]):
        moves = stats.norm.pdf(GRID, 0.8 * GRID[:, None], sigma) * width
        seen = stats.norm.pdf(y[:, None], GRID**2)
        return forward_backward(stats.norm.pdf(GRID, 0.3) * width, moves, seen)

    y = np.array([3.0, 4.0, 2.5, 0.0, -0.5, 0.2, 0.0, 3.0, 4.5, 3.0])
    check(result := auto(model, y), by_quadrature(on_the_grid, GRID))
    assert "LaplaceSmoother failed" in result.attrs["reason"]


@pytest.mark.slow
def test_it_leaves_a_poor_mode_that_no_filter_would():
    """The level shifts, and the first search takes the longer stretch for outliers."""

    def model(y):
        def step(x, y_t):
            x = numpyro.sample("x", dist.Normal(x, 0.1))
            numpyro.sample("y", dist.StudentT(3.0, x, 0.3), obs=y_t)
            return x, None

        scan(step, numpyro.sample("start", dist.Normal(0.0, 4.0)), y)

    y, grid = 8.0 * (np.arange(30) >= 12), np.linspace(-4, 12, 641)
    moves, seen = stats.norm.pdf(grid, grid[:, None], 0.1), stats.t.pdf(y[:, None], 3, grid, 0.3)
    terms, _, smoothed = forward_backward(stats.norm.pdf(grid, 0, 4) / 40, moves / 40, seen)
    result = auto(model, y, draws=200)
    assert errors(result["posterior"]["x"], *moments(smoothed, grid)) < 4.5
    assert abs(result.attrs["log_evidence"] - terms.sum()) < 4 * result.attrs["log_evidence_se"]


@pytest.mark.slow
def test_many_parameters_over_a_plate_have_their_closed_form(capsys, tmp_path):
    members, steps = 12, 15

    def model(y):
        with numpyro.plate("record", members):
            mean = numpyro.sample("mean", dist.Normal(1.0, 2.0))
        numpyro.deterministic("twice", 2 * mean)

        def step(x, y_t):
            with numpyro.plate("record", members):
                x = numpyro.sample("x", dist.Normal(x, 0.3))
                numpyro.sample("y", dist.Normal(mean + x, 1.0), obs=y_t)
            return x, None

        scan(step, jnp.zeros(members), y)

    y, time = np.random.default_rng(0).normal(size=(steps, members)), np.arange(1, steps + 1)
    weights = np.linalg.solve(0.09 * np.minimum.outer(time, time) + np.eye(steps), np.ones(steps))
    variance = 1 / (1 / 4 + weights.sum())
    result = ci.Auto(model, num_draws=300, num_chains=2).run(0, y)
    drawn = result["posterior"]
    assert errors(drawn["mean"], variance * (1 / 4 + weights @ y), np.sqrt(variance)) < 4
    assert drawn["x"].dims == ("chain", "draw", "time", "record")
    np.testing.assert_allclose(drawn["twice"], 2 * drawn["mean"])
    assert "exactly" in result.attrs["report"] and result.attrs["report"] in capsys.readouterr().err
    result.to_netcdf(tmp_path / "fit.nc")
    assert cz.load(tmp_path / "fit.nc").attrs["method"] == result.attrs["method"]


def test_a_discrete_parameter_and_too_few_draws():
    def model(y):
        jump = numpyro.sample("jump", dist.Categorical(jnp.array([0.2, 0.3, 0.5])))
        sigma = numpyro.sample("sigma", dist.LogNormal(-0.7, 0.4))

        def step(x, y_t):
            x = numpyro.sample("x", dist.Normal(0.5 * jump, sigma))
            numpyro.sample("y", dist.Normal(x, 1.0), obs=y_t)
            return x, None

        scan(step, 0.0, y)

    y = np.array([0.3, 1.2, -0.4, 0.9, 0.1])
    seen = stats.norm.pdf(y[:, None, None], [[0], [0.5], [1]], np.hypot(1, SIGMAS)).prod(0)
    odds = seen @ stats.norm.pdf(np.log(SIGMAS), -0.7, 0.4) * [0.2, 0.3, 0.5]
    assert (
        errors(auto(model, y)["posterior"]["jump"], *moments(odds / odds.sum(), np.arange(3))) < 4
    )
    with pytest.warns(ci.ConvergenceWarning, match="too few draws"):
        few = auto(model, y, draws=3)
    assert not few.attrs["reliable"] and "unreliable draws" in cd.summary(few).warnings


@pytest.mark.slow
def test_noise_with_no_gaussian_form_goes_to_particle_gibbs():
    def step(state, y_t):
        x = numpyro.sample("x", dist.Logistic(0.8 * state["x"], 0.4))
        numpyro.sample("y", dist.Logistic(x, 0.5), obs=y_t)
        return {"x": x}

    y, width = np.array([0.5, 2.0, 1.0, -1.5, 0.0, 0.4]), GRID[1] - GRID[0]
    moves = stats.logistic.pdf(GRID, 0.8 * GRID[:, None], 0.4) * width
    seen = stats.logistic.pdf(y[:, None], GRID, 0.5)
    smoothed = forward_backward(stats.norm.pdf(GRID) * width, moves, seen)[2]
    result = auto(with_step(step, x=None), y)
    assert result.attrs["method"] == "Auto: ParticleGibbs"
    assert errors(result["posterior"]["x"], *moments(smoothed, GRID)) < 4


@pytest.mark.slow
def test_what_no_filter_can_correct_is_called_approximate(monkeypatch):
    """A still rate under a vague prior is gamma, which each path's own particles come near."""

    def model(y):
        def step(x, y_t):
            x = numpyro.sample("x", dist.Normal(x, 1e-4))
            numpyro.sample("y", dist.Poisson(jnp.exp(x)), obs=y_t)
            return x, None

        scan(step, numpyro.sample("start", dist.Normal(0.0, 30.0)), y)

    monkeypatch.setattr("cardiozoo.inference.posterior.routes._filters", lambda _: None)
    monkeypatch.setattr(
        "cardiozoo.inference.posterior.routes.Correction.choose_filter", lambda _: None
    )
    with pytest.warns(ci.ApproximationWarning):
        result = auto(model, np.array([2.0, 1.0, 3.0]))
    exact = stats.loggamma(6, loc=-np.log(3))
    assert not result.attrs["exact"] and "Approximate" in result.attrs["report"]
    assert errors(result["posterior"]["start"], exact.mean(), exact.std()) < 4
