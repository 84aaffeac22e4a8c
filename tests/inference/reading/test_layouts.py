"""Ways of writing a state-space model, each against NumPyro's own density."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from marks import slow
from numpyro import handlers, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import LocScaleReparam
from numpyro_oracle import exact
from scipy import stats

from cardiozoo import diagnostics as cd
from cardiozoo import inference as ci

RNG = np.random.default_rng(0)
Y = RNG.normal(size=7).cumsum()
PAIRS = RNG.normal(size=(7, 2))
FLAT = dist.ImproperUniform(dist.constraints.real, (), ())


def walk(length, x0=None):
    def step(x, _):
        x = sample("x", dist.Normal(0.9 * x, 0.5))
        return x, x

    return scan(step, sample("x0", dist.Normal(1, 2)) if x0 is None else x0, None, length)


def level(y, x0):
    def step(x, y_t):
        x = sample("x", dist.Normal(x, 0.5))
        sample("y", dist.Normal(x, 1.0), obs=y_t)
        return x, x

    return scan(step, x0, y)[1]


def indexed_by_time(y):
    def step(x, t):
        x = sample("x", dist.Normal(x + 0.1 * jnp.asarray(y)[t - 1], 0.5))
        sample("y", dist.Normal(x, 1.0), obs=jnp.asarray(y)[t])
        return x, None

    scan(step, 0.0, jnp.arange(1, len(y)))


def counter_in_the_carry(y):
    def step(carry, _):
        x, t = carry
        x = sample("x", dist.Normal(x, 0.5))
        sample("y", dist.Normal(x + jnp.sin(t), 1.0 + t % 2), obs=jnp.asarray(y)[t])
        return (x, t + 1), None

    scan(step, (0.0, 0), None, len(y))


def likelihood_on_the_output(y):
    _, x = walk(len(y))
    mean = numpyro.deterministic("mean", jnp.stack([x, 2 * x], -1) @ np.eye(2)[::-1] + PAIRS)
    sample("y", dist.Normal(mean, np.array([1.0, 2.0])).to_event(2), obs=y[:, None] * PAIRS)


def correlated_likelihood_on_the_output(y):
    noise = dist.MultivariateNormal(walk(len(y))[1][:, None] * PAIRS, np.eye(2) + 0.5)
    with handlers.mask(mask=y > y.min()):
        sample("y", noise, obs=PAIRS)


def seen_at_some_steps(y):
    sample("y", dist.Normal(walk(9)[1][np.array([0, 2, 2, 3, 8, 5, 6])]), obs=y)


def seen_through_differences(y):
    sample("y", dist.Normal(jnp.diff(walk(len(y) + 1)[1])), obs=y)


def start_joined_to_the_output(y):
    x0 = sample("x0", dist.Normal(1, 2))
    path = numpyro.deterministic("path", jnp.append(x0, walk(len(y) - 1, x0)[1]))
    sample("y", dist.Normal(path), obs=y)


def seen_at_the_end(y):
    last, x = walk(len(y))
    sample("y", dist.Normal(x), obs=y)
    sample("final", dist.Normal(numpyro.deterministic("last", 2 * last), 0.1), obs=0.3)


def noise_after_the_scan(y):
    _, x = walk(len(y))
    with plate("time", len(y)):
        sample("y", dist.Normal(sample("blurred", dist.Normal(x, 0.3))), obs=y)


def noise_before_the_scan(y):
    with plate("time", len(y)), handlers.reparam(config={"push": LocScaleReparam(0)}):
        push = sample("push", dist.Normal(0.1 * np.arange(len(y)), 0.5))

    def step(x, t):
        x = numpyro.deterministic("x", 0.9 * x + push[t])
        sample("y", dist.Normal(x), obs=jnp.asarray(y)[t])
        return x, None

    scan(step, sample("x0", dist.Normal()), jnp.arange(len(y)))


def noise_that_starts_the_state(y):
    with plate("time", len(y) + 2):
        e = sample("e", dist.Normal(0, np.linspace(1, 2, len(y) + 2)))

    def step(x, now):
        x = numpyro.deterministic("x", 0.9 * x + now[0] + 0.4 * now[1])
        return x, sample("y", dist.Normal(x), obs=now[2])

    numpyro.deterministic("total", e.sum())
    scan(step, 2 * e[1], (e[2:], e[:-2], y))


def running_sum(y):
    steps = sample("steps", dist.Normal(0, 0.5).expand([len(y)]).to_event(1))
    sample(
        "y",
        dist.Normal(
            numpyro.deterministic("x", jnp.cumsum(steps)) + sample("offset", dist.Normal())
        ),
        obs=y,
    )


def plain_jax_scan(y):
    noise = sample("noise", dist.Normal(), sample_shape=(len(y),))
    x = jax.lax.scan(lambda x, e: (0.8 * x + e,) * 2, sample("x0", dist.Normal()), noise)[1]
    sample("y", dist.Normal(numpyro.deterministic("x", x)), obs=y)


def two_random_walks(y):
    x = sample("x", dist.GaussianRandomWalk(0.5, len(y)))
    slopes = sample("slopes", dist.GaussianRandomWalk(np.array([0.1, 0.2]), len(y)))
    sample("y", dist.Normal(x + (slopes.T * PAIRS).sum(1)), obs=y)


def state_space_distribution(y):
    first = sample("x0", dist.Normal().expand([2]).to_event(1))
    matrix = jnp.array([[1.0, 1.0], [0.0, 0.9]])
    path = dist.GaussianStateSpace(len(y), matrix, 0.1 * jnp.eye(2) + 0.05, initial_value=first)
    sample("y", dist.Normal(sample("x", path)[:, 0]), obs=y)


def first_datum_before_the_scan(y):
    x0 = sample("x0", dist.Normal())
    sample("y0", dist.Normal(x0, 0.7), obs=y[0])
    level(y[1:], 2 * x0 + 1)


def first_datum_of_no_state(y):
    sample("y0", dist.Normal(0, 2), obs=y[0])
    level(y[1:], y[0])


def flat_trend(y):
    def step(carry, y_t):
        slope = sample("slope", dist.Normal(carry[1], 0.1))
        x = sample("x", dist.Normal(carry[0] + slope + carry[2], 0.3))
        sample("y", dist.Normal(x), obs=y_t)
        return (x, slope, 0.5 * carry[2]), None

    first = (
        sample("x0", FLAT),
        sample("slope0", dist.Normal().mask(False)),
        sample("z0", dist.Normal()),
    )
    scan(step, first, 1e4 + y)


LAYOUTS = [
    indexed_by_time,
    counter_in_the_carry,
    likelihood_on_the_output,
    correlated_likelihood_on_the_output,
    seen_at_some_steps,
    seen_through_differences,
    start_joined_to_the_output,
    seen_at_the_end,
    noise_after_the_scan,
    noise_before_the_scan,
    noise_that_starts_the_state,
    running_sum,
    plain_jax_scan,
    two_random_walks,
    state_space_distribution,
    first_datum_before_the_scan,
    first_datum_of_no_state,
    flat_trend,
]


def in_numpyros_order(values, like):
    return (
        values
        if values.shape[-like.ndim or len(values.shape) :] == like.shape
        else values.swapaxes(-1, -2)
    )


@pytest.mark.parametrize("model", [*LAYOUTS[::3], *slow(*LAYOUTS[1::3], *LAYOUTS[2::3])])
def test_evidence_moments_and_draws_of_every_site(model):
    truth, result = exact(model, Y), ci.KalmanSmoother(model, num_draws=4000).run(0, Y)
    assert result.attrs["log_evidence"] == pytest.approx(truth.log_evidence, abs=1e-6)
    assert "approximation" not in result.attrs
    assert set(truth.mean) & set(result["smoothed"])
    for name, mean in truth.mean.items():
        sd, draws = truth.sd[name], in_numpyros_order(result["posterior"][name].values[0], mean)
        assert (abs(draws.mean(0) - mean) <= 4.5 * sd / np.sqrt(4000)).all(), name
        np.testing.assert_allclose(draws.std(0), sd, rtol=4.5 / np.sqrt(8000), err_msg=name)
        if name in result["smoothed"]:
            for own, expected in ((name, mean), (f"{name}_sd", sd)):
                found = in_numpyros_order(result["smoothed"][own].values, mean)
                np.testing.assert_allclose(found, expected, atol=1e-6, err_msg=own)


def test_particles_serve_a_folded_model_too():
    def counts(y):
        x = sample("x", dist.GaussianRandomWalk(0.3, len(y)))
        sample("y", dist.NegativeBinomial2(jax.nn.softplus(x + 2), 5.0), obs=y)

    y, grid = np.array([3, 0, 2, 5]), np.linspace(-4, 4, 401)
    weights, moves = 1.0 * (grid == 0), dist.Normal(grid[:, None], 0.3).log_prob(grid)
    for count in y:
        fit = dist.NegativeBinomial2(np.logaddexp(0, grid + 2), 5.0).log_prob(count)
        weights = weights @ np.exp(moves) * 0.02 * np.exp(fit)
    result = ci.ParticleFilter(counts, num_particles=40000).run(0, y)
    assert result.attrs["log_evidence"] == pytest.approx(np.log(weights.sum()), abs=0.01)


def test_a_folded_function_keeps_its_own_derivative():
    def outside(y):
        sample("y", dist.Normal(jax.nn.softplus(walk(len(y), 0.0)[1])), obs=y)

    def inside(y):
        def step(x, y_t):
            x = sample("x", dist.Normal(0.9 * x, 0.5))
            return x, sample("y", dist.Normal(jax.nn.softplus(x)), obs=y_t)

        scan(step, 0.0, y)

    one, other = (ci.KalmanFilter(model).run(0, Y) for model in (outside, inside))
    np.testing.assert_allclose(one["filtered"]["x"], other["filtered"]["x"], rtol=1e-12)


def test_sites_outside_the_scan_keep_their_own_lengths():
    result = ci.KalmanSmoother(start_joined_to_the_output, num_draws=3).run(0, Y)
    np.testing.assert_array_equal(result["observed_data"]["y"], Y)
    assert result["smoothed"]["path_time"].values.tolist() == list(range(-1, 6))
    densities = stats.norm.logpdf(Y, result["posterior"]["path"])
    np.testing.assert_allclose(result["log_likelihood"]["y"], densities)
    assert cd.plot_predictive(result, "y").lines[0].get_xdata().tolist() == list(range(-1, 6))
    assert len(cd.plot_states(result, "path").lines[0].get_xdata()) == 7
    first = ci.KalmanSmoother(first_datum_before_the_scan).run(0, Y)
    assert first["observed_data"]["y0"].item() == Y[0]
    assert set(first["smoothed"]) == {"x", "x_sd"}


def test_what_belongs_to_no_step_is_in_the_draws():
    def model(y):
        x = level(y, 0.0)
        numpyro.deterministic("highest", x.max())
        sample("next", dist.Poisson(jnp.exp(x[-1])))

    result = ci.KalmanSmoother(model, num_draws=2000).run(0, Y)["posterior"]
    np.testing.assert_allclose(result["highest"], result["x"].max("time"))
    excess = result["next"] - np.exp(result["x"][..., -1])
    assert abs(excess.mean()) < 4 * excess.std() / np.sqrt(2000)
    assert ci.describe(model, Y).only_in_draws == ("next", "highest")


def test_a_flat_start_is_unknown_until_the_data_settle_it():
    result = ci.KalmanFilter(flat_trend).run(0, np.append(np.nan, Y))
    filtered, drawn = result["filtered"], cd.plot_states(result, "x").lines[0].get_ydata()
    assert np.isnan(drawn).tolist()[:2] == [True, False]
    assert np.isinf(filtered["x_sd"]).values.tolist()[:3] == [True, False, False]
    assert np.isinf(filtered["slope_sd"]).values.tolist()[:3] == [True, True, False]
    assert filtered["x"][1] == pytest.approx(1e4 + Y[0])
    with pytest.raises(ci.InferenceError, match=r"do not determine.*flat"):
        ci.KalmanSmoother(flat_trend).run(0, Y[:1])
    with pytest.raises(ci.UnsupportedModelError, match="'x0' is flat"):
        ci.ParticleFilter(flat_trend).run(0, Y)


def test_steps_beyond_conditioned_data_are_missing():
    def model(y, future):
        with handlers.condition(data={"y": y}):
            x = level(np.zeros(len(y) + future), 0.0)
        numpyro.deterministic("ahead", x[-future:])

    result = ci.KalmanSmoother(model).run(0, Y, 3)["smoothed"]
    padded = ci.KalmanSmoother(level).run(0, np.append(Y, [np.nan] * 3), 0.0)["smoothed"]
    np.testing.assert_allclose(result["x_sd"], padded["x_sd"])
    np.testing.assert_allclose(result["ahead_sd"], padded["x_sd"][-3:])


@pytest.mark.parametrize(
    ("pick", "data"),
    [
        (lambda frame: frame["hr"].to_numpy(), pd.DataFrame({"hr": Y, "note": "sinus"})),
        (lambda frame: frame.hr, pd.DataFrame({"hr": Y})),
        (lambda frame: frame[:, 0], pd.DataFrame({"hr": Y})),
        (lambda series: series.to_numpy() * series.std() / Y.std(ddof=1), pd.Series(Y)),
        (lambda y: y.at[0].set(Y[0]), Y),
    ],
)
def test_arguments_come_in_the_form_that_the_model_wants(pick, data):
    result = ci.KalmanFilter(lambda data: level(pick(data), 0.0)).run(0, data)
    assert result.log_evidence == pytest.approx(ci.KalmanFilter(level).run(0, Y, 0.0).log_evidence)


def mixing(y):
    x = walk(len(y))[1]
    sample("y", dist.Normal(x - x.mean()), obs=y)


def branching(y):
    walk(len(y), 1.0 if sample("sign", dist.Normal()) > 0 else -1.0)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (mixing, "'y' is observed on many time steps.*reduce_sum"),
        (
            lambda y: sample("y", dist.MultivariateNormal(walk(7)[1], np.eye(7)), obs=y),
            "'y' is observed on many",
        ),
        (
            lambda y: sample("y", dist.Normal(walk(7)[1] + sample("b", dist.Normal())), obs=y),
            "'b'.*parameter",
        ),
        (branching, "cannot be traced.*jnp.where"),
    ],
)
def test_refusals(model, message):
    with pytest.raises(ci.DeclarationError, match=message):
        ci.KalmanFilter(model).run(0, Y)
