from functools import cache
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from exact_changepoints import exact_changepoints, lagged_chances, level_data
from marks import slow
from numpyro.contrib.control_flow import scan
from scipy import stats

from cardiozoo.inference import InferenceError, UnsupportedModelError
from cardiozoo.inference.declaration.reader import read
from cardiozoo.inference.particle.split import Split
from cardiozoo.inference.variable_rate.filter import VariableRateParticleFilter
from cardiozoo.models.beat_train import adaptive_beats, bunch_bcg
from cardiozoo.models.changepoints import Changepoint
from cardiozoo.models.piecewise_level import piecewise_level

LEVEL, Y = {"duration": 8.0, "noise": 0.5}, level_data()
PLAIN = {"num_particles": 2000}
BLIND = PLAIN | {"lag": 3, "block": 2, "proposal": "prior"}
OPTIONS = {
    "plain": PLAIN,
    "guided": PLAIN | {"lag": 7, "block": 3, "num_draws": 500},
    "blind": BLIND,
    "moved": BLIND | {"moves": 2},
}


@cache
def level_runs(name):
    method = VariableRateParticleFilter(piecewise_level, **OPTIONS[name])
    return method, [method.run(seed, Y, **LEVEL) for seed in range(12)]


def assert_agrees(runs, truth, slack):
    """The mean of independent runs is within four standard errors, which must be small."""
    runs = np.asarray(runs)
    error = runs.std(0, ddof=1) / np.sqrt(len(runs))
    assert (np.abs(runs.mean(0) - truth) <= 4 * error + slack).all()
    assert error.max() < 10 * slack


@pytest.mark.parametrize("name", ["plain", "guided", *slow("blind", "moved")])
def test_level_matches_the_exact_recursion(name):
    method, results = level_runs(name)
    log_evidence, _, level = exact_changepoints(Y, **LEVEL)
    chances = lagged_chances(Y, max(method.lag, 1), method.block, **LEVEL, cells=6)
    states = [result["smoothed" if method.lag else "filtered"] for result in results]
    assert_agrees([s["changepoint_prob"].values for s in states], chances, 0.004)
    assert_agrees([s["level"].values[-1] for s in states], level, 0.001)
    assert_agrees([np.exp(r.attrs["log_evidence"] - log_evidence) for r in results], 1.0, 0.01)


def test_paths_follow_the_joint_posterior():
    _, results = level_runs("guided")
    _, chances, level = exact_changepoints(Y, **LEVEL)
    ages, levels, densities = (
        np.concatenate([result[name] for result in results])
        for name in ("posterior/age", "posterior/level", "log_likelihood/y")
    )
    changed = ages < 1
    assert_agrees(changed[..., 1:].mean(1), chances[1:], 0.005)
    assert_agrees(levels[..., -1].mean(1), level, 0.002)
    assert ((np.abs(np.diff(levels)) > 1e-9) == changed[..., 1:]).all()
    expected = np.nan_to_num(stats.norm.logpdf(Y, levels, LEVEL["noise"]))
    np.testing.assert_allclose(densities, expected, atol=1e-9)


def test_the_move_rate_is_that_of_an_independence_sampler():
    """One step. A changepoint is offered by its prior chance, and evenly over the step."""

    def jump(y):
        def step(level, y_t):
            wait = numpyro.sample("wait", Changepoint(dist.Exponential(0.4), 0.0))
            level = jnp.where(wait < 1, 1.0, level)
            numpyro.sample("y", dist.Normal(level, 0.5), obs=y_t)
            return level, None

        scan(step, 0.0, y)

    method = VariableRateParticleFilter(
        jump, num_particles=20_000, lag=1, proposal="prior", moves=2
    )
    found = method.run(0, np.ones(1))["sample_stats"]
    chance, times = 1 - np.exp(-0.4), (np.arange(200) + 0.5) / 200
    offered = np.append(1 - chance, np.full(200, chance / 200))
    weights = np.append(1, np.exp(2.0) * stats.expon.pdf(times, scale=2.5) / chance)
    evidence = offered @ weights
    rate = offered @ np.minimum.outer(weights, weights) @ offered / evidence
    assert found["move_rate"].item() == pytest.approx(rate, abs=0.012)  # 4 standard errors
    share = evidence**2 / (offered @ weights**2)
    assert found["ess"].item() / 20_000 == pytest.approx(share, abs=0.012)


TURN, RATE, SWITCH, SDS = np.array([[0.8, 0.5], [-0.5, 0.8]]), 0.3, (0.2, 0.6), (0.3, 0.5)


def kicked_pair(y):
    """Coupled states, two channels, and Cauchy outliers that a Markov chain switches on."""

    def step(state, y_t):
        wait = numpyro.sample("wait", Changepoint(dist.Exponential(RATE), 0.0))
        kick = numpyro.sample("kick", dist.Normal(jnp.zeros(2), 1.5))
        pair = TURN @ state["pair"] + jnp.where(wait < 1, kick, 0.0)
        bad = numpyro.sample("bad", dist.Bernoulli(jnp.array(SWITCH)[state["bad"]]))
        total = numpyro.deterministic("total", pair.sum())
        seen = dist.Normal(jnp.array([pair[0], total]), jnp.array(SDS))
        numpyro.sample("y", seen.mask(bad == 0), obs=y_t)
        numpyro.sample("outlier", dist.Cauchy(jnp.zeros(2), 2.0).mask(bad == 1), obs=y_t)
        return {"pair": pair, "bad": bad}, None

    scan(step, {"pair": numpyro.sample("start", dist.Normal(jnp.zeros(2), 1.0)), "bad": 0}, y)


def enumerate_kicked_pair(y):
    """Every history's weight, its indicators, and its last total's mean and variance."""
    histories = np.array(list(product((0, 1), repeat=2 * len(y)))).reshape(-1, len(y), 2)
    count, rows = len(histories), np.array([[1.0, 0.0], [1.0, 1.0]])
    weight, mean, covariance = np.ones(count), np.zeros((count, 2)), np.eye(2)
    before = np.zeros(count, int)
    for values, (kicked, bad) in zip(y, histories.transpose(1, 2, 0), strict=True):
        weight *= stats.bernoulli.pmf(kicked, 1 - np.exp(-RATE))
        weight *= stats.bernoulli.pmf(bad, np.take(SWITCH, before))
        mean, before = mean @ TURN.T, bad
        covariance = TURN @ covariance @ TURN.T + kicked[:, None, None] * 1.5**2 * np.eye(2)
        for row, sd, value in zip(rows, SDS, values, strict=True):
            if np.isfinite(value):
                cross = covariance @ row
                variance, error = cross @ row + sd**2, value - mean @ row
                normal = stats.norm.pdf(error, 0, np.sqrt(variance))
                weight *= np.where(bad, stats.cauchy.pdf(value, 0, 2), normal)
                gain = cross * ((1 - bad) / variance)[:, None]
                mean = mean + gain * error[:, None]
                covariance = covariance - gain[:, :, None] * cross[:, None]
    return weight, histories, mean.sum(1), covariance.sum((1, 2))


@pytest.mark.slow
def test_outliers_and_coupled_states_match_enumeration():
    y = np.array([[0.5, 1.0], [0.9, np.nan], [6.0, -3.0], [-1.5, 0.2], [-0.3, 1.9]])
    weight, histories, mean, variance = enumerate_kicked_pair(y)
    evidence, weight = weight.sum(), weight / weight.sum()
    method = VariableRateParticleFilter(kicked_pair, num_particles=2000, lag=5, block=4)
    results = [method.run(seed, y) for seed in range(12)]
    states = [result["smoothed"] for result in results]
    assert_agrees([np.exp(r.attrs["log_evidence"]) / evidence for r in results], 1.0, 0.005)
    assert_agrees([s["changepoint_prob"] for s in states], weight @ histories[..., 0], 0.002)
    assert_agrees([s["bad_prob"][:, 1] for s in states], weight @ histories[..., 1], 0.002)
    assert_agrees([s["total"][-1] for s in states], weight @ mean, 0.003)
    spread = np.sqrt(weight @ (variance + mean**2) - (weight @ mean) ** 2)
    assert_agrees([s["total_sd"][-1] for s in states], spread, 0.003)


def marked(y):
    """A changepoint picks one of three levels, by odds that rest on the last. The first datum
    rules out most starts."""

    def step(state, y_t):
        wait = numpyro.sample("wait", Changepoint(dist.Exponential(RATE), 0.0))
        pick = numpyro.sample("pick", dist.Categorical(jnp.asarray(PICKS)[state["level"]]))
        level = jnp.where(wait < 1, pick, state["level"])
        numpyro.sample("y", dist.Normal(level + (wait == 1) * state["offset"], 0.4), obs=y_t)
        return {"level": level, "offset": 0.0}, None

    scan(step, {"level": 0, "offset": numpyro.sample("start", dist.Uniform(-20, 20))}, y)


PICKS = np.array([[0.1, 0.88, 0.02], [0.5, 0.2, 0.3], [0.7, 0.2, 0.1]])


@pytest.mark.slow
def test_guided_marks_and_a_tried_start_match_the_forward_recursion():
    y, stay = np.array([7.0, 0.2, 2.1, 1.8, 1.2, 0.9, -0.1]), np.exp(-RATE)
    moves, belief = stay * np.eye(3) + (1 - stay) * PICKS, np.array([1.0, 0, 0])
    belief = stay * belief / 40
    for value in y[1:]:
        belief = belief @ moves * stats.norm.pdf(value, np.arange(3), 0.4)
    method = VariableRateParticleFilter(marked, num_particles=200, lag=4, block=2)
    with jax.enable_x64(True):
        assert method._exact_kernel(read(marked, y).declaration).scheme.mark.name == "pick"
    results = [method.run(seed, y) for seed in range(30)]
    assert_agrees([np.exp(r.attrs["log_evidence"]) / belief.sum() for r in results], 1.0, 0.005)
    last = [r["smoothed"]["level"].values[-1] for r in results]
    assert_agrees(last, belief @ np.arange(3) / belief.sum(), 0.002)


@pytest.mark.parametrize(
    ("model", "y", "linear", "diagonal"),
    [
        (bunch_bcg, np.zeros(3), ["waveform"], True),
        (adaptive_beats, np.zeros(3), ["gain", "waveform"], True),
        (kicked_pair, np.zeros((3, 2)), ["pair"], False),
    ],
)
def test_structure_is_discovered(model, y, linear, diagonal):
    with jax.enable_x64(True):
        part = Split.updating_least(read(model, y).declaration).linear
    assert ([name for name, _ in part.states.shapes], bool(part.sparsity[0])) == (linear, diagonal)
    assert [name for name, _ in part.channels.shapes] == ["y"]


def test_new_data_and_numbers_compile_nothing(compilations):
    method = VariableRateParticleFilter(piecewise_level, **PLAIN)
    first = method.run(0, Y, **LEVEL)
    compilations.clear()
    method.run(1, np.tile(Y, 2), duration=5.0, noise=0.7)
    assert not compilations
    assert method.run(0, Y, **LEVEL).identical(first)


def test_an_impossible_observation_is_reported():
    with pytest.raises(InferenceError, match="time step 11"):
        y = np.where(np.arange(len(Y)) == 11, np.inf, Y)
        VariableRateParticleFilter(piecewise_level, **PLAIN).run(0, y, **LEVEL)


def test_a_model_without_changepoints_is_refused():
    def walk(y):
        def step(level, y_t):
            numpyro.sample("y", dist.Normal(level, 1.0), obs=y_t)
            return numpyro.sample("level", dist.Normal(level, 1.0)), None

        scan(step, 0.0, y)

    with pytest.raises(UnsupportedModelError, match=r"no site .* Changepoint.*KalmanFilter"):
        VariableRateParticleFilter(walk).run(0, Y)


@pytest.mark.parametrize(
    "options",
    [
        {"lag": -1},
        {"lag": 4, "block": 5},
        {"block": 2},
        {"lag": 1.5},
        {"num_particles": 1},
        {"proposal": "best"},
        {"moves": 1},
    ],
)
def test_bad_options_are_refused(options):
    with pytest.raises(ValueError, match=r"lag|particles|proposal"):
        VariableRateParticleFilter(piecewise_level, **options)
