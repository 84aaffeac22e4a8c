"""Which sites are parameters, and that their likelihood is NumPyro's."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.experimental.ode import odeint
from numpyro import handlers, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import LocScaleReparam
from numpyro.infer.util import log_density
from numpyro_oracle import exact
from toy_models import free_level, local_level

from cardiozoo import inference as ci
from cardiozoo.inference.declaration.reader import read

RNG = np.random.default_rng(3)
Y, SUBJECTS = RNG.normal(size=8).cumsum(), RNG.normal(size=(5, 3)) + np.array([-3, 1, 4])


def subjects(start):
    def model(y):
        mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.LogNormal())
        with plate("subject", 3):
            x0 = start(mu, tau)

        def step(x, y_t):
            with plate("subject", 3):
                x = sample("x", dist.Normal(x, 0.2))
                return x, sample("y", dist.Normal(x), obs=y_t)

        scan(step, x0, y)

    return model


def centred(mu, tau):
    return sample("x0", dist.Normal(mu, tau))


def parameter_after_the_scan(y):
    _, x = scan(lambda x, _: (sample("x", dist.Normal(x, 0.5)),) * 2, 0.0, None, len(y))
    sample(
        "y", dist.Normal(sample("mu", dist.Normal()) + x, sample("tau", dist.LogNormal())), obs=y
    )
    sample("replica", dist.Normal(0, jnp.abs(x)))


def random_walk(y):
    x = sample("x", dist.GaussianRandomWalk(sample("tau", dist.LogNormal()), len(y)))
    sample("y", dist.Normal(x + sample("mu", dist.Normal())), obs=y)


def heavy_tailed_start(y):
    def step(x, y_t):
        return (x := sample("x", dist.Normal(x, tau))), sample("y", dist.Normal(x), obs=y_t)

    tau = sample("tau", dist.LogNormal())
    sample("spread", dist.Normal(tau), obs=0.3)
    scan(step, sample("mu", dist.Cauchy()), y)


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (subjects(centred), SUBJECTS),
        (subjects(lambda mu, tau: mu + tau * sample("z", dist.Normal())), SUBJECTS),
        (subjects(handlers.reparam(centred, {"x0": LocScaleReparam(0)})), SUBJECTS),
        (parameter_after_the_scan, Y),
        (random_walk, Y),
        (heavy_tailed_start, Y),
    ],
)
def test_the_marginal_density_is_numpyros_with_the_states_integrated_out(model, y):
    values = {"mu": 0.4, "tau": 1.7}
    whole = handlers.block(handlers.substitute(model, {"replica": np.zeros(8)}), hide=["replica"])
    with jax.enable_x64(True):
        density, sites = log_density(ci.marginalize(model), (y,), {}, values)
    free = {n for n, site in sites.items() if site["type"] == "sample" and not site["is_observed"]}
    assert free == {"mu", "tau"}
    assert density == pytest.approx(exact(handlers.condition(whole, values), y).log_evidence)


def test_an_open_spread_of_the_start_is_refused_by_a_kalman_run_with_the_mend():
    with pytest.raises(ci.UnsupportedModelError, match=r"'tau' .* variance of 'x0'.*marginalize"):
        ci.KalmanFilter(subjects(centred)).run(0, SUBJECTS)
    assert ci.describe(subjects(centred), SUBJECTS).parameters == ("mu", "tau")


@pytest.mark.slow
def test_a_dirichlet_start_is_fitted():
    def model(y):
        odds = sample("odds", dist.Dirichlet(np.full(3, 2.0)))
        first = sample("first", dist.Categorical(odds))
        scan(lambda z, y_t: (z, sample("y", dist.Normal(z, 0.1), obs=y_t)), first, y)

    np.testing.assert_allclose(
        ci.fit_parameters(model, np.ones(3))["odds"], [0.25, 0.5, 0.25], atol=1e-4
    )


def test_a_recursion_on_the_data_with_heavy_tails_has_numpyros_density():
    def model(y):
        weight, first = sample("weight", dist.Beta(2, 2)), sample("first", dist.Cauchy())

        def step(level, t):
            sample("y", dist.StudentT(3, level, 1 + jnp.abs(level)), obs=y[t])
            return level + weight * (y[t] - level), None

        scan(step, first, jnp.arange(len(y)))

    point = (jnp.asarray(Y),), {}, {"weight": 0.3, "first": 0.5}
    assert log_density(ci.marginalize(model), *point)[0] == pytest.approx(
        float(log_density(model, *point)[0])
    )


def test_noise_that_no_filter_can_integrate_stays_a_parameter():
    def model(y):
        with plate("time", len(y)):
            scales = sample("scales", dist.Gamma(2.0, 2.0))

        def step(x, now):
            return (x := sample("x", dist.Normal(x))), sample(
                "y", dist.Normal(x, now[1]), obs=now[0]
            )

        scan(step, 0.0, (y, scales))

    values = {"scales": np.linspace(0.5, 2, 8)}
    with pytest.warns(UserWarning, match="'scales', so it stays a parameter"):
        density = log_density(ci.marginalize(model), (Y,), {}, values)[0]
    assert density == pytest.approx(
        exact(handlers.condition(model, values), Y).log_evidence, abs=1e-4
    )


def test_a_param_is_fitted_and_a_substituted_one_is_left_alone():
    def model(y):
        scales = {
            n: numpyro.param(n, 3.0, constraint=dist.constraints.positive)
            for n in ("drift", "noise")
        }
        local_level(y, **scales)

    best = ci.fit_parameters(handlers.substitute(model, {"noise": 0.1}), Y)
    grid = np.linspace(0.2, 2, 1801)
    scores = jax.vmap(lambda drift: ci.log_evidence(local_level, Y, drift=drift, noise=0.1))(grid)
    assert best == {"drift": pytest.approx(grid[scores.argmax()], abs=2e-3)}


@pytest.mark.filterwarnings("ignore::cardiozoo.inference.ApproximationWarning")
@pytest.mark.slow
def test_the_gradient_passes_through_odeint():
    def model(y, rate, solve):
        def step(x, y_t):
            x = sample("x", dist.Normal(solve(x, rate), 0.5))
            return x, sample("y", dist.Normal(x), obs=y_t)

        scan(step, 1.0, y)

    def by_solver(x, rate):
        return odeint(lambda x, t, rate: -rate * x, x, jnp.array([0.0, 1.0]), rate)[-1]

    slopes = [
        jax.grad(lambda rate, solve=solve: ci.log_evidence(model, Y, rate, solve))(0.3)
        for solve in (by_solver, lambda x, rate: x * jnp.exp(-rate))
    ]
    assert slopes[0] == pytest.approx(float(slopes[1]), rel=1e-4)
    with jax.enable_x64(True):  # each new reading would otherwise compile again
        one, other = (read(model, Y, rate, by_solver).declaration for rate in (0.3, 0.4))
    assert one.transition.code is other.transition.code


@pytest.mark.parametrize(
    "transform",
    [lambda f: jax.jit(jax.vmap(jax.grad(f))), lambda f: jax.vmap(jax.grad(jax.jit(f)))],
)
def test_log_evidence_under_jax_transformations_in_float32(transform):
    def evidence(drift, y):
        return ci.log_evidence(handlers.condition(free_level, {"drift": drift}), y)

    def slope(drift, y):
        ends = [
            ci.KalmanFilter(local_level).run(0, y, drift=drift + h).log_evidence
            for h in (-1e-5, 1e-5)
        ]
        return (ends[1] - ends[0]) / 2e-5

    drifts, series = np.array([0.5, 0.75]), np.stack([Y, np.where(Y > 0, np.nan, 2 * Y)])
    found = transform(evidence)(drifts, series)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, list(map(slope, drifts, series)), rtol=1e-4)


@pytest.mark.slow
def test_a_long_gradient_recomputes_blocks_to_the_same_value(monkeypatch):
    def slopes():
        ci.parameters.evidence._filter.clear_cache()
        return jax.grad(lambda y: ci.log_evidence(local_level, y))(np.tile(Y, 3)[:23])

    expected = slopes()
    monkeypatch.setattr("cardiozoo.inference.parameters.evidence._LARGEST_TAPE", 0)
    np.testing.assert_allclose(slopes(), expected, rtol=1e-6)


def test_flat_draws_of_a_vector_are_one_chain():
    def model(y):
        with plate("scale", 2):
            scales = sample("scales", dist.LogNormal())
        local_level(y, drift=scales[0], noise=scales[1])

    flat = np.array([[0.5, 1e-6], [0.5, 1e-6], [1e-6, 1.0]])
    posterior = ci.draw_states(model, {"scales": flat}, 0, Y, labelled=True)["posterior"]
    assert dict(posterior["scales"].sizes) == {"chain": 1, "draw": 3, "scale": 2}
    np.testing.assert_allclose(posterior["level"][0, :2], [Y, Y], atol=1e-4)
    np.testing.assert_allclose(posterior["level"][0, 2], posterior["start"][0, 2], atol=1e-4)
    with pytest.raises(ValueError, match=r"'scales' has shape \(2,\) and its draws \(2, 3\)"):
        ci.draw_states(model, {"scales": flat.T}, 0, Y)
