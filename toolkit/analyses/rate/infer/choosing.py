"""Runs `rate_choice`, and parts its posterior into a main mode and the rest."""

from functools import partial
from typing import NamedTuple

import numpy as np

from cardiozoo.analyses.common import dsp
from cardiozoo.analyses.common.variants import Model, arguments_for, model_name
from cardiozoo.analyses.rate.propose.spectra import HOP_SECONDS, Cues
from cardiozoo.errors import InputError
from cardiozoo.inference import SwitchingKalmanSmoother
from cardiozoo.models.rate_choice import RATES, rate_choice
from cardiozoo.models.steady_switch import steady_switch

_MOST_WINDOWS, _MARGIN = 900, 60
_LOCK_CHANGE = 2e-3
_MODE, _ON_RATE = 4, 7  # places each way from the median: 6% and 11%
ON_RATE = RATES[_ON_RATE] / RATES[0] - 1


class Choice(NamedTuple):
    """Arrays over windows, in bpm. The main mode is the one that holds the median."""

    centre: np.ndarray  # its mean
    spread: np.ndarray  # its sd
    beyond: np.ndarray  # what the other rates add to the variance
    lock_prob: np.ndarray  # that the rhythm is clear, and its rate near the centre
    strays: np.ndarray  # (draw, window): from the centre to a draw, if that is outside the mode


def choose(cues: Cues, model: Model, seed: int, draws: int, leap: float | None) -> Choice:
    parts = []
    for number, part in enumerate(dsp.segments(len(cues.fit), _MOST_WINDOWS, _MARGIN)):
        rows = slice(part.start, part.stop)
        known = {"cues": cues.fit[rows], "fs": 1 / HOP_SECONDS} | ({"leap": leap} if leap else {})
        offered = {name: partial(known.get, name) for name in known}
        method = SwitchingKalmanSmoother(model, num_draws=draws)
        result = method.run(seed + number, **arguments_for(model, offered, rate_choice))
        if "place_prob" not in (smoothed := result["smoothed"].dataset):
            raise InputError(
                f"The model {model_name(model)} needs a discrete state 'place', an index to RATES."
            )
        chances = smoothed["place_prob"].values
        chances = np.pad(chances, [(0, 0), (0, len(RATES) - chances.shape[1])])
        clear = _clear((chances * cues.clarity[rows]).sum(1))
        paths = np.zeros((0, len(chances)), int)
        paths = result["posterior"].dataset["place"].values[0] if draws else paths
        kept = slice(part.keep_start - part.start, part.keep_stop - part.start)
        parts.append([own[..., kept] for own in _parted(chances, clear, paths)])
    return Choice(*(np.concatenate(own, -1) for own in zip(*parts, strict=True)))


def _clear(clarity: np.ndarray) -> np.ndarray:
    """The chance that there is a rhythm at all. With this separation and sd, a cue is its odds."""
    method = SwitchingKalmanSmoother(steady_switch)
    found = method.run(0, clarity, change=_LOCK_CHANGE, separation=2.0, cue_sd=2.0)
    return found["smoothed"].dataset["on_prob"].values[:, 1]


def _parted(chances: np.ndarray, clear: np.ndarray, paths: np.ndarray) -> Choice:
    median = (chances.cumsum(1) < 0.5).sum(1)
    away = abs(np.arange(len(RATES)) - median[:, None])
    inside = chances * (away <= _MODE)
    centre = inside @ RATES / inside.sum(1)
    squares = (RATES - centre[:, None]) ** 2
    spread = np.sqrt((inside * squares).sum(1) / inside.sum(1))
    lock = ((chances * (away <= _ON_RATE)).sum(1) * clear).clip(0, 1)
    strays = np.where(abs(paths - median) > _MODE, RATES[paths] - centre, 0.0)
    return Choice(centre, spread, ((chances - inside) * squares).sum(1), lock, strays)
