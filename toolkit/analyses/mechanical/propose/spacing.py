"""Rough places for beats, from their scores and their usual spacing. They only start the filter."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.contrib.control_flow import scan

from cardiozoo.inference import SwitchingKalmanFilter

_CELLS = 8  # in a period; each offers its best place
_REACH = 14  # cells; a beat follows within so many
_SHORTEST = 0.45  # periods
_ROUND_LENGTH = 1024  # series of like lengths share one reading of the model


def spaced_events(weights: Any) -> None:
    """`weights[k, n]` is the log weight of an event at step k, if the last was n + 1 steps back.
    One is at most a row's length from the last."""

    def step(state: dict[str, Array], row: Array) -> tuple[dict[str, Array], None]:
        since, longest = state["since"], _REACH - 1
        event = numpyro.sample("event", dist.Bernoulli(0.5))
        numpyro.factor(
            "fit", jnp.where(event, row[since], jnp.where(since < longest, 0.0, -jnp.inf))
        )
        return {"since": jnp.where(event, 0, jnp.minimum(since + 1, longest))}, None

    scan(step, {"since": 0}, weights)


def spaced_peaks(score: np.ndarray, lag: float, spread: float) -> np.ndarray:
    """The places with the highest sum of scores and log priors of their intervals."""
    edges = np.arange(0, len(score), max(lag / _CELLS, 1)).astype(int)
    cells = np.minimum(edges[:, None] + np.arange(np.ceil(lag / _CELLS)), len(score) - 1).astype(
        int
    )
    places = cells[np.arange(len(cells)), score[cells].argmax(1)]
    earlier = np.arange(len(places))[:, None] - 1 - np.arange(_REACH)
    lags = places[:, None] - places[earlier.clip(0)]
    prior = log_prior(np.maximum(lags, 1), lag, spread) - log_prior(lag, lag, spread)
    prior = np.where(earlier < 0, 0.0, np.where(lags < _SHORTEST * lag, -1e6, prior))
    weights = np.zeros((len(places) + -len(places) % _ROUND_LENGTH, _REACH))
    weights[: len(places)] = score[places, None] + prior
    since = SwitchingKalmanFilter(spaced_events).run(0, weights)["map"].dataset["since"].values
    chosen = places[since[: len(places)] == 0]
    return chosen if len(chosen) > 1 else places[[0, -1]]


def log_prior(lags: Any, centre: float, spread: float) -> np.ndarray:
    """A Cauchy distribution of the log interval."""
    return -np.log(np.pi * spread * lags * (1 + (np.log(lags / centre) / spread) ** 2))
