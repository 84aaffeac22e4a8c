"""Which of a grid of rates the heart has, window by window."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.contrib.control_flow import scan

RATES = np.geomspace(25, 250, 156)  # bpm, 1.5% apart
_SPACING = np.log(RATES[1] / RATES[0])
_NEAR = np.arange(-9, 10)
_LEAPS = np.round(np.log([1 / 3, 1 / 2, 2 / 3, 3 / 4, 4 / 3, 3 / 2, 2, 3]) / _SPACING).astype(int)
_MOVES = np.concatenate([_NEAR, _LEAPS])


def move_chances(wander: Any, surge: Any, leap: Any, fs: float) -> Array:
    squares = (_NEAR * _SPACING * np.sqrt(fs) / wander) ** 2
    near = (1 - surge) * jax.nn.softmax(-squares / 2) + surge * jax.nn.softmax(-squares / 18)
    return jnp.append((1 - len(_LEAPS) * leap) * near, jnp.full(len(_LEAPS), leap))


def moved(place: Any, move: Any) -> Array:
    """A move off the grid stays put."""
    wanted = place + jnp.asarray(_MOVES)[move]
    return jnp.where((wanted >= 0) & (wanted < len(RATES)), wanted, place)


def rate_choice(
    cues: Any = None,
    *,
    wander: Any = 0.016,
    surge: Any = 0.02,
    leap: Any = 1e-18,
    fs: float = 0.5,
    length: int | None = None,
) -> None:
    """Which of `RATES` the heart has in each window: the state `place` is its index.

    Args:
        cues: A log likelihood for each window and rate.
        wander: The sd of the log rate's change in one second.
        surge: The chance that it goes three times as far.
        leap: A step's chance of each jump by a simple ratio, such as to half or double.
        fs, length: As for every model.

    Example:
        >>> cues = np.tile(-0.5 * ((cm.RATES - 70) / 2) ** 2, (9, 1))
        >>> cues[4, np.searchsorted(cm.RATES, 140)] = 10.0  # one window speaks for the double
        >>> place = ci.SwitchingKalmanSmoother(cm.rate_choice).run(0, cues)["map"]["place"]
        >>> assert np.all(abs(cm.RATES[place] - 70) < 1)
    """
    chances = move_chances(wander, surge, leap, fs)

    def step(old: dict[str, Array], cue: Any) -> tuple[dict[str, Array], None]:
        move = numpyro.sample("move", dist.Categorical(logits=jnp.log(chances)))
        place = moved(old["place"], move)
        if cue is None:  # such cues are their own log likelihoods, up to a constant
            numpyro.sample("cues_obs", dist.Normal(jax.nn.one_hot(place, len(RATES))).to_event(1))
        else:
            numpyro.factor("fit", jnp.where(jnp.isnan(cue[place]), 0.0, cue[place]))
        return {"place": place}, None

    anywhere = dist.Categorical(np.ones(len(RATES)) / len(RATES))
    scan(step, {"place": numpyro.sample("place_start", anywhere)}, cues, length=length)
