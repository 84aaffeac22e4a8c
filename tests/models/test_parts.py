import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import log_density
from scipy import stats

from cardiozoo import diagnostics as cd
from cardiozoo import inference as ci
from cardiozoo import models as cm

Y = np.random.default_rng(0).normal(size=12)
LAGS = abs(np.subtract.outer(np.arange(12), np.arange(12)))
POLE = np.exp(-2 * np.pi * 0.3 / 4)
PARTS = {  # each part from one number, and its correlations when that is 0.3
    "drift": (lambda value: cm.Drift(value, 4.0), np.exp(-LAGS / 1.2)),
    "bands": (
        lambda value: cm.Bands((value,), 4.0),
        POLE**LAGS * (1 + LAGS * (1 - POLE**2) / (1 + POLE**2)),
    ),
    "tone": (
        lambda value: cm.Oscillation(value, 2.0, 4.0),
        np.exp(-LAGS / 8) * np.cos(2 * np.pi * 0.3 * LAGS / 4),
    ),
}


def seen_in_noise(y, make):
    part = make(numpyro.sample("value", dist.Uniform(0.0, 1.0)))

    def step(x, y_t):
        x = part.step("x", x)
        numpyro.sample("y", dist.Normal(jnp.ravel(x)[0], 0.5), obs=y_t)
        return x, None

    scan(step, part.start("x"), y)


@pytest.mark.parametrize(("make", "correlations"), PARTS.values(), ids=PARTS)
def test_a_part_with_a_sampled_number_has_its_closed_form(make, correlations):
    marginal = ci.marginalize(lambda y: seen_in_noise(y, make))
    found = jax.jit(lambda value: log_density(marginal, (Y,), {}, {"value": value})[0])(0.3)
    exact = stats.multivariate_normal(cov=correlations + 0.25 * np.eye(12)).logpdf(Y)
    assert found == pytest.approx(exact, abs=1e-4)


def test_a_part_is_learned_and_the_summary_says_what_it_left_unchecked():
    y = np.sqrt(2) * np.cos(2 * np.pi * 0.6 * np.arange(80) / 4)
    method = ci.Auto(lambda y: seen_in_noise(y, PARTS["tone"][0]), num_draws=100, progress=False)
    fit = method.run(0, y)
    assert fit["posterior"]["value"].median() == pytest.approx(0.6, abs=0.03)
    assert "fit to the data was not checked" in str(cd.summary(fit))
