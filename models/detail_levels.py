"""How much of what the beats' shapes leave unexplained is the heart's own."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.contrib.control_flow import scan

from cardiozoo.models.distributions import observe

DETAIL_LEVELS = np.geomspace(10**-4.5, 10, 12)  # variances, as shares of the beats'


def level_moves(change: Any = 0.3, reach: Any = 2.0) -> Array:
    """From each level to each. A change goes about `reach` levels, as a lone odd beat must."""
    places = np.arange(len(DETAIL_LEVELS))
    near = jax.nn.softmax(-np.abs(places[:, None] - places) / reach, 1)
    return (1 - change) * np.eye(len(places)) + change * near


def detail_levels(
    cues: Any = None,
    starts: Any = None,
    pause: Any = 0.0,
    *,
    change: Any = 0.3,
    reach: Any = 2.0,
    keep: Any = 0.0,
    keep_in_pause: Any = 4.0,
    fs: float = 16.0,
    length: int | None = None,
) -> None:
    """In one band, the heart departs from its shapes with the variance `DETAIL_LEVELS[level]`.

    Odd beats, fibrillation and flutter are spells of a high level, and what exceeds the level is
    noise.

    Args:
        cues: A log likelihood for each step and level.
        starts: True where another band begins.
        pause: True in a pause, where what moves may be a missed beat.
        change, reach: A step's chance of a change, and about how many levels that goes.
        keep: Favours each next level by so many nats a second. Above zero, more is kept as signal.
        keep_in_pause: What is added to that in a pause.
        fs, length: As for every model.

    Example:
        >>> cues = 8.0 * np.eye(12)[[2, 2, 2, 9, 9, 2]]
        >>> ci.SwitchingKalmanSmoother(cm.detail_levels).run(0, cues)["map"]["level"].values
        array([2, 2, 2, 9, 9, 2]...)
    """
    count = len(DETAIL_LEVELS)
    moves, anywhere = level_moves(change, reach), np.ones(count) / count
    starts = np.zeros(length or len(cues), bool) if starts is None else starts

    def step(state: dict[str, Array], now: dict[str, Any]) -> tuple[dict[str, Array], None]:
        chances = jnp.where(now["starts"], anywhere, moves[state["level"]])
        level = numpyro.sample("level", dist.Categorical(chances))
        numpyro.factor("kept", (keep + keep_in_pause * now["pause"]) * level / fs)
        observe("cues_obs", dist.Normal(jax.nn.one_hot(level, count)), now["cues"])
        return {"level": level}, None

    first = {"level": numpyro.sample("level_start", dist.Categorical(anywhere))}
    scan(
        step,
        first,
        {"cues": cues, "starts": starts, "pause": pause + np.zeros(len(starts))},
        length=length,
    )
