"""Whether the beats that were counted give the rate, or its slow course does."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import xlogy
from numpyro.contrib.control_flow import scan

from cardiozoo.models.distributions import observe

_EVEN_IF_RIGHT = (0.7, 0.1, 0.98)  # on the course, in an upset, and in a run


def counted_rate(
    counted: Any = None,
    even: Any = None,
    *,
    course: Any = 72.0,
    course_sd: Any = 2.0,
    timing_sd: Any = 0.2,
    doubt: Any = 0.1,
    standstill: Any = 0.0,
    pairs: Any = 0.0,
    miscount: Any = 0.12,
    upset: Any = 0.05,
    upset_sd: Any = 0.15,
    run: Any = 0.02,
    even_if_wrong: Any = 0.002,
    fs: float = 0.5,
    length: int | None = None,
) -> None:
    """The `rate` of a few seconds in bpm, between the beats' count and its slow course.

    `cycles` is the rate of the course's cycles: in its first column if the count is right, and
    else in its second. Its moments part the posterior's two modes.

    Args:
        counted: The beats' rate.
        even: 1 where they are evenly spaced.
        course, course_sd: The slow course, and how far the rate strays from it.
        timing_sd: The error of a right `count`; the others are one off, lost, and a standstill.
        doubt, miscount: The chance that beats were lost or added. One makes the count err by the
            share `miscount`, and more by the whole rate.
        standstill: The chance that there is no rate.
        pairs: The chance that beats are `paired`, two to each cycle of the course, as in bigeminy.
            The count is taken to hold both if this is over one half.
        upset, upset_sd: The chance that an early beat or a pause takes the rate further off its
            course, and by what share.
        run: The chance that beats which were counted rightly are a tachycardia or a block, and off
            by the whole rate.
        even_if_wrong: The chance that miscounted beats are evenly spaced.
        fs, length: As for every model; `fs` is unused.

    Example:
        >>> counted, even = np.array([150.0, 150.0]), np.array([1.0, 0.0])  # the course is at 72
        >>> found = ci.SwitchingKalmanSmoother(cm.counted_rate).run(0, counted, even, doubt=0.5)
        >>> run, miscount = found["smoothed"]["rate"].values
        >>> assert run > 135 and miscount < 75
    """
    given = {"course": course, "course_sd": course_sd, "timing_sd": timing_sd}
    given |= {"doubt": doubt, "standstill": standstill, "pairs": pairs}
    given |= {"upset": upset, "run": run}
    series = {name: own + np.zeros(length or len(counted)) for name, own in given.items()}

    def step(_: Any, now: dict[str, Any]) -> tuple[dict[str, Any], None]:
        right = 1 - now["doubt"]
        one_off = -xlogy(right, right)  # mistakes are a Poisson process
        beating = (1 - now["standstill"]) * jnp.stack(
            [right, one_off, (1 - right - one_off).clip(0)]
        )
        count = numpyro.sample("count", dist.Categorical(jnp.append(beating, now["standstill"])))
        runs = now["run"] * (count == 0)  # an uncounted run is the course's to find
        usual = (1 - runs) * jnp.stack([1 - now["upset"], now["upset"]])
        kind = numpyro.sample("upset", dist.Categorical(jnp.append(usual, runs)))
        spread = jnp.hypot(now["course_sd"], jnp.array([0, upset_sd, 1])[kind] * now["course"])
        paired = numpyro.sample("paired", dist.Bernoulli(now["pairs"]))
        beats, seen = 1 + paired, 1 + (now["pairs"] > 0.5)  # in a cycle
        rate = numpyro.sample("rate", dist.Normal(beats * now["course"], beats * spread))
        numpyro.deterministic("cycles", rate / beats * jnp.stack([count == 0, count > 0]))
        whole = seen * now["course"]
        error = jnp.stack([now["timing_sd"], miscount * whole, whole, whole])[count]
        observe("counted_obs", dist.Normal(rate * seen / beats, error), now["counted"])
        evenly = jnp.where(count == 0, jnp.array(_EVEN_IF_RIGHT)[kind], even_if_wrong)
        observe("even_obs", dist.Bernoulli(evenly), now["even"])
        return {"count": count, "paired": paired, "rate": rate}, None

    first = {"count": 0, "paired": 0, "rate": 0.0}
    scan(step, first, series | {"counted": counted, "even": even}, length=length)
