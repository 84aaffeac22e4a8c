"""`analyze`: every analysis that fits a recording's channels, in one result."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from cardiozoo.beats.analysis import KINDS, find_beats
from cardiozoo.beats.ecg import LOWEST_ECG_FS, find_ecg_beats, is_small_heart
from cardiozoo.dsp import bandpass, bridge_gaps
from cardiozoo.errors import InputError
from cardiozoo.io import names
from cardiozoo.io.channels import Sensors, find_name, match_name, names_of_kind, pick_name
from cardiozoo.io.reader import open_recording
from cardiozoo.results import analysis_result, series
from cardiozoo.signals import Signal, as_companion, as_leads, as_signal
from cardiozoo.variants import Model, resolve_model

Groups = dict[str, xr.Dataset]
Notes = list[str]
_RATE_DISAGREEMENT = 1.25  # as a ratio


class Chosen(NamedTuple):
    kind: str
    main: xr.DataArray
    pulse: xr.DataArray | None  # beside an ECG
    source: xr.DataArray | xr.Dataset  # of the beats: the main channel, or all the leads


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
    denoised and delineated and its rate tracked; with a pressure or PPG (`pulse`, or "none"),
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
        groups |= _rate(signal, kind, groups["beats"], 1.0, seed, notes) if kind == "pulse" else {}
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


def choose_channels(
    recording: str | Path | xr.Dataset,
    fs: float | None,
    kind: str | None,
    channel: str | Sequence[str] | None,
    pulse: str | None,
    start: float | None,
    stop: float | None,
    notes: Notes,
) -> Chosen:
    """Only the channels that will be used are loaded."""
    if kind not in (None, *KINDS):
        raise InputError(f"kind is one of {', '.join(KINDS)}, not {kind!r}.")
    sensors: Sensors
    if isinstance(recording, xr.Dataset):
        if start is not None or stop is not None:
            raise InputError("start and stop apply to a file. Pass them to read instead.")
        opened = None
        sensors = {str(n): data.attrs.get("sensor", "") for n, data in recording.items()}
    else:
        sensors = (opened := open_recording(recording, fs)).sensors
    named = [
        match_name(sensors, n) for n in ([channel] if isinstance(channel, str) else channel or ())
    ]
    if kind is None and not named:
        kind = next((k for k in KINDS if find_name(sensors, k)), None)
    name = named[0] if named else pick_name(sensors, kind or "ecg", None)
    kind = kind or names.kind_of(sensors[name] or name)
    leads = list(dict.fromkeys(named)) or (names_of_kind(sensors, kind) if kind else [name])
    kind = kind or ("ecg" if len(leads) > 1 else None)
    for lead in leads if len(leads) > 1 else ():
        if (own := names.kind_of(sensors[lead] or lead)) not in (None, kind):
            wanted = "an ECG lead. A pulse is --pulse" if kind == "ecg" else kind
            raise InputError(f"{lead} is named as {own}, not as {wanted}.")
    others, second = {n: sensor for n, sensor in sensors.items() if n not in leads}, None
    if kind in ("ecg", None) and (pulse or "").lower() != "none":
        second = pick_name(others, "pulse", pulse) if pulse else find_name(others, "pulse")
    data: Any = opened.read([n for n in (name, second) if n], start, stop) if opened else recording
    source = data[name]
    if len(leads) > 1:
        source = _as_one_kind(opened.read(leads, start, stop) if opened else data, leads, kind)
    if kind is None:
        kind = _guess_kind(data[name], fs)
        notes.append(f"'{name}' was taken to be {kind} from its looks. If it is not, pass --kind.")
    if second and kind == "ecg":
        with _optional("pulse channel", notes):
            as_signal(data[second], fs, f"channel {second}", 0)
            return Chosen(kind, data[name], data[second], source)
    return Chosen(kind, data[name], None, source)


def _as_one_kind(data: Any, chosen: list[str], kind: str | None) -> xr.Dataset:
    """So that each counts as of that kind, in this order, whatever its name."""
    sensor = "PPG" if kind == "pulse" else str(kind).upper()
    return xr.Dataset(
        {name: data[name].assign_attrs(sensor=sensor) for name in chosen}, attrs=data.attrs
    )


def _guess_kind(channel: xr.DataArray, fs: float | None) -> str:
    """An ECG has brief, sharp complexes. A pulse is smooth, and a bed's signal rings."""
    whole = as_signal(channel, fs, "signal", 10.0)
    first = int(np.isfinite(whole.values).argmax())
    signal = whole.part(first, first + round(120 * whole.fs))
    x = bridge_gaps(signal.values)
    slow, fast = bandpass(x, signal.fs, 0.7, 4.0), bandpass(x, signal.fs, 4.0, 30.0)
    if np.quantile(np.abs(fast), 0.95) < 0.4 * np.quantile(np.abs(slow), 0.95):
        return "pulse"
    try:
        found = find_ecg_beats([signal]) if signal.fs >= LOWEST_ECG_FS else None
    except InputError:
        return "bcg"
    return "ecg" if found and np.median(found.candidates.clarity[found.rows]) > 10 else "bcg"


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
        with _optional("transit time", notes):
            groups["beats"].update(measure_pulses(denoised).drop_vars(["r_peak", "r_peak_sd"]))
    with _optional("wave marks", notes):
        groups["beats"].update(delineate_beats(ecg, beats, seed=seed)["beats"].to_dataset())
    scale = beats.speed if is_small_heart(beats.speed, beats.intervals) else 1.0
    groups |= _rate(ecg, "ecg", groups["beats"], scale, seed, notes)
    return groups, {"leads": json.dumps(list(leads)), "time_scale": beats.speed}


def _rate(
    signal: Signal, kind: str, beats: xr.Dataset, scale: float, seed: int, notes: Notes
) -> Groups:
    """Tracked as if the heart were `scale` times as slow, and checked against the beats."""
    from cardiozoo.rate.analysis import track_rate

    with _optional("rate track", notes):
        rate = track_rate(signal.values, signal.fs / scale, kind=kind, seed=seed)[
            "rate"
        ].to_dataset()
        rate = rate.assign_coords(time=rate["time"].copy(data=rate["time"].values / scale))
        rate = rate.assign(
            {n: rate[n].copy(data=scale * rate[n].values) for n in ("bpm", "bpm_sd")}
        )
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


@contextmanager
def _optional(part: str, notes: Notes) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        notes.append(f"No {part}: {error}")
