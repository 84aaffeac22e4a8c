"""A likelihood is exact, or says that it is not, or is refused."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import sample
from numpyro.contrib.control_flow import scan
from scipy import special
from toy_models import local_level, with_step

from cardiozoo import diagnostics as cd
from cardiozoo import inference as ci

Y = np.random.default_rng(2).normal(size=12).cumsum() / 3


def observed_as(density, start=None):
    def step(state, y_t):
        x = sample("x", dist.Normal(0.9 * state["x"], 0.5))
        sample("y", density(x), obs=y_t)
        return {"x": x}

    return with_step(step, x=start)


def volatile_level(state, y_t):
    h = sample("h", dist.Normal(state["h"], 0.1))
    x = sample("x", dist.Normal(state["x"], jnp.exp(h)))
    sample("y", dist.Normal(x), obs=y_t)
    return {"x": x, "h": h}


def stacked_volatility(state, y_t):
    x = sample("x", dist.Normal(state["x"], 0.1).to_event(1))
    sample("y", dist.Normal(x[0], jnp.exp(x[1])), obs=y_t)
    return {"x": x}


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (
            observed_as(lambda x: dist.Normal(0, jnp.exp(x))),
            "'x' .* only through the variance of 'y'",
        ),
        (with_step(volatile_level, x=None, h=None), "'h' .* only through the variance of 'x'"),
        (with_step(stacked_volatility, x=jnp.zeros(2)), r"'x\[1\]' .* only through a variance"),
        (
            observed_as(lambda x: dist.Normal(jnp.exp(x) * sample("e", dist.Normal()))),
            "slope in 'x' is zero",
        ),
        (observed_as(lambda x: dist.Normal(x**2)), "slope in 'x' is zero"),
        (observed_as(lambda x: dist.Normal(jnp.where(x > 0, 1.0, 0.0))), "slope in 'x' is zero"),
    ],
)
def test_a_state_that_linearizing_cannot_see_is_refused(model, message):
    with pytest.raises(ci.UnsupportedModelError, match=f"{message}.*ParticleFilter"):
        ci.KalmanSmoother(model).run(0, Y)
    found = ci.describe(model, Y)
    assert (found.likelihood, "KalmanFilter" in found.methods) == ("unavailable", False)


def switching_level(state, y_t):
    x = sample("x", dist.Normal(state["x"], 0.1 + sample("jump", dist.Bernoulli(0.1))))
    sample("y", dist.Normal(x), obs=y_t)
    return {"x": x}


def garch(state, y_t):
    y = sample("y", dist.Normal(0, jnp.sqrt(state["variance"])), obs=y_t)
    return {"variance": 0.1 + 0.2 * y**2 + 0.7 * state["variance"]}


def switching_autoregression(state, y_t):
    mode = sample("mode", dist.Bernoulli(0.1 + 0.8 * state["mode"]))
    y = sample("y", dist.Normal(mode + 0.5 * state["excess"]), obs=y_t)
    return {"mode": mode, "excess": y - mode}


GAPPY = np.where(np.arange(12) == 4, np.nan, Y)


@pytest.mark.parametrize(
    ("model", "data", "reason"),
    [
        (observed_as(lambda x: dist.Normal(x**2), 1.0), Y, "'y' is linearized"),
        (observed_as(lambda x: dist.Normal(x, 1 + x**2)), Y, "variance of 'y'"),
        (with_step(switching_level, x=None), Y, "histories of 'x' are merged"),
        (with_step(garch, variance=1.0), GAPPY, "'variance' is linearized"),
        (with_step(garch, variance=1.0), Y, None),
        (with_step(switching_autoregression, mode=0, excess=0.0), Y, None),
        (observed_as(lambda x: dist.LogNormal(x)), np.exp(Y), None),
    ],
)
def test_an_approximate_likelihood_says_so(model, data, reason):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ci.ApproximationWarning)
        jax.eval_shape(lambda: ci.log_evidence(model, data))
    said = [str(w.message) for w in caught if w.category is ci.ApproximationWarning]
    assert [reason in text for text in said] == [True] * bool(reason)
    assert (ci.describe(model, data).likelihood == "exact") == (reason is None)


def test_the_result_and_its_summary_name_the_approximation():
    result = ci.KalmanFilter(observed_as(lambda x: dist.Normal(jnp.sin(x)))).run(0, Y)
    assert result.attrs["approximation"] == "'y' is linearized through sin"
    assert "through sin" in cd.summary(result).warnings["approximate likelihood"]


@pytest.mark.parametrize(
    "move",
    [
        lambda size: sample("size", dist.LogNormal(jnp.log(size), 0.1)),
        lambda size: numpyro.deterministic("size", size * sample("factor", dist.LogNormal(0, 0.1))),
    ],
)
def test_a_model_that_is_linear_in_logs_is_exact(move):
    def model(y):
        def step(size, y_t):
            return (size := move(size)), sample("y", dist.LogNormal(jnp.log(size)), obs=y_t)

        scan(step, sample("start", dist.LogNormal(0, 10)), y)

    logs = ci.KalmanSmoother(local_level).run(0, GAPPY)
    result = ci.KalmanSmoother(model, num_draws=2000).run(0, np.exp(GAPPY))
    assert "approximation" not in result.attrs
    assert result.log_evidence == pytest.approx(logs.log_evidence - np.nansum(GAPPY))
    mean, sd = logs["smoothed"]["level"].values, logs["smoothed"]["level_sd"].values
    np.testing.assert_allclose(result["smoothed"]["size"], np.exp(mean + sd**2 / 2))
    np.testing.assert_allclose(
        result["smoothed"]["size_sd"] ** 2, np.expm1(sd**2) * np.exp(2 * mean + sd**2)
    )
    drawn = np.log(result["posterior"]["size"].values[0])
    np.testing.assert_allclose(drawn.mean(0), mean, atol=4 * sd.max() / np.sqrt(2000))
    assert not [name for name in result["posterior"] if " " in name]


def test_curved_reports_stay_in_range_or_are_marked():
    def step(state, y_t):
        x = sample("x", dist.Normal(state["x"], 1.0))
        sample("y", dist.Normal(x), obs=y_t)
        numpyro.deterministic("share", jax.nn.sigmoid(3 * x))
        numpyro.deterministic("product", x * state["x"])
        return {"x": x, "rate": jnp.exp(x)}

    result = ci.KalmanSmoother(with_step(step, x=None, rate=0.0), num_draws=20).run(0, GAPPY)
    smoothed, draws = result["smoothed"], result["posterior"]
    mean, sd, nodes = (
        smoothed["x"].values,
        smoothed["x_sd"].values,
        special.ndtri(np.arange(0.5, 4000) / 4000),
    )
    np.testing.assert_allclose(smoothed["rate"], np.exp(mean + sd**2 / 2))
    np.testing.assert_allclose(
        smoothed["share"], special.expit(3 * (mean + sd * nodes[:, None])).mean(0), atol=1e-4
    )
    assert [name for name, v in smoothed.items() if "approximation" in v.attrs] == [
        "product",
        "product_sd",
    ]
    assert "'product'" in cd.summary(result).warnings["linearized moments"]
    np.testing.assert_allclose(draws["rate"], np.exp(draws["x"]))
    np.testing.assert_allclose(
        draws["product"][..., 1:], draws["x"].values[..., 1:] * draws["x"].values[..., :-1]
    )


def test_a_row_of_a_table_of_zeros_hides_no_state():
    model = observed_as(lambda x: dist.Normal(x * jnp.asarray(np.zeros(3))[(x > 0).astype(int)]))
    assert ci.describe(model, Y).likelihood == "exact"


def test_a_folded_normal_is_not_taken_for_a_normal():
    model = observed_as(lambda x: dist.FoldedDistribution(dist.Normal(x)))
    assert "KalmanFilter" not in ci.describe(model, abs(Y)).methods
