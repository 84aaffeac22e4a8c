from functools import partial

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro.infer import Predictive
from scipy import stats

from cardiozoo.models.beat_train import Bursts, Interference, bunch_bcg, interpolate
from cardiozoo.models.changepoints import Changepoint, LogLogisticMixture, ShiftedInverseGamma


@pytest.fixture(autouse=True, scope="module")
def double_precision():
    with jax.enable_x64(True):
        yield


@given(st.integers(2, 12), st.floats(0.05, 5), st.floats(0, 1), st.floats(0.01, 1e3))
def test_shifted_inverse_gamma_matches_scipy(shape, scale, shift, excess):
    ours, truth = ShiftedInverseGamma(shape, scale, shift), stats.invgamma(shape, shift, scale)
    value = shift + excess
    assert ours.log_prob(value) == pytest.approx(truth.logpdf(value), rel=1e-8, abs=1e-8)
    assert ours.log_survival(value) == pytest.approx(truth.logsf(value), abs=1e-6)
    assert (ours.log_prob(shift / 2), ours.log_survival(shift / 2)) == (-np.inf, 0.0)


@pytest.mark.filterwarnings("ignore:divide by zero")  # in SciPy's far tail
@given(st.floats(0.3, 2), st.floats(0.02, 0.1), st.floats(0.01, 0.5), st.floats(0.2, 5))
def test_log_logistic_mixture_matches_scipy(median, narrow, stray, value):
    ours = LogLogisticMixture(median, narrow, 0.2, stray)
    parts = [(1 - stray, stats.fisk(1 / narrow, 0, median)), (stray, stats.fisk(5, 0, median))]
    assert np.exp(ours.log_prob(value)) == pytest.approx(sum(w * d.pdf(value) for w, d in parts))
    survival = sum(w * d.sf(value) for w, d in parts)
    assert np.exp(ours.log_survival(value)) == pytest.approx(survival)


@pytest.mark.parametrize(
    "interval",
    [
        ShiftedInverseGamma(3, 1.0, 0.6),
        LogLogisticMixture(1.0, 0.1, 0.2, 0.3),
        dist.Weibull(1.0, 2.0),
    ],
)
def test_a_wait_is_the_interval_given_its_age(interval):
    site = Changepoint(interval, 0.8, 0.3)
    waits, free = (
        np.asarray(jax.jit(d.sample, static_argnums=1)(jax.random.key(k), (20_000,)))
        for k, d in enumerate((site, interval))
    )
    assert stats.ks_2samp(waits, np.minimum(free[free > 0.8] - 0.8, 0.3)).pvalue > 1e-3
    chances = np.exp(jax.jit(site.log_prob)(np.append(0.3, (np.arange(3000) + 0.5) / 1e4)))
    none, density = chances[0], chances[1:]
    assert none + density.sum() / 1e4 == pytest.approx(1, abs=1e-6)
    assert np.mean(waits == 0.3) == pytest.approx(none, abs=0.012)


@given(st.floats(0, 30) | st.integers(0, 30).map(float))
def test_interpolation_is_a_sum_of_sincs(position):
    waveform = np.random.default_rng(0).normal(size=12)
    truth = waveform @ np.sinc(position - np.arange(12))
    assert interpolate(waveform, position) == pytest.approx(truth, abs=1e-5)


@pytest.mark.slow
def test_bunch_model_simulates_what_the_paper_describes():
    interference = Interference(Bursts(10.0, 3.0, 0.3), 2.0, 0.2, 0.5)
    options = {"period": 0.9, "period_sd": 0.1, "shift_sd": 1e-4, "interference": interference}
    simulate = partial(Predictive(bunch_bcg, num_samples=200), length=240, **options)
    runs = jax.jit(simulate)(jax.random.key(0))
    runs = {name: np.asarray(values) for name, values in runs.items()}
    excess, dt = 0.1 * np.sqrt(2), 1 / 30
    shifts = (0.9 - excess) * runs["first_shift"]
    times = [dt * np.flatnonzero(waits < dt) + waits[waits < dt] for waits in runs["wait"]]
    excesses = np.concatenate([np.diff(t[:4]) - s for t, s in zip(times, shifts, strict=True)])
    assert stats.kstest(excesses, stats.invgamma(4, scale=3 * excess).cdf).pvalue > 1e-3
    # In equilibrium, the first wait has the mean E[interval²] / 2 E[interval].
    assert np.mean([t[0] for t in times]) == pytest.approx((0.9**2 + 0.1**2) / 1.8, abs=0.06)

    y, clutter, disturbed = runs["recording"], runs["clutter"], runs["disturbed"]
    assert not (clutter & disturbed).any()
    assert np.std((y - runs["signal"])[~clutter & ~disturbed]) == pytest.approx(0.15, rel=0.02)
    assert np.std(y[clutter]) == pytest.approx(1.5, rel=0.05)
    assert stats.kstest(y[disturbed], stats.cauchy(0, 0.3).cdf).pvalue > 1e-3
    assert not np.diff(disturbed)[runs["wait"][:, 1:] == dt].any()
