"""Runs the variable-rate filter over one episode, and reads beats from its result."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from cardiozoo.analyses.common.variants import Model, arguments_for
from cardiozoo.analyses.mechanical.infer.presence import absent_and_lost
from cardiozoo.analyses.mechanical.propose.starting import Start
from cardiozoo.analyses.mechanical.propose.variation import variation
from cardiozoo.errors import InputError
from cardiozoo.inference import DeclarationError, VariableRateParticleFilter
from cardiozoo.models.beat_train import adaptive_beats

DEFAULT_MODEL = adaptive_beats
PARTICLES, LAG_SECONDS, BLOCK_SECONDS = 64, 2.0, 1.0
_MODE_SECONDS = 0.04  # a beat's time is the mean this near its mode; rivals only widen its sd


class Track(NamedTuple):
    """Times are in seconds from the episode's first sample."""

    starts: np.ndarray  # of the beats' waveforms
    sd: np.ndarray
    probability: np.ndarray
    obscured: np.ndarray
    clutter: np.ndarray  # per sample, as are the next three
    disturbed: np.ndarray
    blind: np.ndarray  # interference for too long, or no data
    ess: np.ndarray
    waveform: np.ndarray  # (2, taps): the filter's mean and sd, averaged over the episode


def model_arguments(model: Model, start: Start, fs: float) -> dict[str, Any]:
    template_sd = 0.2 + 0.1 * float(np.sqrt(np.mean(start.template**2)))
    shapes, memory, error = variation(start)
    values = {
        name: getattr(start, name)
        for name in ("y", "template", "period", "period_sd", "stray", "gain_sd")
    }
    values |= {"noise": 1.0, "template_sd": template_sd, "drift": template_sd / 4, "fs": fs}
    offered: dict[str, Callable[[], Any]] = {name: partial(values.get, name) for name in values}
    offered |= {"shapes": lambda: shapes / template_sd, "template_error": lambda: error}
    arguments = arguments_for(model, offered, DEFAULT_MODEL)
    if "shapes" in arguments:  # and only then is there a memory for each
        arguments |= arguments_for(model, offered | {"memory": lambda: memory}, DEFAULT_MODEL)
    return arguments


def track(model: Model, start: Start, fs: float, rate: float, seed: int) -> Track:
    """`rate` is the nominal `fs`, which fixes the filter's shapes."""
    lag, block = round(LAG_SECONDS * rate), round(BLOCK_SECONDS * rate)
    method = VariableRateParticleFilter(model, num_particles=PARTICLES, lag=lag, block=block)
    arguments = model_arguments(model, start, fs)
    try:
        result = method.run(seed, **arguments)
    except DeclarationError as error:
        raise InputError(f"This model cannot find beats. {error}") from error
    return read_track(result, start, fs, arguments.get("shapes"))


def read_track(result: xr.DataTree, start: Start, fs: float, shapes: Any = None) -> Track:
    states = result["smoothed" if "smoothed" in result else "filtered"].to_dataset()
    starts, sd, probability = gather_changepoints(states, fs, start.period)
    clutter, disturbed = (
        states[name].values[:, 1] if name in states else np.zeros(len(start.y))
        for name in ("clutter_prob", "disturbed_prob")
    )
    if "rough_prob" in states:  # the loudest grade of noise hides a beat as clutter does
        clutter = np.minimum(
            clutter + states["rough_prob"].values[:, 2:].sum(1) * (1 - disturbed), 1
        )
    missing = np.isnan(start.y)
    unseen = np.where(missing, 1.0, np.minimum(clutter + disturbed, 1.0))
    energy = start.template**2 / (start.template @ start.template)
    places = starts[:, None] * fs + np.arange(len(energy))
    obscured = np.interp(places, np.arange(len(unseen)), unseen, right=1.0) @ energy
    absent, lost = absent_and_lost(start, places[:, 0], obscured > 0.5)
    blind = _blind(starts, lost > 0.5, start.period, fs, len(missing)) | missing
    probability = probability * (1 - absent - lost).clip(0, 1)
    keep = (probability >= 0.5) & (
        blind.take(places.round().astype(int), mode="clip") @ energy <= 0.5
    )
    waveform = np.full((2, len(energy)), np.nan)
    if "waveform" in states and states["waveform"].shape[1:] == energy.shape:
        waveform = np.stack([states[name].values.mean(0) for name in ("waveform", "waveform_sd")])
    elif "loadings" in states and shapes is not None:
        mean, spread = (states[name].values.mean(0) for name in ("loadings", "loadings_sd"))
        variance = shapes**2 @ spread**2 + 1 / len(start.places)
        waveform = np.stack([start.template + shapes @ mean, np.sqrt(variance)])
    beats = starts[keep], sd[keep], probability[keep], obscured[keep]
    ess = np.asarray(result["sample_stats"]["ess"])
    return Track(*beats, clutter > 0.5, disturbed > 0.5, blind, ess, waveform)


def _blind(
    starts: np.ndarray, is_lost: np.ndarray, period: float, fs: float, length: int
) -> np.ndarray:
    """True from the end of the last beat that was tracked to the start of the next."""
    blind, held = np.zeros(length, bool), np.r_[-period, starts[~is_lost], length / fs]
    for k in np.unique(np.searchsorted(held[1:-1], starts[is_lost])):
        blind[max(round((held[k] + period) * fs), 0) : max(round(held[k + 1] * fs), 0)] = True
    return blind


def gather_changepoints(states: xr.Dataset, fs: float, period: float) -> np.ndarray:
    """Times, their sds and probabilities: the likeliest places first take the mass round them."""
    mass, fraction, spread = (
        np.nan_to_num(states[f"changepoint_{name}"].values)
        for name in ("prob", "fraction", "fraction_sd")
    )
    times = (np.arange(len(mass)) - 1 + fraction) / fs  # a step ends at its sample
    near, reach = max(round(_MODE_SECONDS * fs), 1), round(min(0.3 * period, 0.25) * fs)
    height, found = np.convolve(mass, np.ones(2 * near + 1), "same") + mass, []
    for mode in np.argsort(-height)[: (height > 0.1).sum()]:
        core, whole = (slice(max(mode - n, 0), mode + n + 1) for n in (near, reach))
        if mass[core].sum() > 0.05:
            time = np.average(times[core], weights=mass[core])
            squares = (times[whole] - time) ** 2 + (spread[whole] / fs) ** 2
            sd = np.sqrt(np.average(squares, weights=mass[whole]))
            found.append((time, sd, min(mass[whole].sum(), 1.0)))
            mass[whole] = 0.0
    return np.array(sorted(found)).reshape(-1, 3).T
