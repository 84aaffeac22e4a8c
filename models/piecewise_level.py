"""The smallest changepoint model: a level that jumps now and then."""

from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan

from cardiozoo.models.changepoints import Changepoint, ShiftedInverseGamma
from cardiozoo.models.distributions import observe


def piecewise_level(
    y: Any = None,
    *,
    duration: float = 20.0,
    level_sd: float = 1.0,
    noise: float = 0.5,
    fs: float = 1.0,
    length: int | None = None,
) -> None:
    """The smallest changepoint model: a `level` that is drawn afresh now and then.

    Args:
        y: The samples.
        duration: How long a level lasts on average, in seconds.
        level_sd, noise: The sd of the levels, and of the measurement.
        fs, length: As for every model.

    Example:
        >>> y = np.repeat([-1.0, 1.5], 20)
        >>> fit = ci.VariableRateParticleFilter(cm.piecewise_level).run(0, y)
        >>> int(fit["filtered"]["changepoint_prob"].values.argmax())
        20
    """
    interval, dt = ShiftedInverseGamma(3, 2 * duration, 0.0), 1 / fs

    def step(state: dict[str, Any], y_t: Any) -> tuple[dict[str, Any], None]:
        wait = numpyro.sample("wait", Changepoint(interval, state["age"], dt))
        mark = numpyro.sample("mark", dist.Normal(0.0, level_sd))
        level = numpyro.deterministic("level", jnp.where(wait < dt, mark, state["level"]))
        observe("y", dist.Normal(level, noise), y_t)
        return {"age": jnp.where(wait < dt, dt - wait, state["age"] + dt), "level": level}, None

    start = numpyro.sample("start", dist.Normal(0.0, level_sd))
    scan(step, {"age": 0.0, "level": start}, y, length=length)
