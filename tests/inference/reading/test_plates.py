"""Plates of independent sequences, and the labels that plates and indexes give to results."""

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from numpyro import handlers, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro_oracle import exact
from scipy import stats
from toy_models import local_level

from cardiozoo import diagnostics as cd
from cardiozoo import inference as ci
from cardiozoo.inference.declaration.members import find_members
from cardiozoo.inference.declaration.reader import read

RNG = np.random.default_rng(4)
COUNTS, LENGTHS = RNG.poisson(3, (6, 20)), RNG.integers(2, 7, 20)
Y = RNG.normal(size=(6, 20))
RATES = np.array([1.0, 3.0, 6.0])


def hidden_counts(counts, lengths, stay=0.8):
    moves = stay * jnp.eye(3) + (1 - stay) / 3

    def step(carry, y_t):
        z, last, t = carry
        with plate("patient", len(lengths)), handlers.mask(mask=t < lengths):
            z = sample("z", dist.Categorical(moves[z]))
            last = sample("y", dist.Poisson(jnp.asarray(RATES)[z] + 0.1 * last), obs=y_t)
        return (z, last, t + 1), None

    scan(step, (jnp.zeros(len(lengths), int), jnp.zeros(len(lengths), int), 0), counts)


def forward(counts, stay=0.8):
    weights = np.eye(3)[0]
    for last, count in zip([0, *counts], counts, strict=False):
        weights = (
            weights
            @ (stay * np.eye(3) + (1 - stay) / 3)
            * stats.poisson.pmf(count, RATES + 0.1 * last)
        )
    return weights


def total(stay=0.8):
    return sum(np.log(forward(c[:n], stay).sum()) for c, n in zip(COUNTS.T, LENGTHS, strict=True))


@pytest.mark.slow
def test_ragged_chains_match_the_forward_sums():
    method = ci.SwitchingKalmanSmoother(hidden_counts, num_draws=5, labelled=True)
    result = method.run(0, COUNTS, LENGTHS)
    assert result.log_evidence == pytest.approx(total())
    assert "approximation" not in result.attrs
    last = result["smoothed"]["z_prob"].isel(patient=3, time=LENGTHS[3] - 1)
    np.testing.assert_allclose(last, (weights := forward(COUNTS[: LENGTHS[3], 3])) / weights.sum())
    np.testing.assert_array_equal(result["observed_data"]["y"].count("time"), LENGTHS)
    assert result["log_likelihood"]["y"].dims == ("chain", "draw", "time", "patient")
    means = RATES[result["posterior"]["z"]] + 0.1 * np.vstack([0 * COUNTS[:1], COUNTS[:-1]])
    densities = stats.poisson.logpmf(COUNTS, means)[..., np.arange(6)[:, None] < LENGTHS]
    np.testing.assert_allclose(cd.to_arviz(result)["log_likelihood"]["y"], densities)


@pytest.mark.slow
def test_their_gradient_and_their_stream(tmp_path):
    with jax.enable_x64(True):
        slope = jax.grad(lambda stay: ci.log_evidence(hidden_counts, COUNTS, LENGTHS, stay))(0.8)
    assert slope == pytest.approx((total(0.8 + 1e-6) - total(0.8 - 1e-6)) / 2e-6, rel=1e-6)
    stream = ci.Stream(method := ci.SwitchingKalmanFilter(hidden_counts))
    stream.feed(COUNTS[:3], LENGTHS)
    stream.save(tmp_path / "state")
    stream = ci.Stream.restore(method, tmp_path / "state")
    seen = stream.feed(COUNTS[3:], LENGTHS)["observed_data"]["y"]
    assert stream.log_evidence == pytest.approx(total())
    np.testing.assert_array_equal(seen.count("time"), np.maximum(LENGTHS - 3, 0))


def levels(y, link=lambda x: x, size=20):
    def step(x, y_t):
        with plate("subject", size):
            x = sample("x", dist.Normal(link(x), np.linspace(0.2, 1, size)))
            numpyro.deterministic("twice", 2 * x)
            sample("y", dist.Normal(x), obs=y_t)
        return x, None

    with plate("subject", size):
        x0 = sample("x0", dist.Normal())
    scan(step, x0, y)


@pytest.mark.parametrize(
    ("link", "is_split"),
    [(lambda x: x, True), (lambda x: x - 0.3 * x.mean(), False), (jnp.flip, False)],
)
def test_members_are_filtered_apart_only_if_nothing_links_them(link, is_split):
    with jax.enable_x64(True):
        assert (find_members(read(levels, Y, link)) is not None) == is_split
    truth, result = exact(lambda y: levels(y, link), Y), ci.KalmanSmoother(levels).run(0, Y, link)
    assert result.log_evidence == pytest.approx(truth.log_evidence)
    np.testing.assert_allclose(result["smoothed"]["twice"], truth.mean["twice"], atol=1e-9)
    np.testing.assert_allclose(result["smoothed"]["x_sd"], truth.sd["x"], atol=1e-9)


def test_particles_do_not_degenerate_over_many_members():
    result = ci.ParticleFilter(levels, num_particles=4000, num_draws=3).run(0, Y)
    assert result.log_evidence == pytest.approx(
        ci.KalmanFilter(levels).run(0, Y).log_evidence, abs=0.8
    )
    assert result["posterior"]["x0"].dims == ("chain", "draw", "x0_dim_0")


def test_a_tables_index_and_columns_label_the_result():
    frame = pd.DataFrame(Y[:, :3], pd.date_range("2024-03-30", periods=6, tz="CET"), list("abc"))
    result = ci.KalmanSmoother(levels, num_draws=2, labelled=True).run(0, frame, size=3)
    assert result["posterior"]["x0"].dims == ("chain", "draw", "subject")
    assert result["sample_stats"]["y_innovation"].dims == ("time", "subject")
    pd.testing.assert_frame_equal(
        result["observed_data"]["y"].to_pandas(), frame, check_names=False, check_freq=False
    )
    plain = ci.KalmanSmoother(levels, num_draws=2).run(0, frame, size=3)
    assert plain["smoothed"]["x"].dims == ("time", "x_dim_0")
    np.testing.assert_allclose(
        result["log_likelihood"]["y"].sum("subject"), plain["log_likelihood"]["y"]
    )


@pytest.mark.parametrize(
    "index",
    [
        pd.period_range("2020Q1", periods=9, freq="Q"),
        pd.date_range("2020-01-31", periods=9, freq="ME"),
        pd.Index(np.arange(9) / 4),
    ],
)
def test_steps_take_the_labels_of_their_data_and_go_on_beyond_them(index):
    def model(y, future):
        with handlers.condition(data={"y": y.to_numpy()[1:]}):
            local_level(length=len(y) - 1 + future)

    series = pd.Series(Y[:, 0], index[:6])
    result = ci.KalmanFilter(model, labelled=True).run(0, series, 3)
    assert list(result["filtered"].indexes["time"]) == list(index[1:])
    stream = ci.Stream(ci.KalmanFilter(local_level, labelled=True))
    stream.feed(series.iloc[:2])
    assert list(stream.feed(series.iloc[2:])["filtered"].indexes["time"]) == list(index[2:6])
    assert list(stream.forecast(3).indexes["time"]) == list(index[6:])


def test_loo_counts_no_gap():
    y = xr.DataArray(np.where(np.arange(20) % 4, Y[0], np.nan), {"time": np.arange(20) / 250})
    result = ci.KalmanSmoother(local_level, num_draws=400, num_chains=2, labelled=True).run(0, y)
    assert az.loo(cd.to_arviz(result), pointwise=True).n_data_points == 15
    assert result["log_likelihood"]["time"].equals(y["time"])
