"""Whether the beats that were counted give the rate, or its slow course does."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import xlogy
from numpyro.contrib.control_flow import scan

from cardiozoo.models.distributions import observe

COUNTS = ("right", "one_off", "lost", "standstill")


def counted_rate(
    counted: Any = None,
    *,
    course: Any = 72.0,
    course_sd: Any = 2.0,
    timing_sd: Any = 0.2,
    doubt: Any = 0.1,
    standstill: Any = 0.0,
    miscount: Any = 0.12,
    upset: Any = 0.05,
    upset_sd: Any = 0.15,
    run: Any = 5e-5,
    fs: float = 0.5,
    length: int | None = None,
) -> None:
    """A step is a few seconds, whose `rate` strays from the slow `course`. Rates are in bpm.

    `counted` is the beats' rate. A right `count` errs by `timing_sd`. With the chance `doubt` beats
    were lost or added: one makes it err by the share `miscount`, and more by the whole rate. With
    the chance `standstill` there is no rate. With the chance `upset`, an early beat or a pause
    takes the rate further off its course, by the share `upset_sd`. With the chance `run`, a
    tachycardia or a block does so by the whole rate. All but the two shares may be series. `fs` is
    unused.
    """
    given = {"course": course, "course_sd": course_sd, "timing_sd": timing_sd}
    given |= {"doubt": doubt, "standstill": standstill, "upset": upset, "run": run}
    series = {name: own + np.zeros(length or len(counted)) for name, own in given.items()}

    def step(_: Any, now: dict[str, Any]) -> tuple[dict[str, Any], None]:
        right = 1 - now["doubt"]
        one_off = -xlogy(right, right)  # mistakes are a Poisson process
        beating = (1 - now["standstill"]) * jnp.stack(
            [right, one_off, (1 - right - one_off).clip(0)]
        )
        count = numpyro.sample("count", dist.Categorical(jnp.append(beating, now["standstill"])))
        usual = (1 - now["run"]) * jnp.stack([1 - now["upset"], now["upset"]])
        kind = numpyro.sample("upset", dist.Categorical(jnp.append(usual, now["run"])))
        spread = jnp.hypot(now["course_sd"], jnp.array([0, upset_sd, 1])[kind] * now["course"])
        rate = numpyro.sample("rate", dist.Normal(now["course"], spread))
        error = jnp.stack([now["timing_sd"], miscount * now["course"], *[now["course"]] * 2])[count]
        observe("counted_obs", dist.Normal(rate, error), now["counted"])
        return {"count": count, "rate": rate}, None

    scan(step, {"count": 0, "rate": 0.0}, series | {"counted": counted}, length=length)
