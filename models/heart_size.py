"""How much quicker than an adult's a heart is, from how its ECG looks when slowed down."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.contrib.control_flow import scan

from cardiozoo.models.distributions import observe

SPEEDS = np.geomspace(1, 12, 14)  # against an adult's heart
# Logarithms of what a beat detector for adults reports: the waves' speed, the rate in bpm, the
# beats' median log odds, and the usual change in the log interval.
READINGS = ("speed", "rate", "sureness", "unevenness")
_SEEING_SD = np.array([0.1, 0.3, 0.45, 0.8])
_BLIND, _BLIND_SD = np.array([0.15, 4.0, -0.7, -0.5]), np.array([0.25, 1.0, 0.8, 0.9])


def heart_size(
    readings: Any = None,
    slowed: Any = None,
    *,
    adult: Any = 0.98,
    adult_bpm: Any = 75.0,
    served: tuple[float, float] = (0.4, 3.3),
    fs: float = 1.0,
    length: int | None = None,
) -> None:
    """How much quicker than an adult's a heart is, in its waves and about so in its rate.

    The state `size` is an index to 14 speeds from 1 to 12. A step is one view of the ECG.

    Args:
        readings: For each view, the logarithms of what the beat detector reports: the waves' speed,
            the rate in bpm, the beats' median log odds, and the usual change in the log interval.
        slowed: How many times each view is slowed.
        adult, adult_bpm: The chance of an adult beforehand, and an adult's rate.
        served: The detector `sees` the heart in about half the views whose remaining speed is at an
            end of this range, and in most between.
        fs, length: As for every model; `fs` is unused.

    Example:
        >>> readings = np.array([[0.0, np.log(70), 2.0, -2.6]])
        >>> fit = ci.SwitchingKalmanSmoother(cm.heart_size).run(0, readings, np.ones(1))
        >>> assert fit["smoothed"]["size_prob"][0, 0] > 0.98  # an adult's
    """
    slowed = np.geomspace(1, 6.25, length or len(readings)) if slowed is None else slowed

    def step(state: dict[str, Array], now: dict[str, Any]) -> tuple[dict[str, Array], None]:
        left = jnp.log(jnp.asarray(SPEEDS)[state["size"]] / now["slowed"])
        margin = jnp.minimum(left - np.log(served[0]), np.log(served[1]) - left)
        sees = numpyro.sample("sees", dist.Bernoulli(0.98 * jax.nn.sigmoid(margin / 0.15)))
        # The detector's reading of the speed levels off at both ends.
        speed, rate = 0.6 * left.clip(0, 1), jnp.log(adult_bpm) + left
        seen = jnp.stack([speed, rate, 2.1 - 0.7 * left**2, -2.6])
        centre, spread = jnp.where(sees, seen, _BLIND), jnp.where(sees, _SEEING_SD, _BLIND_SD)
        observe("readings_obs", dist.StudentT(6.0, centre, spread), now["readings"])
        return {"size": state["size"], "sees": sees}, None

    chances = jnp.append(adult, jnp.full(len(SPEEDS) - 1, (1 - adult) / (len(SPEEDS) - 1)))
    first = {"size": numpyro.sample("size_start", dist.Categorical(chances)), "sees": 0}
    scan(step, first, {"readings": readings, "slowed": slowed}, length=length)
