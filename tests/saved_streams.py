"""The streams in `inference/streams_1`, which commit 71def74 saved after `CUT` steps.

`continued.json` holds what that commit found when it was fed the rest.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import plate, sample
from numpyro.contrib.control_flow import scan
from toy_models import with_step

from cardiozoo import inference as ci
from cardiozoo.models import multi_harmonic, piecewise_level

CUT = 12
Y = np.sin(np.arange(16) / 2)


def trend(state, y_t):
    x = sample("x", dist.Normal(np.array([[1, 1], [0, 0.9]]) @ state["x"], 0.2).to_event(1))
    sample("y", dist.Normal(x[0], 0.5), obs=y_t)
    return {"x": x}


def switching(state, y_t):
    mode = sample("mode", dist.Bernoulli(0.1 + 0.8 * state["mode"]))
    level = sample("level", dist.Normal(state["level"], 0.1 + mode))
    sample("y", dist.Normal(level, 0.5), obs=y_t)
    return {"mode": mode, "level": level}


def hidden_chain(state, y_t):
    mode = sample("mode", dist.Categorical((0.7 * jnp.eye(3) + 0.1)[state["mode"]]))
    sample("y", dist.Normal(mode - 1.0, 0.5), obs=y_t)
    return {"mode": mode}


def growth(state, y_t):
    size = sample("size", dist.LogNormal(jnp.log(state["size"]), 0.2))
    sample("y", dist.LogNormal(jnp.log(size), 0.5), obs=y_t)
    return {"size": size}


def two_subjects(y):
    def step(x, y_t):
        with plate("subject", 2):
            x = sample("x", dist.Normal(x, 0.3))
            return x, sample("y", dist.Normal(x, 0.5), obs=y_t)

    scan(step, jnp.zeros(2), y)


def masked_start(y):
    """That commit ignored the mask, so its stream goes on from a proper prior."""
    with_step(trend, x=sample("start", dist.Normal(np.zeros(2), 3.0).mask(False).to_event(1)))(y)


TREND = with_step(trend, x=np.zeros(2))
SWITCHING = with_step(switching, mode=0, level=None)
FEW = {"num_particles": 24}
_FILTERS = {
    "kalman": partial(ci.KalmanFilter, TREND),
    "unscented": partial(ci.KalmanFilter, TREND, linearization="unscented"),
    "switching": partial(ci.SwitchingKalmanFilter, SWITCHING),
    "hidden_chain": partial(ci.SwitchingKalmanFilter, with_step(hidden_chain, mode=0)),
    "bootstrap": partial(ci.ParticleFilter, TREND, **FEW),
    "auxiliary": partial(ci.AuxiliaryParticleFilter, TREND, **FEW),
    "marginalized": partial(ci.MarginalizedParticleFilter, SWITCHING, **FEW),
    "gaussian": partial(ci.GaussianParticleFilter, TREND, **FEW),
    "monte_carlo_kalman": partial(ci.MonteCarloKalmanFilter, TREND, **FEW),
    "observation_leveraged": partial(ci.ObservationLeveragedParticleFilter, TREND, **FEW),
    "map": partial(ci.MAPParticleFilter, TREND, **FEW),
    "mam": partial(ci.MAMParticleFilter, multi_harmonic, **FEW),
    "variable_rate": partial(ci.VariableRateParticleFilter, piecewise_level, **FEW),
}
CASES = {name: (make, Y) for name, make in _FILTERS.items()} | {
    "log_normal": (partial(ci.KalmanFilter, with_step(growth, size=1.0)), np.exp(Y)),
    "masked_start": (partial(ci.KalmanFilter, masked_start), Y),
    "masked_start_particles": (partial(ci.ParticleFilter, masked_start, **FEW), Y),
    "masked_start_marginalized": (partial(ci.MarginalizedParticleFilter, masked_start, **FEW), Y),
    "plate": (partial(ci.ParticleFilter, two_subjects, **FEW), np.stack([Y, -Y], 1)),
}
