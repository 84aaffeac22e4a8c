import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import stats
from toy_models import local_level, with_step

from cardiozoo.inference import (
    AuxiliaryParticleFilter,
    GaussianParticleFilter,
    InferenceError,
    KalmanFilter,
    KalmanSmoother,
    MonteCarloKalmanFilter,
    ObservationLeveragedParticleFilter,
    ParticleFilter,
    UnsupportedModelError,
)
from cardiozoo.models import WrappedNormal

FEW, MANY = 64, 4096
LEVEL = {"drift": 0.5, "spread": 1.0}
rng = np.random.default_rng(0)
Y = np.cumsum(0.5 * rng.normal(size=60)) + rng.normal(size=60)
Y[[3, 20, 21]] = np.nan
CONSISTENT = [ParticleFilter, AuxiliaryParticleFilter]


@pytest.fixture(scope="module")
def exact():
    return KalmanSmoother(local_level).run(0, Y, **LEVEL)


def error(result, exact):
    ours, truth = result["filtered"], exact["filtered"]
    return float(np.sqrt((((ours["level"] - truth["level"]) / truth["level_sd"]) ** 2).mean()))


@pytest.mark.parametrize("method", CONSISTENT)
@pytest.mark.slow
def test_converges_at_the_monte_carlo_rate(method, exact):
    few, many = (
        [method(local_level, num_particles=n).run(seed, Y, **LEVEL) for seed in range(6)]
        for n in (FEW, MANY)
    )
    errors = [np.mean([error(result, exact) for result in runs]) for runs in (few, many)]
    assert errors[1] < 2 / np.sqrt(MANY)
    assert errors[0] / errors[1] == pytest.approx(np.sqrt(MANY / FEW), rel=0.25)
    sd = np.mean([result["filtered"]["level_sd"] for result in many], 0)
    np.testing.assert_allclose(sd, exact["filtered"]["level_sd"], rtol=0.04)


@pytest.mark.parametrize("method", CONSISTENT)
def test_evidence_is_unbiased(method):
    truth = KalmanFilter(local_level).run(0, Y[:25], **LEVEL).attrs["log_evidence"]
    result = method(local_level, num_particles=FEW, num_chains=800).run(0, Y[:25], **LEVEL)
    ratios = np.exp(result["sample_stats"]["log_evidence_increment"].sum("time").values - truth)
    assert abs(ratios.mean() - 1) < 3.5 * ratios.std() / np.sqrt(len(ratios)) < 0.1
    assert result.attrs["log_evidence"] == pytest.approx(truth + np.log(ratios.mean()))


def growth_step(state, y):
    x = numpyro.sample("x", dist.Laplace(0.5 * state["x"] + jnp.sin(state["x"]), 0.5))
    numpyro.sample("y", dist.Poisson(jnp.exp(0.5 * x)), obs=y)
    return {"x": x}


@pytest.mark.parametrize(
    ("method", "resampling"),
    [(ParticleFilter, "residual"), (AuxiliaryParticleFilter, "stratified")],
)
def test_agrees_with_a_fine_grid(method, resampling):
    counts, grid = np.array([1, 0, 3, np.nan, 5, 2, 0, 0, 1, 4]), np.linspace(-10, 10, 1001)
    move = stats.laplace.pdf(grid[:, None], 0.5 * grid + np.sin(grid), 0.5)
    belief, means, log_evidence = stats.norm.pdf(grid) * 0.02, [], 0.0
    for y in counts:
        belief = 0.02 * move @ belief
        belief *= 1 if np.isnan(y) else stats.poisson.pmf(y, np.exp(0.5 * grid))
        log_evidence, belief = log_evidence + np.log(belief.sum()), belief / belief.sum()
        means.append(belief @ grid)
    options = {"num_particles": 40_000, "resampling": resampling}
    result = method(with_step(growth_step, x=None), **options).run(0, counts)
    np.testing.assert_allclose(result["filtered"]["x"], means, atol=0.035)
    assert result.attrs["log_evidence"] == pytest.approx(log_evidence, abs=0.05)


def test_backward_paths_follow_the_smoother(exact):
    method = ParticleFilter(local_level, num_particles=1000, num_draws=150, num_chains=4)
    result = method.run(0, Y, **LEVEL)
    level, truth = result["posterior"]["level"].values.reshape(600, -1), exact["smoothed"]
    assert np.sqrt(np.mean(((level.mean(0) - truth["level"]) / truth["level_sd"]) ** 2)) < 0.075
    assert (level.std(0) / truth["level_sd"]).mean() == pytest.approx(1, abs=0.025)
    assert len(np.unique(level[:, 0])) > 400  # ancestry alone would leave a few dozen
    assert result["sample_stats"]["ess"].dims == ("chain", "time")
    assert "distinct_ancestors" not in result["sample_stats"]
    noise = (result["posterior_predictive"]["y"] - result["posterior"]["level"]).values.ravel()
    assert stats.kstest(noise, "norm").statistic < 2 / np.sqrt(600 * len(Y))


def test_paths_without_a_transition_density_follow_ancestry():
    def step(state, y):
        speed = numpyro.sample("speed", dist.Normal(0.8 * state["speed"], 0.3))
        numpyro.sample("y", dist.Normal(state["place"] + speed, 1.0), obs=y)
        return {"place": state["place"] + speed, "speed": speed}

    model, y = with_step(step, place=None, speed=None), Y[:12]
    result = ParticleFilter(model, num_particles=20_000, num_draws=1000).run(0, y)
    draws, truth = result["posterior"], KalmanSmoother(model).run(0, y)["smoothed"]
    np.testing.assert_allclose(np.diff(draws["place"]), draws["speed"][..., 1:], atol=1e-12)
    assert (
        abs((draws["speed"].mean(("chain", "draw")) - truth["speed"]) / truth["speed_sd"]).max()
        < 0.16
    )
    counts = result["sample_stats"]["distinct_ancestors"].values
    assert list(counts) == [len(np.unique(column)) for column in draws["speed"].values[0].T]
    assert counts[0] < counts[-1]


def test_discrete_states_and_angles():
    moves = np.array([[0.9, 0.1], [0.3, 0.7]])

    def model(y):
        def step(state, y_t):
            mode = numpyro.sample("mode", dist.Categorical(jnp.asarray(moves)[state["mode"]]))
            angle = numpyro.sample("angle", WrappedNormal(np.pi, 0.3))
            total = state["total"] + numpyro.sample("arrivals", dist.Poisson(2.0))
            numpyro.sample("y", dist.Uniform(mode - 1.0, 2.0 * mode + 1), obs=y_t)
            return {"mode": mode, "angle": angle, "total": total}, None

        scan(step, {"mode": 0, "angle": 0.0, "total": 0}, y)

    y, belief, truth = np.array([0.5, 2.0, 0.2, 0.7, -0.5]), np.array([1.0, 0]), []
    for value in y:
        belief = belief @ moves * stats.uniform.pdf(value, [-1, 0], [2, 3])
        truth.append(belief := belief / belief.sum())
    method = ParticleFilter(model, num_particles=20_000)
    filtered = method.run(0, y)["filtered"]
    np.testing.assert_allclose(filtered["mode_prob"], truth, atol=0.015)
    assert (abs(filtered["angle"]) > np.pi - 0.03).all()
    np.testing.assert_allclose(filtered["angle_sd"], 0.3, rtol=0.05)
    np.testing.assert_allclose(filtered["total"], 2 * np.arange(1, 6), atol=0.15)
    with pytest.raises(InferenceError, match="weight zero at time step 2"):
        method.run(0, np.array([0.5, 0.5, 7.0, 0.5]))
    with pytest.raises(UnsupportedModelError, match=r"'mode' is discrete.* ParticleFilter"):
        GaussianParticleFilter(model).run(0, y)


def test_the_effective_size_has_its_closed_form():
    """(E w)² / E w² at the first step, for the weight w = N(y; level, 1)."""
    result = ParticleFilter(local_level, num_particles=1000, num_draws=150, num_chains=4).run(
        0, np.array([2.0]), **LEVEL
    )
    mean = stats.norm.pdf(2.0, 0, np.sqrt(1.25 + 1))
    square = stats.norm.pdf(2.0, 0, np.sqrt(1.25 + 0.5)) / np.sqrt(4 * np.pi)
    assert result["sample_stats"]["ess"].mean() / 1000 == pytest.approx(mean**2 / square, abs=0.025)


def test_a_seed_fixes_the_result_and_new_data_compile_nothing(compilations):
    method = ParticleFilter(local_level, num_particles=FEW)
    first = method.run(1, Y, **LEVEL)
    compilations.clear()
    assert first.identical(method.run(1, Y, **LEVEL))
    assert not first["filtered"].equals(method.run(2, Y, **LEVEL)["filtered"])
    far = method.run(1, np.append(Y, 1e4), drift=0.2)  # a likelihood of exp(-5e7)
    assert not compilations
    assert far["sample_stats"]["ess"][-1] == pytest.approx(1)
    assert "particles" not in first.children


@pytest.mark.parametrize(
    ("method", "most"), [(GaussianParticleFilter, 0.04), (ObservationLeveragedParticleFilter, 0.1)]
)
def test_approximate_filters_are_close_on_a_linear_model(method, most, exact):
    result = method(local_level, num_particles=MANY).run(0, Y, **LEVEL)
    assert error(result, exact) < most
    assert ("log_evidence" in result.attrs) == (method is GaussianParticleFilter)


def test_a_monte_carlo_kalman_step_is_the_papers():
    transition, noise = np.array([[1.0, 0.5], [0.0, 0.9]]), np.array([0.3, 0.2])

    def model(y):
        def step(x, y_t):
            x = numpyro.sample("x", dist.Normal(transition @ x, noise).to_event(1))
            numpyro.sample("y", dist.Normal(jnp.sin(x[0]) + x[1], 0.2), obs=y_t)
            return x, None

        scan(step, numpyro.sample("start", dist.Normal(np.zeros(2), 1.0).to_event(1)), y)

    y, count = np.array([0.4, 0.9, np.nan]), 4000
    result = MonteCarloKalmanFilter(model, num_particles=count, keep_particles=True).run(0, y)
    clouds = result["particles"]["x"].values

    def moments(points, value):
        weights = stats.norm.pdf(value, np.sin(points[:, 0]) + points[:, 1], 0.2) ** 0.03  # (25)
        order = np.argsort(-weights)
        points, weights = points[order], weights[order] * np.exp(-0.03 * np.arange(1, count + 1))
        kept = np.floor(count * weights / weights.sum()) > 0  # (27), (28)
        points, weights = points[kept], weights[kept] / weights[kept].sum()
        return weights @ points, np.cov(points.T, aweights=weights, ddof=0)  # (30), (31)

    mean, covariance = moments(clouds[1], y[1])
    np.testing.assert_allclose(result["filtered"]["x"][1], mean, rtol=1e-10)
    np.testing.assert_allclose(result["filtered"]["x_sd"][1] ** 2, np.diag(covariance), rtol=1e-10)
    factor = np.linalg.cholesky(transition @ covariance @ transition.T + np.diag(noise**2))  # (23)
    white = np.linalg.solve(factor, (clouds[2] - transition @ mean).T)  # (22), (24)
    np.testing.assert_allclose(white.mean(1), 0, atol=4 / np.sqrt(count))
    np.testing.assert_allclose(np.cov(white), np.eye(2), atol=4 * np.sqrt(2 / count))
    assert result["sample_stats"]["ess"][2] == pytest.approx(count)
    assert "log_evidence" not in result.attrs


def test_a_biased_filter_takes_its_paths_from_a_consistent_one():
    options = {"num_particles": 1000, "num_draws": 150, "num_chains": 4}
    biased = GaussianParticleFilter(local_level, **options).run(0, Y[:5], **LEVEL)
    consistent = ParticleFilter(local_level, **options).run(0, Y[:5], **LEVEL)
    assert biased["posterior"].equals(consistent["posterior"])
    assert "replaced by a Gaussian" in biased.attrs["approximation"]


@pytest.mark.parametrize(
    "options", [{"num_particles": 0}, {"num_particles": 1.5}, {"resampling": "x"}, {"threshold": 2}]
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ParticleFilter(local_level, **options)
