"""Runs `pulse_transit` over a denoised recording's beats, some hundreds at a time."""

from collections import defaultdict
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage, signal

from cardiozoo.analyses.beats.infer.ecg import FEWEST_BEATS
from cardiozoo.analyses.beats.propose.pulses import Pulses, steepest_rises
from cardiozoo.analyses.common.dsp import bandpass, bridge_gaps, segments, windows
from cardiozoo.analyses.common.memory import groups_of, tidily
from cardiozoo.analyses.common.polarity import upright_chance
from cardiozoo.analyses.common.signals import Signal
from cardiozoo.analyses.common.variants import (
    Model,
    arguments_for,
    model_name,
)
from cardiozoo.analyses.transit.propose.traits import measured_traits, offsets_for
from cardiozoo.errors import InputError
from cardiozoo.inference import SwitchingKalmanSmoother
from cardiozoo.models.pulse_transit import PULSE_KINDS, pulse_transit
from cardiozoo.models.steady_switch import steady_switch
from cardiozoo.results import drawn, table

_TANGENT_BAND = 15.0  # Hz; ringing above this would tilt the tangent
_MOST_BEATS, _MARGIN = 400, 20  # the mean pulse is learned anew after so many
_SITES = ("foot", "ptt", "sbp", "dbp")
_LONGEST_BRIDGE = 0.02  # s


def measure_pulses(
    denoised: xr.DataTree, model: Model = pulse_transit, seed: int = 0, draws: int = 0
) -> dict[str, xr.Dataset]:
    """The groups `beats` and, with draws, `posterior`."""
    clean, fs = denoised["smoothed"].dataset["abp"], denoised.attrs["fs"]
    seen = Signal(denoised["observed_data"].dataset["abp"].values, fs, clean.attrs.get("units", ""))
    r_peak, r_sd = (denoised["beats"].dataset[name].values for name in ("time", "time_sd"))
    sign = 1 if (chance := upright_chance(seen)) >= 0.5 else -1
    found: dict[str, np.ndarray] = defaultdict(lambda: np.full((2 + draws, len(r_peak)), np.nan))
    for number, part in enumerate(tidily(segments(len(r_peak), _MOST_BEATS, _MARGIN))):
        rows = slice(part.start, part.stop)
        first, last = (max(round(t * fs), 0) for t in r_peak[rows][[0, -1]] + [-2, 3])
        raw, estimate = (
            sign * own[first:last].astype(float) for own in (seen.values, clean.values)
        )
        if known := _inputs(raw, estimate, r_peak[rows] * fs - first, fs):
            kept = slice(part.keep_start - part.start, part.keep_stop - part.start)
            for name, own in _infer(
                model, known | {"r_sd": r_sd[rows]}, seed + number, draws
            ).items():
                found[name][:, part.keep_start : part.keep_stop] = own[:, kept]
    has_pulse = found["pulse_prob"][0] > 0.5
    if not has_pulse.any():
        raise InputError("No beat is followed by a pulse. Check the pressure or PPG channel.")
    columns, posterior = {"r_peak": (r_peak, "s"), "r_peak_sd": (r_sd, "s")}, {}
    for name in _SITES:
        values, sd = (
            np.where(has_pulse, found[name], np.nan)[np.r_[0, 2 : 2 + draws]],
            found[name][1],
        )
        values = values + r_peak * (name == "foot") if name in _SITES[:2] else sign * values
        units = "s" if name in _SITES[:2] else seen.units
        columns |= {
            name: (values[0], units),
            f"{name}_sd": (np.where(has_pulse, sd, np.nan), units),
        }
        posterior[name] = values[1:], units
    # The pulse bears on the R peak's error too.
    columns["r_peak"] = np.where(has_pulse, columns["foot"][0] - columns["ptt"][0], r_peak), "s"
    columns["pulse_prob"] = np.nan_to_num(found["pulse_prob"][0]), ""
    beats = {"beats": table(columns).assign_attrs(upright_prob=chance)}
    return beats | ({"posterior": drawn(posterior, "beat")} if draws else {})


def _inputs(seen: np.ndarray, clean: np.ndarray, beats: np.ndarray, fs: float) -> dict[str, Any]:
    """Nothing if no pulses follow the `beats`, which are in samples."""
    if not Signal(seen, fs).has_data:
        return {}
    smooth, clean = (
        bandpass(bridge_gaps(own), fs, None, _TANGENT_BAND, 4) for own in (seen, clean)
    )
    is_gap = ndimage.binary_opening(np.isnan(seen), np.ones(round(_LONGEST_BRIDGE * fs) + 1))
    smooth = np.where(is_gap, np.nan, smooth)
    expected = beats + Pulses(Signal(clean, fs)).delay(beats / fs) * fs
    offsets = offsets_for(float(np.median(np.diff(beats))) / fs, fs)
    if not _are_pulses(windows(np.pad(smooth, 1, constant_values=np.nan), expected + 1, offsets)):
        return {}
    return measured_traits(smooth, clean, beats, steepest_rises(clean, expected, fs), fs)


def _are_pulses(cut: np.ndarray) -> bool:
    """Whether the stretches at one delay from the beats are alike, as those of noise are not."""
    if len(cut := cut[np.isfinite(cut).all(1)]) < FEWEST_BEATS - 1:
        return False
    unit = (cut := signal.detrend(cut)) / (np.linalg.norm(cut, axis=1, keepdims=True) + 1e-300)
    others = unit.sum(0) - unit
    likeness = (unit * others).sum(1) / (np.linalg.norm(others, axis=1) + 1e-300)
    options = {"change": 0.0, "separation": 0.3, "cue_sd": 0.4, "stray": 0.1}
    found = SwitchingKalmanSmoother(steady_switch).run(0, likeness - 0.3, **options)
    return bool(found["smoothed"].dataset["on_prob"].values[0, 1] > 0.5)


def _infer(model: Model, known: dict[str, Any], seed: int, draws: int) -> dict[str, np.ndarray]:
    """By site, over beats: a row of means, one of sds, and one for each draw."""
    arguments = arguments_for(
        model, {name: partial(known.get, name) for name in known}, pulse_transit
    )
    result = groups_of(SwitchingKalmanSmoother(model, num_draws=draws).run(seed, **arguments))
    smoothed = result["smoothed"]
    if missing := [name for name in (*_SITES, "kind_prob") if name not in smoothed]:
        raise InputError(
            f"The model {model_name(model)} has no site '{missing[0].removesuffix('_prob')}'. "
            f"Transit time needs {', '.join(_SITES)}, and the state 'kind' of pulse_transit."
        )
    absent = smoothed["kind_prob"].values[:, PULSE_KINDS.index("absent") :].sum(1)
    found = {"pulse_prob": (np.isfinite(known["pulses"][:, 0]) * (1 - absent).clip(0, 1))[None]}
    for name in _SITES:
        each = result["posterior"][name].values[0] if draws else []
        found[name] = np.array([smoothed[name].values, smoothed[f"{name}_sd"].values, *each])
    return found
