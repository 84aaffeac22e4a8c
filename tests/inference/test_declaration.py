from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer import Predictive
from numpyro.primitives import Messenger
from toy_models import local_level, with_step

from cardiozoo import inference as ci

Y = np.array([0.1, 0.4, np.nan, 0.2])


def test_numpyro_sends_the_scan_message_that_the_reader_expects():
    seen = []

    class Listener(Messenger):
        def process_message(self, msg):
            if msg["type"] == "control_flow":
                seen.append(msg)

    def step(carry, x):
        return carry, None

    with Listener():
        scan(step, 1.0, None, length=3)
    assert seen[0]["args"] == (step, 1.0, None, 3, False)
    assert seen[0]["kwargs"]["substitute_stack"] == []


class Pair(NamedTuple):
    left: float
    right: float


@pytest.mark.parametrize(
    ("pack", "names"),
    [
        (lambda a, b: (a, b), ("a", "twice")),
        (lambda a, b: {"p": a, "q": {"r": b}}, ("p", "q_r")),
        (Pair, ("left", "right")),
        (lambda a, b: a, ("a",)),
        (lambda a, b: a + 1, ("state",)),
    ],
)
def test_state_names(pack, names):
    def model(y):
        def step(carry, y_t):
            a = numpyro.sample("a", dist.Normal(jax.tree.leaves(carry)[0], 1.0))
            numpyro.sample("y", dist.Normal(a, 1.0), obs=y_t)
            return pack(a, numpyro.deterministic("twice", 2 * a)), None

        scan(step, pack(0, 0), y)

    assert ci.describe(model, Y).linear == names


def observed_through(function):
    def step(state, y_t):
        x = numpyro.sample("x", dist.Normal(state["x"], 1.0))
        z = numpyro.sample("z", dist.Normal(state["z"], 1.0))
        numpyro.sample("y", function(x, z, y_t), obs=y_t)
        return {"x": x, "z": z}

    return with_step(step, x=None, z=None)


@pytest.mark.parametrize(
    "function",
    [
        lambda x, z, _: dist.Normal(jnp.abs(x) + z),
        lambda x, z, _: dist.Normal(jnp.where(x > 1e9, 0, x) + z),
        lambda x, z, _: dist.Normal(x * x + z),
        lambda x, z, _: dist.Normal(x**2 + z),
        lambda x, z, _: dist.Normal(z, x),
        lambda x, z, _: dist.Normal(z / x),
        lambda x, z, _: dist.Normal(z * jnp.cos(x)),
        lambda x, z, _: dist.Normal(x.astype(int) + z),
        lambda x, z, _: dist.Normal(jax.nn.relu(x) + z),
        lambda x, z, _: dist.Normal(jax.lax.cond(x > 0, lambda: z, lambda: -z)),
    ],
)
def test_a_bent_state_is_never_linear(function):
    found = ci.describe(observed_through(function), Y)
    assert (found.linear, found.nonlinear) == (("z",), ("x",))


@pytest.mark.parametrize(
    "function",
    [
        lambda x, z, y: dist.Normal(jnp.where(y > 0, x, 2 * z) / 3),
        lambda x, z, _: dist.Normal(jnp.array([1.0, 2.0]) @ jnp.stack([x, z])),
        lambda x, z, _: dist.Normal(jnp.zeros(2).at[0].set(x).mean() - z),
        lambda x, z, _: dist.LogNormal(x + z),
    ],
)
def test_affine_uses_are_linear(function):
    assert ci.describe(observed_through(function), Y).linear == ("x", "z")


def test_only_one_factor_of_a_product_is_linear():
    found = ci.describe(observed_through(lambda x, z, _: dist.Normal(x * z)), Y)
    assert len(found.linear) == len(found.nonlinear) == 1


def test_nonlinearity_spreads_to_what_drives_it():
    def step(state, y_t):
        speed = numpyro.sample("speed", dist.Normal(state["speed"], 1.0))
        mode = numpyro.sample("mode", dist.Bernoulli(0.5))
        jumpy = state["jumpy"] + numpyro.sample("jump", dist.Laplace())
        gain = numpyro.sample("gain", dist.Normal(state["gain"], 1.0 + mode))
        angle = state["angle"] + speed
        numpyro.sample("y", dist.Normal(gain * jnp.sin(angle) + jumpy), obs=y_t)
        return {"speed": speed, "angle": angle, "gain": gain, "mode": mode, "jumpy": jumpy}

    found = ci.describe(with_step(step, speed=None, angle=0.0, gain=None, mode=0, jumpy=0.0), Y)
    assert found.linear == ("gain",)
    assert found.nonlinear == ("angle", "jumpy", "speed")
    assert found.discrete == ("mode",)
    assert "'speed' is nonlinear: it reaches 'y' through sin" in str(found)


def with_parameter(y):
    local_level(y, drift=numpyro.sample("drift", dist.HalfNormal(1.0)))


def test_a_conditioned_parameter_is_used():
    fixed = ci.KalmanFilter(handlers.condition(with_parameter, {"drift": 0.7})).run(0, Y)
    xr.testing.assert_allclose(fixed, ci.KalmanFilter(local_level).run(0, Y, drift=0.7))
    found = ci.describe(with_parameter, Y)
    assert (found.parameters, found.initial, found.noise) == (("drift",), ("start",), ("level",))


def test_data_may_come_from_a_handler_a_mask_or_a_list():
    def masked(y, keep):
        def step(state, now):
            level = numpyro.sample("level", dist.Normal(state["level"], 0.1))
            numpyro.sample("y", dist.Normal(level, 1.0).mask(now[1]), obs=now[0])
            return {"level": level}, level

        _, levels = scan(step, {"level": numpyro.sample("s", dist.Normal(0, 10))}, (y, keep))
        return levels.mean()

    expected = ci.KalmanFilter(local_level).run(0, Y)
    for result in (
        ci.KalmanFilter(handlers.condition(local_level, {"y": Y})).run(0, length=4),
        ci.KalmanFilter(masked).run(0, np.nan_to_num(Y, nan=99), np.isfinite(Y)),
        ci.KalmanFilter(local_level).run(jax.random.PRNGKey(0), Y.tolist()),
    ):
        xr.testing.assert_allclose(result, expected)


def two_scans(y):
    handlers.scope(local_level, "first")(y)
    scan(lambda carry, _: (carry, None), 0.0, y)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda y: numpyro.sample("lonely", dist.Normal()), "no scan.*'lonely'"),
        (two_scans, "second scan.*Merge"),
        (with_parameter, "'drift'.*condition"),
        (lambda y: local_level(length=3), "No site.*observed"),
        (lambda y: local_level(y, length=3), "disagree"),
        (lambda y: local_level(y[:0]), "no steps"),
        (with_step(lambda s, y: {"x": jnp.ones(2)}, x=0.0), "'x' starts with shape"),
        (with_step(lambda s, y: {"z": 0.0}, x=0.0), "same keys"),
    ],
)
def test_what_cannot_be_read_is_explained(model, message):
    with pytest.raises(ci.DeclarationError, match=message):
        ci.KalmanFilter(model).run(0, Y)


@pytest.mark.parametrize("pull", [1.0, 0.5])
def test_one_changed_line_moves_simulation_and_inference(pull):
    def model(y=None, length=None):
        def step(x, y_t):
            x = numpyro.sample("x", dist.Normal(pull * x, 0.01))  # the line
            numpyro.sample("y", dist.Normal(x, 1.0), obs=y_t)
            return x, None

        scan(step, 8.0, y, length=length)

    simulated = Predictive(model, num_samples=1)(jax.random.key(0), length=3)["x"][0]
    inferred = ci.KalmanFilter(model).run(0, np.full(3, np.nan))["filtered"]["x"]
    np.testing.assert_allclose(simulated, 8 * pull ** np.arange(1, 4), atol=0.06)
    np.testing.assert_allclose(inferred, 8 * pull ** np.arange(1, 4))


def test_running_changes_no_global_setting():
    ci.KalmanFilter(local_level).run(0, Y)
    assert jnp.zeros(1).dtype == jnp.float32
