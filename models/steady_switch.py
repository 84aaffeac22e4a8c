"""A choice between two states of affairs that seldom changes."""

from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.contrib.control_flow import scan

from cardiozoo.models.distributions import observe


def steady_switch(
    cues: Any = None,
    *,
    change: Any = 0.01,
    separation: Any = 1.0,
    cue_sd: Any = 1.0,
    stray: Any = 0.01,
    fs: float = 1.0,
    length: int | None = None,
) -> None:
    """A choice `on` between two states of affairs that seldom changes.

    Args:
        cues: Each lies about `separation` while `on` is 1, and about minus that while it is 0.
        change: The chance of a switch in a step.
        separation, cue_sd: The cues' distance from zero, and their sd.
        stray: The share of the cues that speaks for the other side, so no single one decides.
        fs, length: As for every model; `fs` is unused.

    Example:
        >>> cues = np.array([2.0, 2, -2, 2, 2, -2, -2, -2])
        >>> ci.SwitchingKalmanSmoother(cm.steady_switch).run(0, cues)["map"]["on"].values
        array([1, 1, 1, 1, 1, 0, 0, 0]...)
    """

    def step(was_on: Array, cue: Any) -> tuple[Array, None]:
        on = numpyro.sample("on", dist.Bernoulli(jnp.where(was_on, 1 - change, change)))
        misleads = numpyro.sample("misleads", dist.Bernoulli(stray))
        side = jnp.where(on == misleads, -1.0, 1.0)
        observe("cues_obs", dist.Normal(side * separation, cue_sd), cue)
        return on, None

    scan(step, numpyro.sample("on_start", dist.Bernoulli(0.5)), cues, length=length)
