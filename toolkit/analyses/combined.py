"""`analyze`: every analysis that fits a recording's channels, in one result."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from cardiozoo.analyses.beats.analysis import find_beats
from cardiozoo.analyses.beats.infer.ecg import LOWEST_ECG_FS, EcgBeats, find_ecg_beats
from cardiozoo.analyses.common.signals import (
    Signal,
    as_channels,
    as_companion,
    as_leads,
    as_signal,
    checked_draws,
)
from cardiozoo.analyses.common.variants import Model
from cardiozoo.analyses.selection import Chosen, Notes, choose_channels, choose_motion, optional
from cardiozoo.results import analysis_result, series

Groups = dict[str, xr.Dataset]
_RATE_DISAGREEMENT = 1.25  # as a ratio
_MOST_SIGNAL_BYTES = 2**28


class _Job(NamedTuple):
    model: Model | str | None
    seed: int
    draws: int
    notes: Notes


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
    num_draws: int = 0,
) -> xr.DataTree:
    """Analyse a file, or a recording from `read`.

    An ECG's beats and wave marks come from all its leads, or from those that `channel` names. The
    first lead is denoised, and the rate tracked; with a pressure or PPG (`pulse`, or "none"),
    transit time is measured too. Other kinds get their beats. `model` goes to the first step,
    `denoise` or `find_beats`. `attrs["warnings"]` is a JSON list of what to be wary of.

    `num_draws` adds one `posterior` with the draws of each step; the rate's are over `rate_time`.
    Those of the denoised signals are left out if they would take over 256 MiB.
    """
    from cardiozoo.diagnostics import summary

    notes: Notes = []
    job = _Job(model, seed, checked_draws(num_draws), notes)
    chosen = choose_channels(recording, fs, kind, channel, pulse, start, stop, notes)
    kind, main, second, _ = chosen
    attrs: dict[str, Any] = {}
    if kind == "ecg":
        groups, attrs = _of_ecg(chosen, fs, job)
    else:
        found = find_beats(chosen.source, fs, kind, model=model, seed=seed, num_draws=job.draws)
        groups = _groups(found)
        if "posterior" in groups:  # `time` is the signal's here
            groups["posterior"] = groups["posterior"].rename(time="beat_time")
        signal = as_signal(main, fs, kind, 0)
        groups["observed_data"] = series(signal.times, {kind: (signal.values, signal.units)})
        if kind == "pulse":
            pulses = as_channels(chosen.source, fs, 0, kind, kind)
            motion = choose_motion(recording, fs, None, start, stop, pulses)
            _add(groups, _rate(list(pulses.values()), kind, motion, None, groups["beats"], job))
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


def _of_ecg(chosen: Chosen, fs: float | None, job: _Job) -> tuple[Groups, dict[str, Any]]:
    from cardiozoo.analyses.delineation.analysis import delineate_beats
    from cardiozoo.analyses.denoising.analysis import Plan, denoise_with
    from cardiozoo.analyses.denoising.transit import measure_pulses

    plan, leads = Plan.of(job.model, None, job.seed), as_leads(chosen.source, fs, LOWEST_ECG_FS)
    ecg, signals = as_signal(chosen.main, fs, "ECG", LOWEST_ECG_FS), list(leads.values())
    pulse = None if chosen.pulse is None else as_companion(chosen.pulse, fs, "pressure", ecg)
    if 8 * job.draws * len(ecg.values) * (1 + (pulse is not None)) <= _MOST_SIGNAL_BYTES:
        plan = plan._replace(draws=job.draws)
    else:
        job.notes.append("The denoised signals have no draws, which would be too large.")
    beats = find_ecg_beats(signals, pulse, seed=job.seed)
    groups = _groups(denoised := denoise_with(beats, {"ecg": ecg}, pulse, plan))
    if pulse is not None:
        with optional("transit time", job.notes):
            found = measure_pulses(denoised, seed=job.seed, draws=job.draws)
            _add(groups, found | {"beats": found["beats"].drop_vars(["r_peak", "r_peak_sd"])})
    with optional("wave marks", job.notes):
        _add(groups, _groups(delineate_beats(signals, beats, seed=job.seed, draws=job.draws)))
    _add(groups, _rate(signals, "ecg", None, beats, groups["beats"], job))
    return groups, {"leads": json.dumps(list(leads)), "time_scale": beats.speed}


def _add(groups: Groups, more: Groups) -> None:
    for name, group in more.items():
        groups.setdefault(name, xr.Dataset()).update(group)


def _rate(
    channels: list[Signal],
    kind: str,
    motion: xr.Dataset | None,
    found: EcgBeats | None,
    beats: xr.Dataset,
    job: _Job,
) -> Groups:
    """It is checked against the beats."""
    from cardiozoo.analyses.rate.analysis import rate_of
    from cardiozoo.analyses.rate.propose.inputs import as_motion

    with optional("rate track", job.notes):
        axes = as_motion(motion, channels[0])
        result = rate_of(channels, kind, axes, seed=job.seed, draws=job.draws, beats=found)
        rate = result["rate"].to_dataset()
        if beats["interval"].count():
            tracked, counted = float(rate["bpm"].median()), 60 / float(beats["interval"].mean())
            if max(tracked / counted, counted / tracked) > _RATE_DISAGREEMENT:
                job.notes.append(
                    f"The beats give {counted:.0f} bpm, but the rate track {tracked:.0f}. One of "
                    "them follows the wrong waves, so look at the signal."
                )
        if job.draws:
            return {
                "rate": rate,
                "posterior": result["posterior"].to_dataset().rename(time="rate_time"),
            }
        return {"rate": rate}
    return {}


def _groups(result: xr.DataTree) -> Groups:
    return {name: node.to_dataset() for name, node in result.children.items()}
