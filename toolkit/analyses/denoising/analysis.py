"""`denoise`."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from cardiozoo.analyses.beats.analysis import beat_table
from cardiozoo.analyses.beats.infer.ecg import LOWEST_ECG_FS, EcgBeats, find_ecg_beats
from cardiozoo.analyses.beats.summarize.shapes import complexes_in
from cardiozoo.analyses.common.drawing import draws_in_turn, require_room
from cardiozoo.analyses.common.dsp import Segment, segments
from cardiozoo.analyses.common.memory import CROWDING_SAMPLES, groups_of, release
from cardiozoo.analyses.common.progress import tracked
from cardiozoo.analyses.common.signals import (
    Signal,
    as_companion,
    as_leads,
    checked_draws,
    lead_names,
)
from cardiozoo.analyses.common.variants import Model, model_name, resolve_model, takes
from cardiozoo.analyses.denoising.propose.offers import Channels, model_arguments
from cardiozoo.errors import InputError
from cardiozoo.inference import KalmanSmoother, SwitchingKalmanSmoother, UnsupportedModelError
from cardiozoo.inference.loop import less_tape
from cardiozoo.models import adaptive_ecg
from cardiozoo.models.detail_levels import detail_levels
from cardiozoo.results import Columns, analysis_result, drawn_series, observed, series

# Shapes and levels are fitted anew in each segment, and neighbours fade into each other.
_SEGMENT_SECONDS, _MARGIN_SECONDS, _FADE_SECONDS = 180, 6, 2


class Plan(NamedTuple):
    model: Model
    levels: Model
    method: Any
    seed: int
    draws: int

    @classmethod
    def of(
        cls, model: Model | str | None, method: Any = None, seed: int = 0, draws: int = 0
    ) -> "Plan":
        if draws and method and not takes(method, "num_draws"):
            raise InputError(f"The method {model_name(method)} makes no draws. Use a smoother.")
        chosen = resolve_model(model, adaptive_ecg)
        if takes(chosen, "cues"):
            return cls(adaptive_ecg, chosen, method, seed, draws)
        return cls(chosen, detail_levels, method, seed, draws)


class _Denoised(NamedTuple):
    group: str
    arrays: dict[str, np.ndarray]  # by channel, with the endings _sd, _draws and _obs too
    stats: dict[str, np.ndarray]


def denoise(
    ecg: Any,
    abp: Any = None,
    fs: float | None = None,
    *,
    model: Model | str | None = None,
    method: Callable[[Model], Any] | None = None,
    seed: int = 0,
    num_draws: int = 0,
) -> xr.DataTree:
    """Estimate the clean ECG, and the clean pressure or PPG if one is given.

    Args:
        ecg: One lead, a (time, lead) array or a recording. Several leads share their beats, and
            give the result a dimension `lead`.
        abp: A pressure or a PPG of the same heart.
        fs: The sampling rate in Hz, if the signals do not carry it.
        model: A zoo entry or a variant of one. If it takes `cues`, it replaces `detail_levels`.
        method: A class from `cardiozoo.inference`, by default the Kalman smoother that fits.
        seed: Fixes every random draw.
        num_draws: Adds a `posterior` and a `posterior_predictive`.

    Returns:
        A DataTree whose `smoothed` has `ecg`, `ecg_sd`, `abp` and `abp_sd`, in the input's units
        and length. A filter's estimates are in `filtered`.

    Example:
        >>> ecg = cz.example_recording()["MLII"].sel(time=slice(0, 10))
        >>> noise = np.random.default_rng(0).normal(0, 0.2, ecg.size)
        >>> error = cz.denoise(ecg + noise)["smoothed"]["ecg"] - ecg
        >>> assert error.diff("time").std() < 0.2 * np.diff(noise).std()
    """
    draws, leads = checked_draws(num_draws), as_leads(ecg, fs, LOWEST_ECG_FS)
    first = next(iter(leads.values()))
    pulse = None if abp is None else as_companion(abp, fs, "pressure", first)
    require_room(draws, 2 * len(first.values) * (len(leads) + (pulse is not None)))
    plan = Plan.of(model, method, seed, draws)
    result = denoise_with(find_ecg_beats(list(leads.values()), pulse), leads, pulse, plan)
    if dead := [name for name in lead_names(ecg) if name not in leads]:
        warnings.warn(
            f"These leads are flat or missing, and stay NaN: {', '.join(dead)}.", stacklevel=2
        )
        for name, node in list(result.children.items()):
            if "ecg" in node:
                result[name] = xr.DataTree(_on_all(node.to_dataset(), list(leads), lead_names(ecg)))
    return result


def _on_all(group: xr.Dataset, live: list[str], leads: list[str]) -> xr.Dataset:
    """So that the result has the input's columns."""
    if "lead" not in group.dims:
        names = [name for name in ("ecg", "ecg_sd") if name in group]
        group = group.assign({name: group[name].expand_dims({"lead": live}, -1) for name in names})
    return group.reindex(lead=leads)


def denoise_with(
    beats: EcgBeats, leads: dict[str, Signal], pulse: Signal | None, plan: Plan
) -> xr.DataTree:
    """`denoise`, given the beats. The pulse and the statistics go with the first lead."""
    first, *others = leads.values()
    channels = {"ecg": first} | ({} if pulse is None else {"abp": pulse})
    found = _denoised(beats, channels, plan, tracked)
    if others:
        rest = [
            _denoised(beats, {"ecg": own}, plan._replace(seed=plan.seed + k), iter)
            for k, own in enumerate(others, 1)
        ]
        for name in [own for own in found.arrays if own.startswith("ecg")]:
            found.arrays[name] = np.stack([own.arrays[name] for own in (found, *rest)], -1)
    if len(first.values) > CROWDING_SAMPLES:
        release()
    times, named = first.times, {"lead": list(leads)} if others else {}

    def columns(*ends: str) -> Columns:
        return {
            n + end: (found.arrays[n + end], c.units) for n, c in channels.items() for end in ends
        }

    seen = observed(leads, "ecg", times)
    if pulse is not None:
        seen["abp"] = series(times, {"abp": (pulse.values, pulse.units)})["abp"].variable
    groups = {
        found.group: series(times, columns("", "_sd")).assign_coords(named),
        "observed_data": seen,
        "sample_stats": series(times, {name: (values, "") for name, values in found.stats.items()}),
        "beats": beat_table(beats),
    }
    for group, end in (
        (("posterior", "_draws"), ("posterior_predictive", "_obs")) if plan.draws else ()
    ):
        own = {name.removesuffix(end): column for name, column in columns(end).items()}
        groups[group] = drawn_series(times, own).assign_coords(named)
    attrs = {"model": model_name(plan.model), "levels": model_name(plan.levels), "seed": plan.seed}
    return analysis_result("denoise", groups, first.fs, **attrs)


def _denoised(beats: EcgBeats, channels: Channels, plan: Plan, track: Any) -> _Denoised:
    length = len((first := channels["ecg"]).values)
    slowed = beats.speed if beats.small_prob > 0.5 else 1.0
    sizes = (round(own * first.fs / slowed) for own in (_SEGMENT_SECONDS, _MARGIN_SECONDS))
    is_crowded = length > CROWDING_SAMPLES
    types: dict[str, Any] = {"": np.float32 if is_crowded else np.float64, "_sd": np.float32}
    clean = {name + end: np.zeros(length, types[end]) for name in channels for end in types}
    sites = {
        name + end: name + site
        for name in channels
        for end, site in (("_draws", ""), ("_obs", "_obs"))
    }
    draws = np.empty((len(sites), plan.draws, length), np.float32)
    stats: dict[str, np.ndarray] = {}
    for number, part in enumerate(track(segments(length, *sizes))):
        pieces = {name: channel.part(part.start, part.stop) for name, channel in channels.items()}
        complexes = complexes_in(part, first, beats)
        arguments = model_arguments(plan.model, plan.levels, pieces, channels, complexes, slowed)
        _require(channels, arguments, plan.model)
        with less_tape(0.1 if is_crowded else 1.0):
            method, result = _run(plan, arguments)
        group = "smoothed" if "smoothed" in result else "filtered"
        _require(channels, result[group], plan.model)
        fade = _fade(part, length, _FADE_SECONDS * first.fs / slowed)
        for name, whole in clean.items():
            whole[part.start : part.stop] += fade * result[group][name].values
        own, kept = (
            slice(*part[2:]),
            slice(part.keep_start - part.start, part.keep_stop - part.start),
        )
        for key, values in result["sample_stats"].items():
            if values.dims == ("time",):
                stats.setdefault(str(key), np.empty(length, np.float32))[own] = values.values[kept]
        if plan.draws:  # a fade would shrink their spread
            seed, wanted = 100_000 * plan.seed + number, list(sites.values())
            draws[..., own] = draws_in_turn(method, seed, plan.draws, arguments, wanted)[..., kept]
    return _Denoised(group, clean | dict(zip(sites, draws, strict=True)), stats)


def _require(channels: Channels, names: Any, model: Model) -> None:
    if missing := [name for name in channels if name not in names]:
        raise InputError(
            f"The model {model_name(model)} must take '{missing[0]}' as an argument, and have a "
            "state or deterministic site of that name. Choose another, or omit the channel."
        )


def _run(plan: Plan, arguments: dict[str, Any]) -> tuple[Callable[..., Any], dict[str, xr.Dataset]]:
    """The method that ran, with its model, and its result."""
    method = partial(plan.method or KalmanSmoother, plan.model)
    try:
        return method, groups_of(method().run(plan.seed, **arguments))
    except UnsupportedModelError:
        if plan.method:
            raise
        return _run(plan._replace(method=SwitchingKalmanSmoother), arguments)


def _fade(part: Segment, length: int, samples: float) -> np.ndarray:
    """Weights that add up to one over neighbouring segments."""
    index = np.arange(part.start, part.stop)
    rising = np.clip(0.5 + (index - part.keep_start) / samples, 0, 1) if part.keep_start else 1
    falling = (
        np.clip(0.5 + (index - part.keep_stop) / samples, 0, 1) if part.keep_stop < length else 0
    )
    return np.broadcast_to(rising - falling, index.shape)
