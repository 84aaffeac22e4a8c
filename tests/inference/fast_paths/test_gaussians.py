"""Zeros, the short form, blocks of time and renewals, each against an independent answer."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpyro import sample
from numpyro_oracle import exact
from toy_models import local_level, with_step

from cardiozoo import inference as ci
from cardiozoo.inference.declaration.reader import read
from cardiozoo.inference.linalg import invert
from cardiozoo.inference.precision import float64
from cardiozoo.inference.switching import smoother

N = 12
RATES = np.linspace(0.5, 0.95, N)
DYNAMICS = {
    "diagonal": lambda x: RATES * x,
    "pairs": lambda x: np.kron(np.eye(N // 2), [[0.8, 0.5], [-0.5, 0.8]]) @ x,
    "shifted": lambda x: 0.5 * jnp.roll(x, 1) + 0.4 * x[np.arange(N) // 2 * 2].at[3].set(0.0),
}


def system(move):
    def step(state, y_t):
        x = sample("x", dist.Normal(move(state["x"]), RATES).to_event(1))
        sample("y", dist.Normal(jnp.stack([x.sum(), x[1]]), 0.3).to_event(1), obs=y_t)
        return {"x": x}

    return with_step(step, x=np.ones(N))


def kernel_of(model, y):
    with float64():
        return ci.KalmanFilter(model)._kernel(read(model, y).declaration)


def assert_exact(model, y):
    truth, result = exact(model, y), ci.KalmanSmoother(model).run(0, y)
    assert result.log_evidence == pytest.approx(truth.log_evidence, abs=1e-8)
    np.testing.assert_allclose(result["smoothed"]["x"], truth.mean["x"], atol=1e-9)
    np.testing.assert_allclose(result["smoothed"]["x_sd"], truth.sd["x"], atol=1e-9)


@pytest.mark.parametrize("name", DYNAMICS)
def test_zeros_are_found_and_change_nothing(name):
    model, y = system(DYNAMICS[name]), np.random.default_rng(0).normal(size=(5, 2))
    assert all(kernel_of(model, y).sparsity)
    assert_exact(model, y)


@pytest.mark.parametrize(
    "move",
    [
        lambda x: 0.9 * jnp.roll(x.astype(jnp.float32), 1),
        lambda x: jnp.fft.irfft(jnp.fft.rfft(x) * np.exp(1j * RATES[:7])),
    ],
)
def test_a_state_may_pass_through_other_kinds_of_number(move):
    y = np.random.default_rng(0).normal(size=(5, 2))
    with float64():
        matrix = np.asarray(jax.vmap(move, 1, 1)(np.eye(N)), float)
    result, truth = (ci.KalmanFilter(system(f)).run(0, y) for f in (move, lambda x: matrix @ x))
    assert result.log_evidence == pytest.approx(truth.log_evidence, abs=1e-5)
    assert "approximation" not in result.attrs


def test_a_zero_that_becomes_a_number_is_noticed():
    move, y = np.diag(RATES), np.ones((5, 2))
    model = system(lambda x: move @ x)
    assert kernel_of(model, y).sparsity[0]
    move[0] = 0.3
    assert_exact(model, y)


def test_a_slope_that_is_zero_at_the_start_only_is_kept():
    model = system(lambda x: 0.5 * x + (jnp.roll(x, 1) - 1) ** 2)
    assert len(kernel_of(model, np.ones((5, 2))).sparsity[0].columns[0]) == 2


def test_the_short_form_gives_way_where_it_would_cancel():
    """Constants under a prior 1e9 times as wide as the noise: a mean's closed form."""
    y = np.random.default_rng(0).normal(size=(9, 3)) / 1000

    def model(y):
        def step(state, y_t):
            sample("y", dist.Normal(state["x"], 1e-3).to_event(1), obs=y_t)
            return state

        with_step(step, x=sample("start", dist.Normal(np.zeros(3), 1e6).to_event(1)))(y)

    assert kernel_of(model, y).form == "checked"
    found, counts = ci.Stream(ci.KalmanFilter(model)).feed(y)["filtered"], np.arange(1, 10)[:, None]
    np.testing.assert_allclose(found["x"], y.cumsum(0) / counts, atol=1e-12)
    np.testing.assert_allclose(found["x_sd"] * np.sqrt(counts), 1e-3, rtol=1e-9)


def test_a_long_series_in_blocks_has_the_evidence_and_gradient_of_one_loop():
    y = np.random.default_rng(0).normal(size=5001).cumsum()
    y[[0, 104, 105, 5000]] = np.nan

    def evidence(noise):
        return ci.log_evidence(local_level, y, drift=1.0, noise=noise)

    def by_recursion(noise):
        mean, variance, total = 0.0, 100.0, 0.0
        for value in y:
            variance += 1
            if np.isfinite(value):
                spread = variance + noise**2
                total -= (np.log(2 * np.pi * spread) + (value - mean) ** 2 / spread) / 2
                mean += variance / spread * (value - mean)
                variance *= noise**2 / spread
        return total

    with float64():
        both = jax.jit(jax.value_and_grad(evidence))
        for noise in (0.7, 1e-170):  # the second is an exact observation, which blocks cannot take
            truth = by_recursion(noise + 1e-20j)
            np.testing.assert_allclose(both(noise), [truth.real, 1e20 * truth.imag], 1e-9, 1e-9)


@pytest.mark.parametrize(("pull", "branches"), [(None, 7), (0.3, 9)])
@pytest.mark.slow
def test_a_series_cut_at_its_renewals_is_smoothed_as_a_whole(pull, branches, monkeypatch):
    """With a `pull`, a level above it opens the ways back that are otherwise for renewals only."""
    onward = jnp.array([[0.8, 0.1, 0.1], [0.0, 0.9, 0.1], [0.0, 0.2, 0.8]])

    def step(state, now):
        (y_t, is_new), odds = now, onward[state["mode"]]
        odds = odds if pull is None else jnp.where(state["level"] > pull, 1 / 3, odds)
        mode = sample("mode", dist.Categorical(jnp.where(is_new, np.array([0.5, 0.5, 0]), odds)))
        level = sample("level", dist.Normal(jnp.where(is_new, 0.0, state["level"]), 0.1 + mode))
        sample("y", dist.Normal(level, 0.5), obs=y_t)
        return {"mode": mode, "level": level}

    data = np.random.default_rng(0).normal(size=200), np.arange(200) % 17 == 5
    method = ci.SwitchingKalmanSmoother(with_step(step, mode=0, level=None))
    whole, calls, in_parts = method.run(0, data), [], smoother.in_parts
    monkeypatch.setattr(smoother, "TAPE_BYTES", 90_000)
    monkeypatch.setattr(smoother, "in_parts", lambda *a: calls.append(a) or in_parts(*a))
    xr.testing.assert_allclose(method.run(0, data), whole, atol=1e-10)
    assert len(calls[0][1].kernel.graph.steps.source) == branches


@given(st.integers(0, 999), st.sampled_from([0.0, 1e-9, 1.0]))
def test_invert_exchanges_rows_when_it_must(seed, corner):
    matrix = np.eye(5) + np.random.default_rng(seed).normal(size=(5, 5))
    matrix[0, 0] = corner
    with float64():
        inverse, log_determinant = jax.device_get(jax.jit(invert)(matrix))
    np.testing.assert_allclose(inverse @ matrix, np.eye(5), atol=1e-8)
    assert log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-8)
