"""Models of the intervals between normal beats. A step is a beat, and NaN an interval left out."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.contrib.control_flow import scan

from cardiozoo.models.distributions import InverseGaussian, observe

State = dict[str, Array]
_LEAST_SPREAD = 5e-4  # of the period; a paced heart would drive it to zero


def point_process(
    intervals: Any = None,
    *,
    period: Any = 0.8,
    order: int = 2,
    memory: Any = 10.0,
    coefficient_sd: Any = 0.01,
    spread_sd: Any = 0.06,
    fs: float = 1.25,
    length: int | None = None,
) -> None:
    """Inverse Gaussian intervals whose mean rests on the last few (Barbieri et al. 2005).

    The sites `rate` and `rate_spread` are the mean and sd of the coming beat's rate in bpm, and
    `spread` is its interval's sd in seconds.

    Args:
        intervals: Between normal beats, in seconds; NaN for one that is left out.
        period: Where the `level` begins, to which the mean returns.
        order: How many earlier intervals the mean rests on.
        memory: The level is the running mean of about so many intervals.
        coefficient_sd, spread_sd: How far the weights and the log spread walk in a beat.
        fs, length: As for every model; `fs` is unused, as a step is a beat.

    Example:
        >>> intervals = np.random.default_rng(0).normal(0.8, 0.04, 200)
        >>> course = ci.LaplaceSmoother(cm.point_process).run(0, intervals)["smoothed"]
        >>> assert abs(course["spread"].median() - 0.04) < 0.005
    """

    def step(old: State, interval: Any) -> tuple[State, None]:
        weights = numpyro.sample("weights", dist.Normal(old["weights"], coefficient_sd).to_event(1))
        log_spread = numpyro.sample("log_spread", dist.Normal(old["log_spread"], spread_sd))
        level, history = old["level"], old["history"]
        mean = jnp.maximum(level + weights @ (history - level), 0.1 * level)
        spread = numpyro.deterministic("spread", jnp.exp(log_spread) + _LEAST_SPREAD * period)
        shape = mean**3 / spread**2
        numpyro.deterministic("rate", 60 * (1 / mean + 1 / shape))
        numpyro.deterministic("rate_spread", 60 * jnp.sqrt((2 * mean + shape) / mean) / shape)
        drawn = observe("intervals_obs", InverseGaussian(mean, shape), interval)
        last = drawn if interval is None else jnp.where(jnp.isnan(interval), history[0], interval)
        known = {
            "level": level + (last - level) / memory,
            "history": jnp.append(last, history[:-1]),
        }
        return known | {"weights": weights, "log_spread": log_spread}, None

    first = {
        "weights": numpyro.sample("weights_start", dist.Normal(np.zeros(order), 0.4).to_event(1)),
        "log_spread": numpyro.sample("log_spread_start", dist.Normal(jnp.log(0.03 * period), 1.0)),
    }
    known = {"level": period * jnp.ones(()), "history": period * jnp.ones(order)}
    scan(step, first | known, intervals, length=length)


def timed_intervals(
    intervals: Any = None,
    time_sd: Any = 0.002,
    *,
    change: Any = 0.03,
    fs: float = 1.25,
    length: int | None = None,
) -> None:
    """A true `interval` that walks, and an `error` in each beat's time.

    An error lengthens one measured interval and shortens the next.

    Args:
        intervals: As measured, in seconds; NaN for one that is left out.
        time_sd: The sd of the time of the beat that ends each.
        change: The sd of the true interval's step, in seconds.
        fs, length: As for every model; `fs` is unused, as a step is a beat.

    Example:
        >>> measured = np.array([0.8, 0.8, 0.83, 0.77, 0.8, 0.8])  # one beat is timed 30 ms late
        >>> fit = ci.KalmanSmoother(cm.timed_intervals).run(0, measured, 0.02, change=0.001)
        >>> assert abs(fit["smoothed"]["error"][2] - 0.03) < 0.01
    """

    def step(old: State, now: dict[str, Any]) -> tuple[State, None]:
        interval = numpyro.sample("interval", dist.Normal(old["interval"], change))
        error = numpyro.sample("error", dist.Normal(0.0, now["time_sd"]))
        measured = dist.Normal(interval + error - old["error"], 0.01 * now["time_sd"])
        observe("intervals_obs", measured, now["intervals"])
        return {"interval": interval, "error": error}, None

    time_sd = time_sd + np.zeros(length or len(intervals))
    first = {
        "interval": numpyro.sample("interval_start", dist.Normal(0.8, 0.4)),
        "error": numpyro.sample("error_start", dist.Normal(0.0, time_sd[0])),
    }
    scan(step, first, {"intervals": intervals, "time_sd": time_sd}, length=length)
