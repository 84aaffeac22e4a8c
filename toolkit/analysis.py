"""`analyze`: every analysis that fits a recording's channels, in one result."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from cardiozoo.beats.analysis import find_beats
from cardiozoo.beats.ecg import LOWEST_ECG_FS, EcgBeats, find_ecg_beats
from cardiozoo.results import analysis_result, series
from cardiozoo.selection import Chosen, Notes, choose_channels, choose_motion, optional
from cardiozoo.signals import Signal, as_channels, as_companion, as_leads, as_signal
from cardiozoo.variants import Model, resolve_model

Groups = dict[str, xr.Dataset]
_RATE_DISAGREEMENT = 1.25  # as a ratio


def analyze(
    recording: str | Path | xr.Dataset,
    fs: float | None = None,
    *,
    kind: str | None = None,
    channel: str | Sequence[str] | None = None,
    pulse: str | None = None,
    start: float | None = None,
    stop: float | None = None,
    model: Model | str | None = None,
    seed: int = 0,
) -> xr.DataTree:
    """Analyse a file, or a recording from `read`.

    An ECG's beats come from all its leads, or from those that `channel` names. The first lead is
    denoised and delineated, and the rate tracked; with a pressure or PPG (`pulse`, or "none"),
    transit time is measured too. Other kinds get their beats. `model` goes to the first step,
    `denoise` or `find_beats`. `attrs["warnings"]` is a JSON list of what to be wary of.
    """
    from cardiozoo.diagnostics import summary

    notes: Notes = []
    chosen = choose_channels(recording, fs, kind, channel, pulse, start, stop, notes)
    kind, main, second, _ = chosen
    attrs: dict[str, Any] = {}
    if kind == "ecg":
        groups, attrs = _of_ecg(chosen, fs, model, seed, notes)
    else:
        groups = _groups(find_beats(chosen.source, fs, kind, model=model, seed=seed))
        signal = as_signal(main, fs, kind, 0)
        groups["observed_data"] = series(signal.times, {kind: (signal.values, signal.units)})
        if kind == "pulse":
            pulses = as_channels(chosen.source, fs, 0, kind, kind)
            motion = choose_motion(recording, fs, None, start, stop, pulses)
            groups |= _rate(list(pulses.values()), kind, motion, None, groups["beats"], seed, notes)
    used = [str(c.name) for c in (main, second) if c is not None]
    result = analysis_result(
        "analyze", groups, float(main.attrs.get("fs") or fs or 0), kind=kind, seed=seed
    )
    notes += [f"{label.capitalize()}. {text}" for label, text in summary(result).warnings.items()]
    result.attrs |= attrs | {
        "channels": json.dumps(used),
        "warnings": json.dumps(notes),
        "start": start or 0.0,
    }
    return result


def _of_ecg(
    chosen: Chosen, fs: float | None, model: Any, seed: int, notes: Notes
) -> tuple[Groups, dict[str, Any]]:
    from cardiozoo.delineation.analysis import delineate_beats
    from cardiozoo.denoising.analysis import denoise_with
    from cardiozoo.denoising.transit import measure_pulses
    from cardiozoo.models import adaptive_ecg

    model, leads = resolve_model(model, adaptive_ecg), as_leads(chosen.source, fs, LOWEST_ECG_FS)
    channels = {"ecg": (ecg := as_signal(chosen.main, fs, "ECG", LOWEST_ECG_FS))}
    if chosen.pulse is not None:
        channels["abp"] = as_companion(chosen.pulse, fs, "pressure", ecg)
    beats = find_ecg_beats(list(leads.values()), channels.get("abp"), seed=seed)
    groups = _groups(denoised := denoise_with(beats, channels, model, seed=seed))
    if chosen.pulse is not None:
        with optional("transit time", notes):
            groups["beats"].update(measure_pulses(denoised).drop_vars(["r_peak", "r_peak_sd"]))
    with optional("wave marks", notes):
        groups["beats"].update(delineate_beats(ecg, beats, seed=seed)["beats"].to_dataset())
    groups |= _rate(list(leads.values()), "ecg", None, beats, groups["beats"], seed, notes)
    return groups, {"leads": json.dumps(list(leads)), "time_scale": beats.speed}


def _rate(
    channels: list[Signal],
    kind: str,
    motion: xr.Dataset | None,
    found: EcgBeats | None,
    beats: xr.Dataset,
    seed: int,
    notes: Notes,
) -> Groups:
    """It is checked against the beats."""
    from cardiozoo.rate.analysis import rate_of
    from cardiozoo.rate.inputs import as_motion

    with optional("rate track", notes):
        result = rate_of(channels, kind, as_motion(motion, channels[0]), seed=seed, beats=found)
        rate = result["rate"].to_dataset()
        if beats["interval"].count():
            tracked, counted = float(rate["bpm"].median()), 60 / float(beats["interval"].mean())
            if max(tracked / counted, counted / tracked) > _RATE_DISAGREEMENT:
                notes.append(
                    f"The beats give {counted:.0f} bpm, but the rate track {tracked:.0f}. One of "
                    "them follows the wrong waves, so look at the signal."
                )
        return {"rate": rate}
    return {}


def _groups(result: xr.DataTree) -> Groups:
    return {name: node.to_dataset() for name, node in result.children.items()}
