"""`track_rate`."""

import json
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import ndimage

from cardiozoo import dsp
from cardiozoo.errors import InputError
from cardiozoo.models import multi_harmonic, rate_choice
from cardiozoo.progress import tracked
from cardiozoo.rate.choosing import Choice, choose
from cardiozoo.rate.counting import Counted, with_beats
from cardiozoo.rate.inputs import as_motion, beats_and_scale, slowed
from cardiozoo.rate.proposing import HOP, Proposal, motion_in, propose, segments_of
from cardiozoo.rate.spectra import HOP_SECONDS, Cues
from cardiozoo.rate.tracking import Refiner
from cardiozoo.rate.views import VIEW_FS
from cardiozoo.results import analysis_result, drawn_series, series, table
from cardiozoo.signals import Signal, as_channels, checked_draws
from cardiozoo.variants import Model, model_name, resolve_model, takes

KINDS = ("ecg", "pulse")
LOWEST_FS = 10.0
SHORTEST_SECONDS = 8.0
_FEWEST_CYCLES = 4
_MEAN_SECONDS = 3.0  # the reported rate is a mean over this long
_STRIDE = 5  # and is given at 5 Hz
_QUICK_CHANGE = 0.008  # of the rate: how far it strays from its mean over a window
_MISCOUNT = 0.12  # of the rate: what a false beat or a lost one does to it
_LOCKED = 0.8


def track_rate(
    x: Any,
    fs: float | None = None,
    *,
    kind: str | None = None,
    motion: Any = None,
    model: Model | str | None = None,
    seed: int = 0,
    num_draws: int = 0,
) -> xr.DataTree:
    """The heart rate over time in an ECG, a pressure or a PPG, as a posterior.

    `x` is one channel, a (time, channel) array, or a recording. `kind`, "ecg" or "pulse", is by
    default judged from the signal. `motion` is the sensor's (time, axis) acceleration. `model` is a
    variant of `rate_choice` or of `multi_harmonic`.

    `["rate"]` holds `bpm`, `bpm_sd` and `locked`; where `locked` is false, `bpm` is a guess.
    `["fit"]` holds the signal that was tracked and the model's fit to it. `num_draws` adds a
    `posterior` of `bpm`, which may have several modes.

        rate = cz.track_rate(cz.example_recording())["rate"]
        rate["bpm"].where(rate["locked"])
    """
    if kind not in (None, *KINDS):
        raise InputError(f"kind is 'ecg', 'pulse' or None, not {kind!r}.")
    draws, model = checked_draws(num_draws), resolve_model(model, multi_harmonic)
    named = as_channels(x, fs, LOWEST_FS, kind, "signal")
    channels = list(named.values())
    result = rate_of(channels, kind, as_motion(motion, channels[0]), model, seed, draws)
    result.attrs["channels"] = json.dumps(list(named))
    return result


def rate_of(
    channels: list[Signal],
    kind: str | None,
    axes: list[Signal],
    model: Model = multi_harmonic,
    seed: int = 0,
    draws: int = 0,
    beats: Any = None,
) -> xr.DataTree:
    """`track_rate`, given its signals and any `EcgBeats` with draws."""
    first, name = channels[0], model_name(model)
    is_seen = np.logical_or.reduce([np.isfinite(own.values) for own in channels])
    counted, scale = beats_and_scale(channels, kind, bool(axes), beats, seed, draws)
    if (seconds := is_seen.sum() / first.fs) < SHORTEST_SECONDS / scale:
        raise InputError(
            f"The signal is too short: it has {seconds:.2g} s of data, and tracking a rate needs "
            f"{SHORTEST_SECONDS / scale:.2g} s."
        )
    # From here on a fast heart is slowed down, and times and rates are those of an adult.
    channels, axes = ([slowed(own, scale) for own in group] for group in (channels, axes))
    length = int((len(first.values) - 1) / channels[0].fs * VIEW_FS + 1e-9) + 1
    proposals = [propose(own, channels, axes, kind, length) for own in tracked(segments_of(length))]
    cues = Cues(*map(np.concatenate, zip(*(own.cues for own in proposals), strict=True)))
    if counted:
        cues = with_beats(cues, counted, HOP_SECONDS * np.arange(len(cues.fit)))
    chooser, model = (model, multi_harmonic) if takes(model, "cues") else (rate_choice, model)
    choice, refiner = choose(cues, chooser, seed, draws), Refiner(model, seed, draws)
    if choice.lock_prob.max() < _LOCKED:
        raise InputError(_NO_RHYTHM)
    parts = [_follow(own, choice, counted, axes, refiner) for own in tracked(proposals)]
    whole = _Track(*(np.concatenate(own, -1) for own in zip(*parts, strict=True)))
    locked = whole.lock_prob >= _LOCKED
    if (whole.bpm * locked).sum() * _STRIDE / (60 * VIEW_FS) < _FEWEST_CYCLES:
        raise InputError(_NO_RHYTHM)
    starts = [HOP_SECONDS * own.segment.keep_start / scale for own in proposals]
    views = {"start": (starts, "s"), "tracked": ([own.name for own in proposals], "")}
    groups = _groups(whole, locked, scale, first.units) | {"segments": table(views, "segment")}
    attrs = {"model": name, "seed": seed, "time_scale": scale}
    return analysis_result("track_rate", groups, first.fs, **attrs)


_NO_RHYTHM = (
    "No heart rhythm was found: the signal looks like noise, or has too few beats. Check the "
    "channel and the sampling rate."
)


class _Track(NamedTuple):
    """The first four are at every `_STRIDE` samples. Draws lie along the first axis."""

    bpm: np.ndarray
    bpm_sd: np.ndarray
    lock_prob: np.ndarray
    drawn: np.ndarray
    tracked: np.ndarray
    fitted: np.ndarray
    predicted: np.ndarray


def _follow(
    proposal: Proposal, choice: Choice, counted: Counted | None, axes: list[Signal], refine: Refiner
) -> _Track:
    """The main mode is refined, and the other modes are added to it as they are."""
    segment, y = proposal.segment, proposal.tracked
    samples = segment.start * HOP + np.arange(len(y))
    windows = np.arange(len(choice.centre)) * HOP
    centre, spread, beyond, lock = (np.interp(samples, windows, own) for own in choice[:4])
    strays = choice.strays.take((samples + HOP // 2) // HOP, 1, mode="clip")
    spread = np.hypot(spread, _QUICK_CHANGE * centre)
    if counted:
        times = samples / VIEW_FS
        beyond += (counted.unevenness(times) / 2 * centre) ** 2
        doubt, *by_beats, drawn = _by_beats(counted, times, centre)
        is_better = (doubt * (_MISCOUNT * centre) ** 2 < spread**2 + beyond) & (doubt < 0.8)
        centre, spread, beyond = np.where(is_better, by_beats, [centre, spread, beyond])
        strays = np.where(is_better, drawn[: len(strays)], strays)
        lock = np.where(is_better, np.maximum(lock, 1 - doubt), lock)
    found = refine(y, centre, spread, motion_in(proposal, axes) if axes else None)
    has_data = dsp.moving_mean(1.0 * np.isfinite(y), VIEW_FS) > 0.25
    rates = _mean(found.bpm), np.sqrt(_mean(found.sd) ** 2 + beyond), lock * has_data
    first, last = ((edge - segment.start) * HOP for edge in segment[2:])
    signals = (own * proposal.scale for own in (y, found.fitted, found.predicted))
    return _Track(
        *(own[..., first:last:_STRIDE] for own in (*rates, _mean(found.drawn) + strays)),
        *(own[..., first:last] for own in signals),
    )


def _by_beats(counted: Counted, times: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, ...]:
    """The chance of a miscount; the beats' rate, its sd from their timing and its variance from
    their doubt; and each draw's departure."""
    rows = np.flatnonzero((counted.times > times[0] - 10) & (counted.times < times[-1] + 10))
    own = Counted(*(column[..., rows] for column in counted))
    rates = np.array([own.rate(times, row) for row in range(len(own.is_beat))])
    doubt = 1 - np.isfinite(rates[0]) * own.certainty(times, _MEAN_SECONDS + 2)
    rate = np.where(np.isnan(rates[0]), chosen, rates[0])
    strays = _mean(np.nan_to_num(rates[1:] - rate))
    time_sd = np.interp(times, own.times, own.time_sd) if len(rows) else 0.0
    spread = rate * np.sqrt(2) * time_sd / _MEAN_SECONDS + 1e-6
    return doubt, rate, spread, np.mean(strays**2, 0), strays


def _mean(values: np.ndarray) -> np.ndarray:
    return ndimage.uniform_filter1d(values, round(_MEAN_SECONDS * VIEW_FS), mode="reflect")


def _groups(whole: _Track, locked: np.ndarray, scale: float, units: str) -> dict[str, xr.Dataset]:
    times = np.arange(len(whole.tracked)) / (VIEW_FS * scale)
    rate = {"bpm": (scale * whole.bpm, "1/min"), "bpm_sd": (scale * whole.bpm_sd, "1/min")}
    rate |= {"locked": (locked, ""), "locked_prob": (whole.lock_prob, "")}
    fit = {"tracked": (whole.tracked, units), "fitted": (whole.fitted, units)}
    groups = {"rate": series(times[::_STRIDE], rate), "fit": series(times, fit)}
    if len(whole.drawn):
        groups["posterior"] = drawn_series(times[::_STRIDE], "bpm", scale * whole.drawn, "1/min")
        groups["posterior_predictive"] = drawn_series(times, "tracked", whole.predicted, units)
        groups["observed_data"] = groups["fit"][["tracked"]]
    return groups
