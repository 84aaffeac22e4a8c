"""Runs a model of the beat sequence over candidates."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import ndimage
from scipy.special import logit

from cardiozoo.analyses.beats.propose.rhythm import Events, first_periods, learned_from
from cardiozoo.analyses.common.dsp import segments
from cardiozoo.analyses.common.memory import groups_of, tidily
from cardiozoo.analyses.common.variants import Model, arguments_for, model_name
from cardiozoo.errors import InputError
from cardiozoo.inference import SwitchingKalmanSmoother
from cardiozoo.models.beat_sequence import KINDS, Rhythm, beat_sequence

REFRACTORY = 0.2  # s, in an adult
_MOST_CANDIDATES, _MARGIN = 4000, 48
_LOOSE = Rhythm(spread=0.06)
_LIKE_PERIODS = 0.15  # apart in logarithms
_WEIGHED = 41  # candidates about each one


class Verdict(NamedTuple):
    """Arrays over candidates."""

    probability: np.ndarray
    normal: np.ndarray  # that it is a beat, of the usual shape and on time
    odd: np.ndarray  # that it is a beat of another shape
    irregular: np.ndarray
    kinds: np.ndarray  # (draw, candidate)


def infer(events: Events, model: Model = beat_sequence, seed: int = 0, draws: int = 0) -> Verdict:
    """Part by part, each with a rhythm of its own."""
    found = []
    for number, part in enumerate(tidily(segments(len(events.times), _MOST_CANDIDATES, _MARGIN))):
        own = events.take(slice(part.start, part.stop))
        kept = slice(part.keep_start - part.start, part.keep_stop - part.start)
        found.append([a[..., kept] for a in _infer_part(own, model, seed + number, draws)])
    return Verdict(*(np.concatenate(own, -1) for own in zip(*found, strict=True)))


def verdict_on_found(
    times: np.ndarray, probability: np.ndarray, stretch: np.ndarray, seed: int = 0, draws: int = 0
) -> Verdict:
    """On beats that another model found, and of whose shapes nothing is known."""
    odds = logit(probability.clip(1e-4, 1 - 1e-4))
    cues = np.column_stack([-odds, np.zeros(len(odds)), np.full(len(odds), -30.0)])
    return infer(Events(times, cues, stretch, REFRACTORY), seed=seed, draws=draws)


def _infer_part(events: Events, model: Model, seed: int, draws: int) -> Verdict:
    first = _run(model, events, {"period": _likeliest_period(events), "rhythm": _LOOSE})
    result = _run(
        model, events, learned_from(events, *_chances(first["smoothed"], model)), seed, draws
    )
    chances, irregular = _chances(result["smoothed"], model)
    kinds = result["posterior"]["kind"].values[0] if draws else np.zeros((0, len(chances)))
    shares = chances[:, 1:].sum(1), chances[:, 1], chances[:, KINDS.index("odd") :].sum(1)
    beats, normal, odd = np.clip(shares, 0, 1)
    return Verdict(beats, normal, odd, irregular, kinds.astype(np.int8))


def _likeliest_period(events: Events) -> np.ndarray:
    """A wrong period confirms itself, by false beats or by lost ones. So rivals are weighed."""
    rivals = first_periods(events)
    is_open = np.ptp(np.log(rivals), axis=0) > _LIKE_PERIODS
    if not len(rows := np.flatnonzero(ndimage.maximum_filter1d(is_open, _WEIGHED))):
        return rivals[0]
    stretch = events.stretch[rows] + np.cumsum(np.diff(rows, prepend=0) > 1)
    own = events.take(rows)._replace(stretch=stretch)
    gains = _gains(own, rivals[:, rows])
    best = np.zeros(len(is_open), int)
    best[rows] = ndimage.uniform_filter1d(gains, _WEIGHED, mode="constant").argmax(0)
    return rivals[best, np.arange(len(best))]


def _gains(events: Events, periods: np.ndarray) -> np.ndarray:
    """(rival, candidate): log evidence under the default model. One run serves all the periods."""
    count = len(periods)
    stretch = (events.stretch * count + np.arange(count)[:, None]).ravel()
    repeated = Events(
        np.tile(events.times, count), np.tile(events.cues, (count, 1)), stretch, events.refractory
    )
    result = _run(beat_sequence, repeated, {"period": periods.ravel(), "rhythm": _LOOSE})
    return result["sample_stats"]["log_evidence_increment"].values.reshape(count, -1)


def _run(
    model: Model, events: Events, learned: dict[str, Any], seed: int = 0, draws: int = 0
) -> dict[str, xr.Dataset]:
    known = events._asdict() | learned
    offered = {name: partial(known.get, name) for name in known}
    arguments = arguments_for(model, offered, beat_sequence)
    if "cues" not in arguments:
        raise InputError(
            f"The model {model_name(model)} takes no 'cues', so it cannot choose among candidate "
            "beats. Pass a variant of beat_sequence."
        )
    return groups_of(SwitchingKalmanSmoother(model, num_draws=draws).run(seed, **arguments))


def _chances(smoothed: Any, model: Model) -> tuple[np.ndarray, np.ndarray]:
    if "kind_prob" not in smoothed:
        raise InputError(
            f"The model {model_name(model)} needs a discrete state 'kind', which is 0 for an "
            "artefact, 1 for a normal beat, and more for any other beat."
        )
    kinds = smoothed["kind_prob"].values
    kinds = np.pad(kinds, [(0, 0), (0, max(len(KINDS) - kinds.shape[1], 0))])
    has_rhythms = "irregular_prob" in smoothed
    irregular = smoothed["irregular_prob"].values[:, 1:].sum(1) if has_rhythms else 0 * kinds[:, 0]
    return kinds, irregular.clip(0, 1)
