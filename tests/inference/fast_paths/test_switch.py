"""Each trick gives what plain JAX gives."""

import numpy as np
import numpyro.distributions as dist
import pytest
import xarray as xr
from marks import slow
from numpyro import sample
from numpyro_oracle import exact
from saved_streams import CASES, hidden_chain
from toy_models import with_step

from cardiozoo import inference as ci
from cardiozoo.inference.speed.switch import is_on, plain_jax


@pytest.mark.parametrize(
    "name", ["kalman", "switching", "hidden_chain", *slow("marginalized", "map", "variable_rate")]
)
def test_a_filter_gives_the_same_result_without_them(name, compilations):
    make, y = CASES[name]
    quick = make().run(3, np.where(np.arange(len(y)) == 4, np.nan, y))
    compilations.clear()
    with plain_jax():
        assert not is_on()
        plain = make().run(3, np.where(np.arange(len(y)) == 4, np.nan, y))
    assert compilations
    xr.testing.assert_allclose(quick, plain, atol=1e-9)


def test_a_plain_chain_is_smoothed_as_any_switching_model_across_chunks():
    y = np.random.default_rng(0).normal(size=20_000)
    y[[0, 9000]] = np.nan, 60.0  # the second has no likelihood that a float can hold
    method = ci.SwitchingKalmanSmoother(with_step(hidden_chain, mode=0))
    quick = method.run(0, y)
    with plain_jax():
        xr.testing.assert_allclose(quick, method.run(0, y), atol=1e-9)


def test_a_chain_with_vanishing_odds_is_kept_in_logarithms():
    def step(state, y_t):
        mode = sample("mode", dist.Bernoulli(logits=1000.0 * (2 * state["mode"] - 1)))
        sample("y", dist.Normal(1.0 * mode, 0.1), obs=y_t)
        return {"mode": mode}

    result = ci.SwitchingKalmanSmoother(with_step(step, mode=0)).run(0, np.ones(30))
    assert result["smoothed"]["mode_prob"][0, 1] == pytest.approx(1)


def test_many_states_and_channels_take_one_update():
    rng = np.random.default_rng(1)
    move, seen, y = rng.normal(size=(30, 30)) / 6, rng.normal(size=(6, 30)), rng.normal(size=(4, 6))
    present = rng.random((4, 6)) < 0.8

    def step(state, now):
        x = sample("x", dist.Normal(move @ state["x"], 0.5).to_event(1))
        sample("y", dist.Normal(seen @ x, 0.1).mask(now[1]), obs=now[0])
        return {"x": x}

    model = with_step(step, x=np.zeros(30))
    truth, result = exact(model, (y, present)), ci.KalmanSmoother(model).run(0, (y, present))
    assert result.log_evidence == pytest.approx(truth.log_evidence, abs=1e-8)
    np.testing.assert_allclose(result["smoothed"]["x"], truth.mean["x"], atol=1e-9)
    np.testing.assert_allclose(result["smoothed"]["x_sd"], truth.sd["x"], atol=1e-9)


@pytest.mark.parametrize("first_sd, step_sd", [(0, 0), (1, 0), (0, 1)])
def test_particles_share_a_covariance_only_if_no_draw_bears_on_it(first_sd, step_sd):
    def scale(own, mode):
        return 0.5 + mode if own else 0.5

    def step(state, y_t):
        mode = sample("mode", dist.Bernoulli(0.2 + 0.6 * state["mode"]))
        x = sample("x", dist.Normal(state["x"] + mode, scale(step_sd, mode)))
        sample("y", dist.Normal(x, 1.0), obs=y_t)
        return {"mode": mode, "x": x}

    def model(y):
        mode = sample("first_mode", dist.Bernoulli(0.5))
        with_step(step, mode=mode, x=sample("start", dist.Normal(0.0, scale(first_sd, mode))))(y)

    method = ci.MarginalizedParticleFilter(model, num_particles=16, keep_particles=True, pit=False)
    spreads = method.run(0, np.zeros(2))["particles"]["x_sd"].values[0]
    after = [(1 / (a**2 + b**2) + 1) ** -0.5 for a, b in [(0.5, 0.5), (0.5, 1.5), (1.5, 0.5)]]
    expected = {after[0], after[step_sd], after[2 * first_sd]}
    assert set(spreads.round(9)) == {round(own, 9) for own in expected}
