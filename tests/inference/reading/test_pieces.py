"""Streams of models that count time, and their forecasts."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from numpyro.contrib.control_flow import scan
from toy_models import local_level

from cardiozoo import inference as ci
from cardiozoo.models import observe

Y = np.random.default_rng(5).normal(size=12)


def seasonal(times):
    def model(y, start=0):
        def step(x, now):
            x = sample("x", dist.Normal(x, 0.3))
            return x, sample("y", dist.Normal(x + 3 * jnp.sin(now[0])), obs=now[1])

        scan(step, 0.0, (times(y, start), y))

    return model


def looked_up(y):
    def step(x, t):
        x = sample("x", dist.Normal(x, 0.3))
        return x, sample("y", dist.Normal(x + jnp.arange(3.0)[t % 3]), obs=y[t])

    scan(step, 0.0, jnp.arange(len(y)))


PULSE = seasonal(lambda y, _: np.arange(len(y)) == 6)
TABLED = seasonal(lambda y, _: np.arange(16.0)[: len(y)] ** 2)
COUNTING = seasonal(lambda y, start: start + jnp.arange(len(y)))


@pytest.mark.parametrize(
    "model", [COUNTING, seasonal(lambda y, _: np.cos(np.arange(len(y)))), looked_up, PULSE, TABLED]
)
def test_time_runs_on_across_pieces_a_restart_and_a_forecast(model, tmp_path):
    stream = ci.Stream(method := ci.KalmanFilter(model))
    stream.feed(Y[:1])
    stream.feed(Y[1:5])
    stream.save(tmp_path / "state")
    stream = ci.Stream.restore(method, tmp_path / "state")
    stream.feed(Y[5:])
    whole = method.run(0, np.append(Y, np.zeros(2)))
    assert stream.log_evidence == pytest.approx(
        whole["sample_stats"]["log_evidence_increment"][:12].sum()
    )
    ahead = stream.forecast(2)
    error = -ahead["y"][0] / ahead["y_sd"][0]
    assert error == pytest.approx(whole["sample_stats"]["y_innovation"][12].item())


def test_a_caller_who_counts_time_is_left_to_do_so():
    stream = ci.Stream(method := ci.KalmanFilter(COUNTING))
    for start in (0, 4, 8):
        stream.feed(Y[start : start + 4], start)
    assert stream.log_evidence == pytest.approx(method.run(0, Y).log_evidence)


def first_datum_apart(y):
    x0 = sample("x0", dist.Normal())
    sample("y0", dist.Normal(x0), obs=y[0])
    scan(lambda x, y_t: (x, sample("y", dist.Normal(x), obs=y_t)), x0, y[1:])


def lagged(y):
    scan(lambda last, y_t: (sample("y", dist.Normal(0.5 * last), obs=y_t), None), y[0], y[1:])


def counted_lookup(y):
    scan(lambda t, _: (t + 1, sample("y", dist.Normal(), obs=y[t])), 0, None, len(y))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (seasonal(lambda y, _: np.linspace(0, 1, len(y))), "input from the length"),
        (seasonal(lambda y, _: np.cumsum(y)), "data of other steps"),
        (seasonal(lambda y, _: np.diff(y, prepend=y[0])), "data of other steps"),
        (lambda y: local_level(y, drift=1 / len(y)), "input from the length"),
        (first_datum_apart, "first datum before the scan"),
        (lagged, "Begin each piece with the last 1"),
        (counted_lookup, "index that a stream cannot follow"),
    ],
)
def test_what_cannot_be_continued_is_refused(model, message):
    (stream := ci.Stream(ci.KalmanFilter(model))).feed(Y[:6])
    with pytest.raises(ci.DeclarationError, match=message):
        stream.feed(Y[6:])


def test_overlapping_pieces_serve_a_lagged_model():
    stream = ci.Stream(method := ci.KalmanFilter(lagged))
    stream.feed(Y[:6])
    stream.feed(Y[5:])
    assert stream.log_evidence == pytest.approx(method.run(0, Y).log_evidence)


def hidden_rate(counts):
    def step(z, count):
        z = sample("z", dist.Bernoulli(0.2 + 0.6 * z))
        return z, observe("y", dist.Poisson(1.0 + 20 * z), count)

    scan(step, 0, counts)


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [
        (ci.SwitchingKalmanFilter(hidden_rate), 1e-5),
        (ci.ParticleFilter(hidden_rate, num_particles=40000), 0.2),
    ],
)
def test_forecast_after_integer_counts(method, tolerance):
    (stream := ci.Stream(method)).feed(np.array([0, 2, 25]))
    ahead, high = stream.forecast(2), np.array([0.8, 0.68])
    np.testing.assert_allclose(ahead["y"], 1 + 20 * high, atol=tolerance)
    np.testing.assert_allclose(
        ahead["y_sd"], np.sqrt(1 + 20 * high + 400 * high * (1 - high)), atol=tolerance
    )


def test_a_log_normal_forecast_is_exact():
    def model(y):
        def step(x, y_t):
            return (x := sample("x", dist.Normal(x, 0.1))), sample("y", dist.LogNormal(x), obs=y_t)

        scan(step, sample("start", dist.Normal(0, 10)), y)

    streams = [ci.Stream(ci.KalmanFilter(own)) for own in (model, local_level)]
    streams[0].feed(np.exp(Y))
    streams[1].feed(Y)
    ahead, logs = (stream.forecast(3) for stream in streams)
    np.testing.assert_allclose(ahead["y"], np.exp(logs["y"] + logs["y_sd"] ** 2 / 2))
    np.testing.assert_allclose(ahead["y_sd"], ahead["y"] * np.sqrt(np.expm1(logs["y_sd"] ** 2)))


def test_a_forecast_needs_integer_inputs_passed():
    def model(y, dose):
        scan(
            lambda x, now: (x, sample("y", dist.Normal(x + (now[1] > 0)), obs=now[0])),
            0.0,
            (y, dose),
        )

    (stream := ci.Stream(ci.KalmanFilter(model))).feed(Y[:3], np.array([0, 1, 0]))
    with pytest.raises(ci.DeclarationError, match="has inputs"):
        stream.forecast(2)
    assert stream.forecast(2, np.full(2, np.nan), np.array([1, 0]))["y"].values.tolist() == [1, 0]


class Waits(dist.Distribution):
    """Exponential, with a density and no sampler."""

    arg_constraints = {"rate": dist.constraints.positive}  # noqa: RUF012
    support = dist.constraints.positive

    def __init__(self, rate):
        self.rate = rate
        super().__init__(jnp.shape(rate))

    def log_prob(self, value):
        return jnp.log(self.rate) - self.rate * value


def test_an_observation_with_no_sampler():
    def model(y, family, memory=0.0):
        def step(carry, y_t):
            x = sample("x", dist.Normal(carry[0], 0.3))
            y_t = sample("y", family(jnp.exp(x) + (carry[1] if memory else 0)), obs=y_t)
            return (x, y_t if memory else 0.0), None

        scan(step, (0.0, 0.0), y)

    y, method = np.append(np.nan, abs(Y)), ci.ParticleFilter(model, num_particles=50, num_draws=2)
    result = method.run(0, y, Waits)
    assert result.log_evidence == pytest.approx(method.run(0, y, dist.Exponential).log_evidence)
    assert not result["posterior_predictive"].data_vars
    with pytest.raises(ci.UnsupportedModelError, match=r"'y' has gaps.*no sampler"):
        method.run(0, y, Waits, memory=1.0)
