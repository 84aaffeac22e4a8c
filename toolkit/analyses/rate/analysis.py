"""`track_rate`."""

import json
from typing import Any

import numpy as np
import xarray as xr

from cardiozoo.analyses.common.progress import tracked
from cardiozoo.analyses.common.signals import Signal, as_channels, checked_draws
from cardiozoo.analyses.common.variants import Model, model_name, resolve_model, takes
from cardiozoo.analyses.rate.infer.choosing import choose
from cardiozoo.analyses.rate.infer.following import STRIDE, Track, follow
from cardiozoo.analyses.rate.infer.tracking import Refiner
from cardiozoo.analyses.rate.propose.counting import with_beats
from cardiozoo.analyses.rate.propose.inputs import as_motion, beats_and_scale, slowed
from cardiozoo.analyses.rate.propose.network import LEAP
from cardiozoo.analyses.rate.propose.proposing import NOTHING, propose, segments_of
from cardiozoo.analyses.rate.propose.spectra import HOP_SECONDS, Cues
from cardiozoo.analyses.rate.propose.views import VIEW_FS, WAVEFORM, calm_size
from cardiozoo.errors import InputError
from cardiozoo.models import multi_harmonic, rate_choice
from cardiozoo.results import analysis_result, drawn_series, series, table

KINDS = ("ecg", "pulse")
LOWEST_FS = 10.0
SHORTEST_SECONDS = 8.0
_FEWEST_CYCLES = 4
_LOCKED, _LIKELY = 0.8, 0.5
_NO_RHYTHM = (
    "No heart rhythm was found: the signal looks like noise, or has too few beats. Check the "
    "channel and the sampling rate."
)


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

    Args:
        x: One channel, a (time, channel) array, or a recording from `read`.
        fs: The sampling rate in Hz, if `x` does not carry it.
        kind: "ecg" or "pulse"; by default it is judged from the signal.
        motion: The sensor's (time, axis) acceleration, in any units.
        model: A variant of `rate_choice` or of `multi_harmonic`.
        seed: Fixes every random draw.
        num_draws: Adds a `posterior` of `bpm`, which may have several modes.

    Returns:
        A DataTree whose `rate` holds `bpm`, `bpm_sd` and `locked`; where `locked` is false, `bpm`
        is a guess. `fit` holds the signal that was tracked and the model's fit to it.

    Example:
        >>> rate = cz.track_rate(cz.example_recording().sel(time=slice(0, 20)))["rate"]
        >>> assert 100 < rate["bpm"].where(rate["locked"]).median() < 120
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
    """`track_rate`, given its signals and any `EcgBeats`."""
    first, name = channels[0], model_name(model)
    is_seen = np.logical_or.reduce([np.isfinite(own.values) for own in channels])
    counted, scale = beats_and_scale(channels, axes, kind, beats)
    if (seconds := is_seen.sum() / first.fs) < SHORTEST_SECONDS / scale:
        raise InputError(
            f"The signal is too short: it has {seconds:.2g} s of data, and tracking a rate needs "
            f"{SHORTEST_SECONDS / scale:.2g} s."
        )
    # From here on a fast heart is slowed down, and times and rates are those of an adult.
    channels, axes = ([slowed(own, scale) for own in group] for group in (channels, axes))
    length = int((len(first.values) - 1) / channels[0].fs * VIEW_FS + 1e-9) + 1
    calms = [calm_size(own) for own in channels]
    proposals = [
        propose(own, channels, calms, axes, kind, length) for own in tracked(segments_of(length))
    ]
    cues = Cues(*map(np.concatenate, zip(*(own.cues for own in proposals), strict=True)))
    if counted:
        cues = with_beats(cues, counted, HOP_SECONDS * np.arange(len(cues.fit)))
    chooser, model = (model, multi_harmonic) if takes(model, "cues") else (rate_choice, model)
    is_learned = not axes and {own.name for own in proposals} <= {WAVEFORM, NOTHING}
    leap = LEAP if is_learned else None
    choice, refiner = choose(cues, chooser, seed, draws, leap), Refiner(model, seed, draws)
    if choice.lock_prob.max() < _LIKELY:
        raise InputError(_NO_RHYTHM)
    parts = [follow(own, choice, counted, axes, refiner) for own in tracked(proposals)]
    whole = Track(*(np.concatenate(own, -1) for own in zip(*parts, strict=True)))
    locked = whole.lock_prob >= _LOCKED
    if (whole.bpm * (whole.lock_prob >= _LIKELY)).sum() * STRIDE / (60 * VIEW_FS) < _FEWEST_CYCLES:
        raise InputError(_NO_RHYTHM)
    starts = [HOP_SECONDS * own.segment.keep_start / scale for own in proposals]
    views = {"start": (starts, "s"), "tracked": ([own.name for own in proposals], "")}
    groups = _groups(whole, locked, scale, first.units) | {"segments": table(views, "segment")}
    attrs = {"model": name, "seed": seed, "time_scale": scale}
    return analysis_result("track_rate", groups, first.fs, **attrs)


def _groups(whole: Track, locked: np.ndarray, scale: float, units: str) -> dict[str, xr.Dataset]:
    times = np.arange(len(whole.tracked)) / (VIEW_FS * scale)
    rate = {"bpm": (scale * whole.bpm, "1/min"), "bpm_sd": (scale * whole.bpm_sd, "1/min")}
    rate |= {"locked": (locked, ""), "locked_prob": (whole.lock_prob, "")}
    fit = {"tracked": (whole.tracked, units), "fitted": (whole.fitted, units)}
    groups = {"rate": series(times[::STRIDE], rate), "fit": series(times, fit)}
    if len(whole.drawn):
        groups["posterior"] = drawn_series(times[::STRIDE], {"bpm": (scale * whole.drawn, "1/min")})
        groups["posterior_predictive"] = drawn_series(times, {"tracked": (whole.predicted, units)})
        groups["observed_data"] = groups["fit"][["tracked"]]
    return groups
