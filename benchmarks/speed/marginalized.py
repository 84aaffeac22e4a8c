"""The marginalized filter on a manoeuvring target, at an error no larger than dynamax's."""

from functools import partial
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

STEPS, PARTICLES, DRIFT, NOISE = 2000, 100, 0.2, 1.0
SWITCH = np.full((3, 3), 0.05) + 0.85 * np.eye(3)
MOTION = np.kron(np.eye(2), [[0.98, 0.5], [0, 0.9]])
PUSH = np.array([[0, 0, 0, 0], [0, 0.6, 0, -0.3], [0, -0.6, 0, 0.3]])
SIGHT = np.eye(4)[[0, 2]]


def model(y: Any = None) -> None:
    def step(old: Any, y_t: Any) -> Any:
        mode = numpyro.sample("mode", dist.Categorical(jnp.asarray(SWITCH)[old["mode"]]))
        mean = MOTION @ old["x"] + jnp.asarray(PUSH)[mode]
        x = numpyro.sample("x", dist.Normal(mean, DRIFT).to_event(1))
        numpyro.sample("y", dist.Normal(SIGHT @ x, NOISE).to_event(1), obs=y_t)
        return {"mode": mode, "x": x}, None

    scan(step, {"mode": 0, "x": jnp.zeros(4)}, y, length=STEPS)


@jax.jit
def by_dynamax(key: Any, y: Any) -> Any:
    from dynamax.slds import inference as slds

    def each(array: Any) -> Any:
        return jnp.stack([jnp.asarray(array, float)] * 3)

    linear = slds.LGParamsSLDS(
        *(each(np.zeros(4)), each(1e-12 * np.eye(4)), each(MOTION), each(DRIFT**2 * np.eye(4))),
        *(jnp.asarray(PUSH), each(np.zeros((4, 1))), each(SIGHT), each(NOISE**2 * np.eye(2))),
        *(each(np.zeros(2)), each(np.zeros((2, 1))), True),
    )
    discrete = slds.DiscreteParamsSLDS(jnp.eye(3)[0], jnp.asarray(SWITCH), jnp.asarray(SWITCH))
    found = slds.rbpfilter_optimal(PARTICLES, slds.ParamsSLDS(discrete, linear), y, key)
    return jnp.einsum("tp,tpn->tn", found["weights"], found["means"])


def measure() -> Row:
    y = np.asarray(Predictive(model, num_samples=1)(key := jax.random.key(0))["y"][0])

    def by_us(count: int, seed: int = 0) -> np.ndarray:
        method = ci.MarginalizedParticleFilter(model, num_particles=count, pit=False)
        return method.run(seed, y)["filtered"]["x"].values

    reference, peer = by_us(5000, seed=1), timed("dynamax", lambda: by_dynamax(key, y))
    theirs = np.sqrt(np.mean((peer.result - reference) ** 2))
    for count in (64, 128, 256, 512, 1024):
        ours = timed("ours", partial(by_us, count))
        if (error := np.sqrt(np.mean((ours.result - reference) ** 2))) <= theirs:
            break
    finding = f"rms error {error:.3f} with {count} particles, against {theirs:.3f} with {PARTICLES}"
    agreement = require(error <= theirs < DRIFT, finding)
    return Row("marginalized filter, switching linear model", STEPS, ours, [peer], agreement)
