"""Runs a model of the beat sequence over candidates, and learns its rhythm from the recording."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import logit, softmax

from cardiozoo.dsp import segments
from cardiozoo.errors import InputError
from cardiozoo.inference import SwitchingKalmanSmoother
from cardiozoo.models.beat_sequence import KINDS, Rhythm, beat_sequence
from cardiozoo.variants import Model, arguments_for, model_name

REFRACTORY = 0.2  # s, in an adult
_ROUNDS = 2
_MOST_CANDIDATES, _MARGIN = 4000, 48
_NEIGHBOURS = 5  # intervals on each side
_PRIOR_BEATS = 30  # the weight of the declared chances; that of the spread is a fifth of it
_MEDIAN_DEVIATION = 0.727  # of Student's t with five degrees of freedom
_SPREADS = (0.015, 0.14)


class Events(NamedTuple):
    """What the model is told of the candidates."""

    times: np.ndarray
    cues: np.ndarray
    stretch: np.ndarray
    refractory: float


class Verdict(NamedTuple):
    """Arrays over candidates."""

    probability: np.ndarray
    normal: np.ndarray  # that it is a beat, of the usual shape and on time
    irregular: np.ndarray
    kinds: np.ndarray  # (draw, candidate)


def infer(events: Events, model: Model = beat_sequence, seed: int = 0, draws: int = 0) -> Verdict:
    """Part by part, each with a rhythm of its own."""
    found = []
    for number, part in enumerate(segments(len(events.times), _MOST_CANDIDATES, _MARGIN)):
        own = Events(*(a[part.start : part.stop] for a in events[:3]), events.refractory)
        kept = slice(part.keep_start - part.start, part.keep_stop - part.start)
        found.append([a[..., kept] for a in _infer_part(own, model, seed + number, draws)])
    return Verdict(*(np.concatenate(own, -1) for own in zip(*found, strict=True)))


def verdict_on_found(
    times: np.ndarray, probability: np.ndarray, stretch: np.ndarray, seed: int, draws: int
) -> Verdict:
    """On beats that another model found, and of whose shapes nothing is known."""
    odds = logit(probability.clip(1e-4, 1 - 1e-4))
    cues = np.column_stack([-odds, np.zeros(len(odds)), np.full(len(odds), -30.0)])
    return infer(Events(times, cues, stretch, REFRACTORY), seed=seed, draws=draws)


def _infer_part(events: Events, model: Model, seed: int, draws: int) -> Verdict:
    chances, result = _by_cues_alone(events.cues), None
    irregular = np.zeros(len(chances))
    for left in reversed(range(_ROUNDS)):
        learned = _learn(events, chances, irregular, is_first=result is None)
        result = _run(model, events, learned, seed, 0 if left else draws)
        chances, irregular = _chances(result["smoothed"], model)
    kinds = result["posterior"]["kind"].values[0] if result and draws else np.zeros((0, len(chances)))
    kinds = kinds.astype(np.int8)
    return Verdict(chances[:, 1:].sum(1).clip(0, 1), chances[:, 1].clip(0, 1), irregular, kinds)


def evidence_of_a_heart(rivals: list[Events]) -> np.ndarray:
    """For each, the log Bayes factor against artefacts alone. One run serves them all."""
    sizes = [len(own.times) for own in rivals] * 2
    if not sum(sizes):
        return np.zeros(len(rivals))
    periods = [_learn(own, _by_cues_alone(own.cues), 0 * own.times, True)["period"] for own in rivals]
    times, cues, stretch = (np.concatenate([own[k] for own in rivals * 2]) for k in range(3))
    block, unit = (np.repeat(own, sizes) for own in (range(len(sizes)), [r.refractory for r in rivals * 2]))
    events = Events(times / unit, cues, stretch * len(sizes) + block, 1.0)
    learned = {
        "period": np.concatenate(periods * 2) / unit,
        "rhythm": Rhythm(),
        "artefacts": np.where(block < len(rivals), 1.0, 1e100),
    }
    gains = _run(beat_sequence, events, learned)["sample_stats"]["log_evidence_increment"]
    with_one, without = np.bincount(block, gains, len(sizes)).reshape(2, -1)
    return with_one - without


def _by_cues_alone(cues: np.ndarray) -> np.ndarray:
    chances = np.zeros((len(cues), len(KINDS)))
    chances[:, [0, 1, -1]] = softmax(cues - [0, 0, 2], 1)
    return chances


def _run(
    model: Model, events: Events, learned: dict[str, Any], seed: int = 0, draws: int = 0
) -> xr.DataTree:
    known = events._asdict() | learned
    offered = {name: partial(known.get, name) for name in known}
    arguments = arguments_for(model, offered, beat_sequence)
    if "cues" not in arguments:
        raise InputError(
            f"The model {model_name(model)} takes no 'cues', so it cannot choose among candidate "
            "beats. Pass a variant of beat_sequence."
        )
    return SwitchingKalmanSmoother(model, num_draws=draws).run(seed, **arguments)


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


def _learn(
    events: Events, chances: np.ndarray, irregular: np.ndarray, is_first: bool
) -> dict[str, Any]:
    """The period and the rhythm, from the beats that are likely so far."""
    beats = np.flatnonzero(chances[:, 0] < 0.5)
    is_seen = np.diff(events.stretch[beats]) == 0
    intervals, ends = np.diff(events.times[beats])[is_seen], beats[1:][is_seen]
    if len(intervals) < 2:
        return {"period": np.full(len(chances), 4 * events.refractory), "rhythm": Rhythm()}
    is_plain = np.minimum(chances[beats[:-1][is_seen], 1], chances[ends, 1]) > 0.5
    # An early beat's two intervals are averaged, so that bigeminy has one period.
    pairs = (intervals + np.append(intervals[1:], intervals[-2])) / 2
    periods = _from_neighbours(pairs if is_first else np.where(is_plain, intervals, pairs))
    misses = np.abs(np.log(intervals / periods))[is_plain & (irregular[ends] < 0.5)]
    usual = Rhythm()
    misses = np.append(misses, [usual.spread * _MEDIAN_DEVIATION] * (_PRIOR_BEATS // 5))
    rhythm = usual._replace(spread=float(np.clip(np.median(misses) / _MEDIAN_DEVIATION, *_SPREADS)))
    if not is_first:
        counts = chances.sum(0)
        shares = {
            kind: (count + _PRIOR_BEATS * getattr(usual, kind)) / (counts[1:].sum() + _PRIOR_BEATS)
            for kind, count in zip(KINDS[2:], counts[2:].tolist(), strict=False)
        }
        rhythm = rhythm._replace(**{kind: float(own) for kind, own in shares.items()})
    within = np.searchsorted(ends, np.arange(len(chances))).clip(0, len(ends) - 1)
    return {"period": periods[within], "rhythm": rhythm}


def _from_neighbours(intervals: np.ndarray) -> np.ndarray:
    """For each interval, between the median of those before it and that of those after it."""
    padded = np.pad(intervals, _NEIGHBOURS, "reflect")
    medians = np.median(sliding_window_view(padded, _NEIGHBOURS), 1)
    return np.sqrt(medians[: len(intervals)] * medians[-len(intervals) :])
