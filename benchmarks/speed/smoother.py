"""The extended smoother on the joint ECG and pressure model, with its noise made additive."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from numpyro.infer import Predictive
from timing import Row, require, timed

from cardiozoo import inference as ci
from cardiozoo.models.gaussian_kernels import TYPICAL_ABP, TYPICAL_ECG, kernel_slope

STEPS, ADVANCE = 30_000, 0.03
START, DRIFT, NOISE = np.array([-2.5, 0, 90]), np.array([2e-3, 3e-3, 0.1]), np.array([0.1, 0.05, 2])


def move(x: Any) -> Any:
    slopes = [kernel_slope(x[0], *wave[:3]) for wave in (TYPICAL_ECG, TYPICAL_ABP)]
    return x + ADVANCE * jnp.stack([1.0, *slopes])


def model(y: Any = None) -> None:
    def step(x: Any, y_t: Any) -> Any:
        x = numpyro.sample("x", dist.Normal(move(x), DRIFT).to_event(1))
        numpyro.sample("y", dist.Normal(x, NOISE).to_event(1), obs=y_t)
        return x, None

    scan(step, jnp.asarray(START), y, length=STEPS)


@jax.jit
def by_dynamax(y: Any) -> Any:
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_smoother

    drift, noise = jnp.diag(DRIFT**2), jnp.diag(NOISE**2)
    params = ParamsNLGSSM(move(jnp.asarray(START)), drift, move, drift, lambda x: x, noise)
    smoothed = extended_kalman_smoother(params, y)
    return smoothed.smoothed_means, smoothed.smoothed_covariances


@jax.jit
def by_cuthbert(y: Any) -> Any:
    import cuthbert
    from cuthbert.gaussian import moments

    def dynamics(state: Any, _: Any) -> Any:
        return lambda x: (move(x), jnp.diag(DRIFT)), state.mean

    def observation(state: Any, y_t: Any) -> Any:
        return lambda x: (x, jnp.diag(NOISE)), state.mean, y_t

    method = moments.build_filter(jnp.asarray(START), 1e-9 * jnp.eye(3), dynamics, observation)
    filtered = cuthbert.filter(method, y, method.init_prepare())
    smoothed = cuthbert.smoother(moments.build_smoother(dynamics), filtered)
    return smoothed.mean[1:], smoothed.chol_cov


def measure() -> Row:
    y = np.asarray(Predictive(model, num_samples=1)(jax.random.key(0))["y"][0])
    ours = timed("ours", lambda: ci.KalmanSmoother(model).run(0, y)["smoothed"]["x"].values, 7)
    peers = [timed("dynamax", lambda: by_dynamax(y), 7), timed("cuthbert", lambda: by_cuthbert(y))]
    gap = max(np.abs((peer.result[0] - ours.result) / NOISE).max() for peer in peers)
    agreement = require(gap < 1e-3, f"means within {gap:.0e} of the noise's sd")
    return Row("extended smoother, 3 states", STEPS, ours, peers, agreement)
