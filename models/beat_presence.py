"""Which of the beats that a rhythm expects are in the signal."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.contrib.control_flow import scan

from cardiozoo.models.distributions import observe

STOPS, RETURNS = 0.01, 0.3


def beat_presence(
    sizes: Any = None,
    hidden: Any = None,
    *,
    size_sd: Any = 0.1,
    gain_sd: Any = 0.2,
    weak: Any = 0.05,
    stops: Any = STOPS,
    loses: Any = 0.004,
    returns: Any = RETURNS,
    hides: Any = 0.2,
    fs: float = 1.0,
    length: int | None = None,
) -> None:
    """Whether each expected beat's `kind` is usual, weak, absent or lost. A step is such a beat.

    Args:
        sizes, size_sd: The template's least-squares gains there, and their sds.
        hidden: 1 under interference.
        gain_sd: Of a usual beat's size.
        weak: The share of the beats that is much smaller or larger than usual.
        stops, loses, returns: At each beat, the chances that the heart stops leaving a trace, that
            the tracker loses it, and that it is back.
        hides: That a brief interference hides a tracked beat. A lasting one hides all.
        fs, length: As for every model; `fs` is unused.

    Example:
        >>> sizes = np.array([1.0, 1.1, 0.0, 0.9])
        >>> found = ci.SwitchingKalmanSmoother(cm.beat_presence).run(0, sizes, 0 * sizes)
        >>> found["map"]["kind"].values
        array([0, 0, 2, 0]...)
    """
    size_sd = size_sd + np.zeros(length or len(sizes))
    beats = jnp.array([1 - weak, weak, 0, 0])
    only, tracked = np.eye(4), (1 - stops - loses) * beats + jnp.array([0, 0, stops, loses])
    moves = jnp.stack([tracked, tracked, *(returns * tracked + (1 - returns) * only[2:])])
    gains, spreads = jnp.array([1.0, 0.7, 0.0, 0.5]), jnp.array([gain_sd, 0.35, 0.08, 0.5])

    def step(old: Array, now: dict[str, Any]) -> tuple[Array, None]:
        kind = numpyro.sample("kind", dist.Categorical(moves[old]))
        size = dist.Normal(gains[kind], jnp.hypot(spreads[kind], now["size_sd"]))
        observe("sizes_obs", size, now["size"])
        observe("hidden_obs", dist.Bernoulli(jnp.where(kind == 3, 0.98, hides)), now["hidden"])
        return kind, None

    first = numpyro.sample("kind_start", dist.Categorical(jnp.array([0.8, 0.0, 0.1, 0.1])))
    scan(step, first, {"size": sizes, "size_sd": size_sd, "hidden": hidden}, length=length)
