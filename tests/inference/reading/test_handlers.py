"""Handlers mean what they mean to NumPyro, or are refused."""

from itertools import accumulate

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import log_density
from numpyro.primitives import Messenger
from numpyro_oracle import exact
from scipy import stats
from toy_models import local_level

from cardiozoo import inference as ci
from cardiozoo.models import observe

Y = np.random.default_rng(1).normal(size=8).cumsum()
HOLES, PADDED = np.arange(8) % 3 != 1, np.arange(8) < 5


def autoregression(y, noise=dist.Normal, declare=lambda name, d, y: sample(name, d, obs=y)):
    scan(lambda last, y_t: (declare("y", noise(0.8 * last, 1.5), y_t), None), 0.0, y)


def heavy(loc, scale):
    return dist.StudentT(4.0, loc, scale)


def by_name(values):
    return lambda site: values.get(site["name"])


@pytest.mark.parametrize("method", [ci.KalmanFilter, ci.ParticleFilter])
@pytest.mark.parametrize(
    "model",
    [
        handlers.mask(autoregression, HOLES),
        handlers.scale(autoregression, np.linspace(0.2, 3, 8)),
        handlers.mask(handlers.scale(lambda y: autoregression(y, heavy), 0.5), HOLES),
        handlers.mask(lambda y: autoregression(y, declare=observe), HOLES),
        lambda y: autoregression(y, lambda m, s: dist.Normal(m, s).mask(m > 0)),
    ],
)
def test_masked_data_lose_their_density_but_still_feed_the_next_step(model, method):
    expected = float(log_density(model, (Y,), {}, {})[0])
    assert method(model).run(0, Y).log_evidence == pytest.approx(expected, abs=1e-4)


def scaled_observation(y):
    def step(x, y_t):
        x = sample("x", dist.Normal(x, 0.5))
        with handlers.scale(scale=0.3):
            sample(
                "y", dist.MultivariateNormal(jnp.ones(2) * x, np.eye(2) + 1), obs=y_t * np.ones(2)
            )
            sample("size", dist.LogNormal(x), obs=jnp.exp(y_t))
        return x, None

    scan(step, 0.0, y)


@pytest.mark.parametrize(
    "model",
    [
        scaled_observation,
        lambda y: handlers.mask(lambda: walk_from_zero(y), PADDED)(),
        lambda y: handlers.condition(local_level, condition_fn=by_name({"y": jnp.asarray(y)}))(
            length=8
        ),
        lambda y: handlers.condition(local_level, {"level": jnp.asarray(y / 2)})(y),
        lambda y: handlers.substitute(local_level, {"level": jnp.asarray(y / 2)})(y),
    ],
)
def test_evidence_under_handlers(model):
    expected = exact(model, Y).log_evidence
    assert ci.KalmanFilter(model).run(0, Y).log_evidence == pytest.approx(expected, abs=1e-7)


def walk_from_zero(y):
    def step(x, y_t):
        x = sample("x", dist.Normal(x + sample("push", dist.Normal()), 0.5))
        return x, sample("y", dist.Normal(x), obs=y_t)

    scan(step, 0.0, y)


def test_a_substituted_site_that_rests_on_nothing_unknown_is_an_input():
    def as_input(y):
        def step(x, now):
            x = sample("x", dist.Normal(x + now[1], 0.5))
            return x, sample("y", dist.Normal(x), obs=now[0])

        scan(step, 0.0, (y, Y[::-1]))

    given = handlers.substitute(walk_from_zero, substitute_fn=by_name({"push": Y[::-1]}))
    one, other = (ci.KalmanFilter(model).run(0, Y) for model in (given, as_input))
    assert one.log_evidence == pytest.approx(other.log_evidence)
    assert set(one["observed_data"]) == {"y"}


def test_a_scope_renames_what_numpyro_renames_and_changes_nothing_else():
    plain, scoped = (
        ci.KalmanSmoother(model, num_draws=2).run(0, Y)["posterior"]
        for model in (local_level, handlers.scope(local_level, "heart"))
    )
    np.testing.assert_array_equal(scoped["heart.start"], plain["start"])
    np.testing.assert_array_equal(scoped["level"], plain["level"])


class Louder(Messenger):
    """A user's handler that acts on the scan's own arguments, unknown to the reader."""

    def __init__(self, fn):
        super().__init__(fn)
        self.calls = 0

    def process_message(self, msg):
        if msg["type"] == "control_flow":
            self.calls += 1
            msg["args"] = (*msg["args"][:2], self.calls * msg["args"][2], *msg["args"][3:])


def learned(y):
    local_level(y, drift=numpyro.param("drift", 3.0, constraint=dist.constraints.positive))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (handlers.mask(walk_from_zero, HOLES), "latent site.*rests on the hidden part at step 2"),
        (handlers.scale(walk_from_zero, 0.5), "'push' is latent and scaled"),
        (handlers.mask(autoregression, HOLES[:, None]), "broadcasts site 'y'"),
        (handlers.block(local_level, hide=["y"]), "'y' of the step is hidden"),
        (handlers.condition(learned, {"drift": 0.5}), "numpyro.param.*handlers.substitute"),
        (handlers.substitute(local_level, {"level": Y[:3]}), "3 values for 8 steps"),
        (Louder(local_level), "would misread site 'y'"),
    ],
)
def test_refusals(model, message):
    with pytest.raises(ci.DeclarationError, match=message):
        ci.KalmanFilter(model).run(0, Y)


@pytest.mark.parametrize(
    "model", [handlers.mask(autoregression, PADDED), handlers.scale(autoregression, 2)]
)
def test_the_check_catches_a_reader_that_ignores_a_handler(model, monkeypatch):
    monkeypatch.setattr("cardiozoo.inference.declaration.agreement._agreed", set())
    monkeypatch.setattr("cardiozoo.inference.declaration.memory._kept", {})
    monkeypatch.setattr(
        "cardiozoo.inference.declaration.loops._wrapped",
        lambda site, distribution, data, *_: ci.declaration.program.mark_site(
            site, distribution, data
        ),
    )
    for _ in range(3):  # a reading that failed must not be kept for later calls
        with pytest.raises(ci.DeclarationError, match="would misread site 'y'"):
            ci.KalmanFilter(model).run(0, Y)
    with pytest.raises(ci.DeclarationError, match="would misread site 'y'"):
        jax.jit(lambda y: ci.log_evidence(model, y))(Y)


def test_the_check_allows_for_chaos():
    def model(y):
        def step(x, y_t):
            return 3.99 * x * (1 - x), sample("y", dist.Normal(x, 0.1), obs=y_t)

        scan(step, 0.3, y)

    orbit = list(accumulate(range(19), lambda x, _: 3.99 * x * (1 - x), initial=0.3))
    terms = ci.KalmanFilter(model).run(0, np.zeros(200))["sample_stats"]["log_evidence_increment"]
    np.testing.assert_allclose(terms[:20], stats.norm.logpdf(0, orbit, 0.1), atol=1e-6)
