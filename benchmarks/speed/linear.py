"""Dense linear models of several sizes. Their noise varies, so no filter reaches a steady state."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from timing import Row, same_number, timed

from cardiozoo import inference as ci

SIZES = (1, 1, 100_000), (4, 2, 20_000), (16, 8, 5000), (50, 12, 1000), (120, 12, 300)
DRIFT = 0.4


def model(y: Any, noise: Any, dynamics: Any, view: Any, drift: Any) -> None:
    def step(x: Any, now: Any) -> Any:
        x = numpyro.sample("x", dist.Normal(dynamics @ x, drift).to_event(1))
        numpyro.sample("y", dist.Normal(view @ x, now["noise"]).to_event(1), obs=now["y"])
        return x, None

    scan(step, np.zeros(len(dynamics)), {"y": y, "noise": noise})


class Problem:
    def __init__(self, states: int, channels: int, steps: int) -> None:
        rng = np.random.default_rng(states)
        square = rng.normal(size=(states, states))
        self.dynamics = 0.95 * square / np.linalg.norm(square, 2)
        self.view = rng.normal(size=(channels, states))
        self.y, self.noise = rng.normal(size=(steps, channels)), rng.lognormal(0, 0.3, steps)
        self.variances = np.multiply.outer(self.noise**2, np.eye(channels))
        self.arguments = self.y, self.noise, self.dynamics, self.view

    def smooth(self) -> float:
        return ci.KalmanSmoother(model).run(0, *self.arguments, DRIFT).attrs["log_evidence"]

    def by_statsmodels(self) -> float:
        from statsmodels.tsa.statespace import kalman_smoother as peer

        identity = np.eye(len(self.dynamics))
        smoother = peer.KalmanSmoother(
            len(self.view),
            len(identity),
            nobs=len(self.y),
            smoother_output=peer.SMOOTHER_STATE | peer.SMOOTHER_STATE_COV,
            design=self.view,
            obs_cov=np.moveaxis(self.variances, 0, -1),
            transition=self.dynamics,
            selection=identity,
            state_cov=DRIFT**2 * identity,
        )
        smoother.bind(self.y)
        smoother.initialize_known(0 * identity[0], DRIFT**2 * identity)
        return smoother.smooth().llf

    def by_dynamax(self, name: str, drift: Any, y: Any, variances: Any) -> Any:
        from dynamax.linear_gaussian_ssm import inference as peer

        spread = drift**2 * jnp.eye(len(self.dynamics))
        arrays = 0 * spread[0], spread, self.dynamics, spread, self.view, variances
        return getattr(peer, name)(peer.make_lgssm_params(*arrays), y)

    def smoother_row(self, work: str, repeats: int) -> Row:
        smooth = jax.jit(self.by_dynamax, static_argnums=0)
        data = jax.device_put((self.y, self.variances))
        ours = timed("ours", self.smooth, repeats)
        peers = [
            timed("statsmodels", self.by_statsmodels, repeats),
            timed("dynamax", lambda: smooth("lgssm_smoother", DRIFT, *data)[0], repeats),
        ]
        return Row(work, len(self.y), ours, peers, same_number("log evidence", ours, peers))

    def gradient_row(self, work: str) -> Row:
        data = jax.device_put((self.y, self.variances))
        slope = jax.jit(jax.grad(lambda drift: ci.log_evidence(model, *self.arguments, drift)))
        other = jax.jit(jax.grad(lambda *given: self.by_dynamax("lgssm_filter", *given)[0]))
        ours = timed("ours", lambda: slope(DRIFT), 5)
        peers = [timed("dynamax", lambda: other(DRIFT, *data))]
        return Row(work, len(self.y), ours, peers, same_number("gradient", ours, peers))


def measure_smoothers() -> Iterator[Row]:
    for size in SIZES:
        yield Problem(*size).smoother_row("smoother, {}×{}×{:,}".format(*size), 5)


def measure_gradients() -> Iterator[Row]:
    for size in SIZES:
        yield Problem(*size).gradient_row("gradient, {}×{}×{:,}".format(*size))


def measure_short_call() -> Row:
    return Problem(1, 1, 100).smoother_row("smoother, 1×1×100", 50)
