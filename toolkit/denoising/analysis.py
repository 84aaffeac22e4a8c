"""`denoise`."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import xarray as xr

from cardiozoo.beats.analysis import beat_table
from cardiozoo.beats.ecg import LOWEST_ECG_FS, EcgBeats, find_ecg_beats
from cardiozoo.beats.shapes import Complexes, complexes_in
from cardiozoo.denoising.channel_fit import fit_ecg, fit_pulse, unknown_channel
from cardiozoo.denoising.kernel_fit import beat_phase, fit_kernel_wave
from cardiozoo.dsp import Segment, segments
from cardiozoo.errors import InputError
from cardiozoo.inference import KalmanSmoother, SwitchingKalmanSmoother, UnsupportedModelError
from cardiozoo.models import adaptive_ecg
from cardiozoo.progress import tracked
from cardiozoo.results import analysis_result, series
from cardiozoo.signals import Signal, as_companion, as_signal
from cardiozoo.variants import Model, arguments_for, model_name, resolve_model

# Shapes and levels are fitted anew in each segment, and neighbours fade into each other.
_SEGMENT_SECONDS, _MARGIN_SECONDS, _FADE_SECONDS = 180, 6, 2
Channels = dict[str, Signal]


def denoise(
    ecg: Any,
    abp: Any = None,
    fs: float | None = None,
    *,
    model: Model | str | None = None,
    method: Callable[[Model], Any] | None = None,
    seed: int = 0,
) -> xr.DataTree:
    """Estimate the clean ECG, and the clean pressure or PPG if one is given.

    `result["smoothed"]` has `ecg`, `ecg_sd`, `abp` and `abp_sd`, in the input's units and length.
    `model` is a zoo entry or a variant of one. `method` is a class from `cardiozoo.inference`, by
    default the Kalman smoother that fits; a filter's estimates are in `result["filtered"]`.
    """
    channels = {"ecg": (first := as_signal(ecg, fs, "ECG", LOWEST_ECG_FS))}
    if abp is not None:
        channels["abp"] = as_companion(abp, fs, "pressure", first)
    model = resolve_model(model, adaptive_ecg)
    return denoise_with(find_ecg_beats([first], channels.get("abp")), channels, model, method, seed)


def denoise_with(
    beats: EcgBeats, channels: Channels, model: Model, method: Any = None, seed: int = 0
) -> xr.DataTree:
    """`denoise`, given the beats."""
    length = len((first := channels["ecg"]).values)
    sizes = (round(seconds * first.fs) for seconds in (_SEGMENT_SECONDS, _MARGIN_SECONDS))

    types = {"": np.float64, "_sd": np.float32}
    clean = {name + end: np.zeros(length, types[end]) for name in channels for end in types}
    group = "smoothed"
    stats: dict[str, np.ndarray] = {}
    for part in tracked(segments(length, *sizes)):
        complexes = complexes_in(part, first, beats)
        pieces = {name: channel.part(part.start, part.stop) for name, channel in channels.items()}
        arguments = arguments_for(model, _offer(pieces, complexes, channels), adaptive_ecg)
        _require(channels, arguments, model)
        result = _run(model, method, seed, arguments)
        group = "smoothed" if "smoothed" in result else "filtered"
        _require(channels, result[group], model)
        fade = _fade(part, length, _FADE_SECONDS * first.fs)
        for name, whole in clean.items():
            whole[part.start : part.stop] += fade * result[group][name].values
        kept = slice(part.keep_start - part.start, part.keep_stop - part.start)
        for key, values in result["sample_stats"].dataset.items():
            if values.dims == ("time",):
                column = stats.setdefault(str(key), np.empty(length, np.float32))
                column[part.keep_start : part.keep_stop] = values.values[kept]

    times = first.times
    estimates = {name: (clean[name], channels[name.removesuffix("_sd")].units) for name in clean}
    groups = {
        group: series(times, estimates),
        "observed_data": series(times, {n: (c.values, c.units) for n, c in channels.items()}),
        "sample_stats": series(times, {name: (values, "") for name, values in stats.items()}),
        "beats": beat_table(beats),
    }
    return analysis_result("denoise", groups, first.fs, model=model_name(model), seed=seed)


def _require(channels: Channels, names: Any, model: Model) -> None:
    if missing := [name for name in channels if name not in names]:
        raise InputError(
            f"The model {model_name(model)} must take '{missing[0]}' as an argument, and have a "
            "state or deterministic site of that name. Choose another, or omit the channel."
        )


def _run(model: Model, method: Any, seed: int, arguments: dict[str, Any]) -> xr.DataTree:
    try:
        return (method or KalmanSmoother)(model).run(seed, **arguments)
    except UnsupportedModelError:
        if method:
            raise
        return SwitchingKalmanSmoother(model).run(seed, **arguments)


def _offer(
    pieces: Channels, complexes: Complexes, wholes: Channels
) -> dict[str, Callable[[], Any]]:
    """What a model may ask for by name; each is computed only if it does."""
    ecg = pieces["ecg"]
    clock = cache(partial(beat_phase, ecg.times, complexes.times))
    fitters = {
        "ecg": partial(fit_ecg, complexes=complexes),
        "abp": partial(fit_pulse, beats=complexes.times),
    }

    def fit(name: str) -> Any:
        if pieces[name].has_data:
            return fitters[name](pieces[name])
        return unknown_channel(wholes[name], len(ecg.values), noisy=name == "ecg")

    offered: dict[str, Callable[[], Any]] = {
        "fs": lambda: ecg.fs,
        "beats": lambda: complexes.times,
        "phase": lambda: clock()[0],
        "omega": lambda: clock()[1],
    }
    for name, piece in pieces.items():
        offered[name] = partial(getattr, piece, "values")
        offered[f"{name}_fit"] = partial(fit, name)
        offered[f"{name}_wave"] = partial(lambda piece: fit_kernel_wave(piece, *clock()), piece)
    return offered


def _fade(part: Segment, length: int, samples: float) -> np.ndarray:
    """Weights that add up to one over neighbouring segments."""
    index = np.arange(part.start, part.stop)
    rising = np.clip(0.5 + (index - part.keep_start) / samples, 0, 1) if part.keep_start else 1
    falling = (
        np.clip(0.5 + (index - part.keep_stop) / samples, 0, 1) if part.keep_stop < length else 0
    )
    return np.broadcast_to(rising - falling, index.shape)
