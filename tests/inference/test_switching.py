import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mode_paths import enumerate_paths, random_system, simulate, switching_linear
from numpyro.contrib.control_flow import scan
from scipy import stats
from toy_models import local_level, with_step

from cardiozoo.inference import InferenceError, UnsupportedModelError
from cardiozoo.inference.declaration.reader import read
from cardiozoo.inference.kalman.kernel import KalmanKernel
from cardiozoo.inference.switching.filter import SwitchingKalmanFilter, SwitchingKernel
from cardiozoo.inference.switching.graph import find_graph
from cardiozoo.inference.switching.smoother import SwitchingKalmanSmoother

SEEDS = st.integers(0, 10_000)


def both(system, y):
    result = SwitchingKalmanSmoother(switching_linear).run(0, y, system)
    return result, enumerate_paths(y, system)


def columns(group, suffix=""):
    return np.column_stack([group[f"x{suffix}"], group[f"signal{suffix}"]])


def assert_agree(group, exact, tolerance, at=slice(None)):
    np.testing.assert_allclose(group["mode_prob"][at], exact.mode_prob[at], atol=tolerance)
    np.testing.assert_allclose(columns(group)[at], exact.mean[at], atol=tolerance)
    np.testing.assert_allclose(columns(group, "_sd")[at], exact.sd[at], atol=tolerance)


def gappy(system, seed, length=7):
    y = simulate(system, length, seed)
    y[3] = np.nan
    return y


@given(SEEDS)
def test_exact_for_two_steps(seed):
    system = random_system(seed)
    result, exact = both(system, simulate(system, 2, seed))
    assert result.attrs["log_evidence"] == pytest.approx(exact.log_evidence, abs=1e-10)
    assert_agree(result["filtered"], exact, 1e-10, at=-1)
    assert_agree(result["smoothed"], exact, 1e-10, at=-1)
    np.testing.assert_allclose(result["smoothed"]["mode_prob"], exact.mode_prob, atol=1e-10)


@given(SEEDS)
def test_exact_when_the_state_has_no_memory(seed):
    system = random_system(seed)._replace(dynamics=np.zeros((2, 2, 2)))
    result, exact = both(system, gappy(system, seed, 6))
    assert result.attrs["log_evidence"] == pytest.approx(exact.log_evidence, abs=1e-10)
    assert_agree(result["smoothed"], exact, 1e-10)
    assert tuple(result["map"]["mode"].values) == exact.best_path


def test_the_modes_alone_come_out_the_same():
    y = gappy(system := random_system(1), 1)
    lean = SwitchingKalmanSmoother(switching_linear, moments=False).run(0, y, system)
    assert list(lean["smoothed"]) == list(lean["filtered"]) == ["mode_prob"]
    whole = both(system, y)[0]["smoothed/mode_prob"]
    np.testing.assert_allclose(lean["smoothed/mode_prob"], whole, atol=1e-12)


def test_exact_when_the_mode_never_changes():
    system = random_system(1)._replace(moves=np.eye(2))
    result, exact = both(system, gappy(system, 1))
    assert result.attrs["log_evidence"] == pytest.approx(exact.log_evidence, abs=1e-10)
    assert_agree(result["smoothed"], exact, 1e-10)


@pytest.mark.parametrize("seed", range(4))
def test_close_where_merging_is_approximate(seed):
    system = random_system(seed)
    y = gappy(system, seed)
    result, exact = both(system, y)
    assert result.attrs["log_evidence"] == pytest.approx(exact.log_evidence, abs=0.005)
    for t in range(len(y)):
        assert_agree(result["filtered"], enumerate_paths(y[: t + 1], system), 0.005, at=t)
    assert_agree(result["smoothed"], exact, 0.01)
    assert np.abs(result["filtered"]["mode_prob"] - exact.mode_prob).max() > 0.1


@given(st.sampled_from([1e-6, 1e6]))
def test_units_do_not_matter(unit):
    system = random_system(0)
    y = gappy(system, 0)
    scaled = system._replace(view=system.view * unit, noise=system.noise * unit)
    smoother = SwitchingKalmanSmoother(switching_linear)
    one, other = smoother.run(0, y, system), smoother.run(0, y * unit, scaled)
    for name in ("mode_prob", "x", "x_sd"):
        np.testing.assert_allclose(one["smoothed"][name], other["smoothed"][name], atol=1e-9)


def test_transitions_follow_the_inputs():
    system = random_system(2)._replace(dynamics=np.zeros((2, 2, 2)))
    moves = np.random.default_rng(0).dirichlet([1, 1], (6, 2))
    moves[2] = [[0, 1], [0, 1]]
    system = system._replace(moves=moves)
    result, exact = both(system, gappy(system, 2, 6))
    assert_agree(result["smoothed"], exact, 1e-10)
    assert result["filtered"]["mode_prob"][2, 0] == 0


def test_an_outlier_underflows_nothing_and_infinity_is_reported():
    system = random_system(0)
    y = simulate(system, 2, 0) + 1e4
    result, exact = both(system, y)
    assert exact.log_evidence < -1e6
    assert result.attrs["log_evidence"] == pytest.approx(exact.log_evidence, rel=1e-10)
    with pytest.raises(InferenceError, match="time step 1"):
        SwitchingKalmanSmoother(switching_linear).run(0, np.array([0.0, np.inf, 0.0]), system)


def test_innovations_are_white_and_a_new_length_compiles_nothing(compilations):
    system = random_system(3)
    smoother = SwitchingKalmanSmoother(switching_linear)
    smoother.run(0, simulate(system, 5, 0), system)
    compilations.clear()
    scores = smoother.run(0, simulate(system, 5000, 0), system)["sample_stats"]["y_innovation"]
    assert not compilations
    assert stats.kstest(scores.values, "norm").pvalue > 0.01


def test_draws_follow_the_exact_posterior():
    system, draws = random_system(0), 4000
    y = gappy(system, 0)
    smoother = SwitchingKalmanSmoother(switching_linear, num_draws=draws // 2, num_chains=2)
    result, exact = smoother.run(0, y, system), enumerate_paths(y, system)
    posterior, error = result["posterior"].to_dataset(), 4 / np.sqrt(draws)
    mean, sd = posterior.mean(("chain", "draw")), posterior.std(("chain", "draw"))
    np.testing.assert_allclose(mean["mode"], exact.mode_prob[:, 1], atol=error / 2)
    assert (np.abs(columns(mean) - exact.mean) < error * exact.sd).all()
    np.testing.assert_allclose(columns(sd), exact.sd, rtol=error)
    mode, signal = posterior["mode"].values, posterior["signal"].values
    np.testing.assert_allclose(signal, (system.view[mode] * posterior["x"].values).sum(-1))
    densities = np.nan_to_num(stats.norm.logpdf(y, signal, system.noise[mode]))
    np.testing.assert_allclose(result["log_likelihood"]["y"], densities, atol=1e-9)


def left_to_right(stay, noise):
    moves = jnp.array([[stay, 1 - stay, 0], [0, stay, 1 - stay], [0, 0, 1]])
    system = random_system(5, modes=3)
    return system._replace(
        first=np.array([1.0, 0, 0]),
        moves=moves,
        dynamics=0 * system.dynamics,
        noise=noise * system.noise,
    )


def test_gradient_across_gaps_and_forbidden_transitions():
    y, branches = np.array([0.3, np.nan, -1.0, np.nan, 0.8]), []

    def evidence(parameters):
        declaration, xs, *_ = read(switching_linear, y, left_to_right(*parameters))
        kernel = SwitchingKernel(find_graph(declaration), KalmanKernel("taylor"))
        branches.append(len(kernel.graph.steps.source))
        step = jax.tree_util.Partial(kernel, declaration)
        return jax.lax.scan(step, kernel.start(declaration), xs)[1].log_evidence.sum()

    def exact(parameters):
        return enumerate_paths(y, jax.tree.map(np.asarray, left_to_right(*parameters))).log_evidence

    with jax.enable_x64(True):
        at, nudges = np.array([0.7, 1.2]), 1e-5 * np.eye(2)
        slopes = [(exact(at + nudge) - exact(at - nudge)) / 2e-5 for nudge in nudges]
        np.testing.assert_allclose(jax.jit(jax.grad(evidence))(at), slopes, rtol=1e-6)
    assert branches[0] >= 5


def chain(distribution_of):
    def step(state, y):
        mode = numpyro.sample("mode", distribution_of(state["mode"], y))
        numpyro.sample("y", dist.Normal(mode, 1.0), obs=y)
        return {"mode": mode}

    return with_step(step, mode=0)


BAND = np.eye(3) + np.eye(3, k=1)
ONWARD = {(0, 0), (0, 1), (1, 1), (1, 2), (2, 2)}


def by_hazard(mode, y):
    hazard = jax.nn.sigmoid(y)
    onward = jax.nn.one_hot(jnp.minimum(mode + 1, 2), 3)
    return dist.Categorical((1 - hazard) * jax.nn.one_hot(mode, 3) + hazard * onward)


def by_logits(mode, y):
    return dist.Categorical(logits=jnp.log(BAND)[mode] + y * np.arange(3))


def with_reset(mode, y):
    rows = jnp.asarray(BAND / BAND.sum(1, keepdims=True))
    return dist.Categorical(jnp.where(y > 5, np.eye(3)[0], jax.nn.one_hot(mode, 3) @ rows))


def by_threshold(mode, y):
    return dist.Categorical(jax.nn.one_hot(jnp.where(y > 5, 2, mode), 3))


@pytest.mark.parametrize(
    ("distribution_of", "allowed"),
    [
        (by_hazard, ONWARD),
        (by_logits, ONWARD),
        (with_reset, ONWARD | {(1, 0), (2, 0)}),
        (by_threshold, {(i, j) for i in range(3) for j in range(3)} - {(2, 0), (2, 1)}),
    ],
)
def test_only_transitions_that_no_input_allows_are_skipped(distribution_of, allowed):
    with jax.enable_x64(True):
        source, _, target = find_graph(read(chain(distribution_of), np.zeros(4))[0]).steps
    assert set(zip(source.tolist(), target.tolist(), strict=True)) == allowed


def test_computed_mode_with_counts_matches_the_forward_backward_recursion():
    rates, counts = np.array([1.0, 4.0, 9.0]), np.array([0, 2, 5, np.nan, 11, 1])

    def step(state, y):
        mode = (state["mode"] + numpyro.sample("moves_on", dist.Bernoulli(0.3))) % 3
        numpyro.sample("y", dist.Poisson(jnp.asarray(rates)[mode]), obs=y)
        return {"mode": mode}

    result = SwitchingKalmanSmoother(with_step(step, mode=0)).run(0, counts)
    moves = 0.7 * np.eye(3) + 0.3 * np.roll(np.eye(3), 1, axis=1)
    factors = [moves * np.nan_to_num(stats.poisson.pmf(y, rates), nan=1.0) for y in counts]
    joint = [
        np.linalg.multi_dot([np.eye(3), *factors[: t + 1]])[0]
        * np.linalg.multi_dot([np.eye(3), np.eye(3), *factors[t + 1 :]]).sum(1)
        for t in range(len(counts))
    ]
    np.testing.assert_allclose(result["smoothed"]["mode_prob"], joint / joint[0].sum(), atol=1e-12)
    assert result.attrs["log_evidence"] == pytest.approx(np.log(joint[0].sum()))


def test_angles_merge_across_the_cut():
    def step(state, y):
        turn = numpyro.sample("turn", dist.Bernoulli(0.5))
        angle = numpyro.sample("angle", dist.VonMises(state["angle"] + 0.2 * turn - 0.1, 1e4))
        numpyro.sample("y", dist.VonMises(angle, 1.0), obs=y)
        return {"angle": angle}

    result = SwitchingKalmanFilter(with_step(step, angle=np.pi)).run(0, np.full(4, np.nan))
    np.testing.assert_allclose(np.abs(result["filtered"]["angle"]), np.pi, atol=1e-9)
    np.testing.assert_allclose(result["filtered"]["angle_sd"] ** 2, 0.0101 * np.arange(1, 5), 1e-4)


def heavy_tails(state, y):
    x = numpyro.sample("x", dist.Normal(state["x"] + numpyro.sample("s", dist.Bernoulli(0.5))))
    numpyro.sample("y", dist.StudentT(3.0, x), obs=y)
    return {"x": x}


def threshold(state, y):
    x = numpyro.sample("x", dist.Normal(state["x"] + state["s"]))
    numpyro.sample("y", dist.Normal(x), obs=y)
    return {"x": x, "s": x > 0}


def counter(state, y):
    count = state["count"] + numpyro.sample("s", dist.Bernoulli(0.5))
    numpyro.sample("y", dist.Normal(count), obs=y)
    return {"count": count}


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (local_level, "no discrete state.*KalmanFilter"),
        (with_step(heavy_tails, x=None), "'y' is StudentT, not Gaussian, and rests on 'x'"),
        (with_step(threshold, x=None, s=False), "'s' is computed from inputs or continuous"),
        (with_step(counter, count=0), "'count' can take over 1024 values"),
    ],
)
def test_refusals_name_the_obstacle(model, reason):
    with pytest.raises(UnsupportedModelError, match=reason):
        SwitchingKalmanFilter(model).run(0, np.zeros(3))


def test_a_duration_with_a_changing_hazard_matches_dense_matrices():
    """Every age can lead to the first, so that mode has far more branches than the others."""
    rng, ages = np.random.default_rng(0), np.arange(60)
    hazards, y = rng.uniform(0.01, 0.1, (150, 60)), rng.normal(size=150)
    hazards[:, -1], means = 1.0, 2 * np.exp(-ages / 5)

    def model(y, hazards):
        def step(age, now):
            ends = numpyro.sample("ends", dist.Bernoulli(now[1][age["age"]]))
            age = jnp.where(ends, 0, jnp.minimum(age["age"] + 1, 59))
            numpyro.sample("y", dist.Normal(jnp.asarray(means)[age]), obs=now[0])
            return {"age": age}, None

        scan(step, {"age": 0}, (y, hazards))

    moves = hazards[..., None] * (ages == 0) + (1 - hazards[..., None]) * np.eye(60, k=1)
    moves *= np.exp(-0.5 * (y[:, None, None] - means) ** 2) / np.sqrt(2 * np.pi)
    forward, backward, best = [1.0 * (ages == 0)], [np.ones(60)], 1.0 * (ages == 0)
    for early, late in zip(moves, moves[::-1], strict=True):
        forward, backward = [*forward, forward[-1] @ early], [late @ backward[0], *backward]
        best = (best[:, None] * early).max(0)
    result = SwitchingKalmanSmoother(model).run(0, y, hazards)
    assert result.attrs["log_evidence"] == pytest.approx(np.log(forward[-1].sum()))
    expected = np.multiply(forward, backward)[1:] / forward[-1].sum()
    np.testing.assert_allclose(result["smoothed"]["age_prob"], expected, atol=1e-9)
    path = np.append(0, result["map"]["age"])
    assert moves[np.arange(150), path[:-1], path[1:]].prod() / best.max() == pytest.approx(1)
