"""`analyze`: every analysis that fits a recording's channels, in one result."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cardiozoo.beats.analysis import KINDS, LOWEST_ECG_FS, find_beats
from cardiozoo.beats.qrs import find_qrs
from cardiozoo.dsp import bandpass, bridge_gaps
from cardiozoo.errors import InputError
from cardiozoo.io import names
from cardiozoo.io.channels import Sensors, find_name, pick_name
from cardiozoo.io.reader import open_recording
from cardiozoo.results import analysis_result, series
from cardiozoo.signals import as_signal
from cardiozoo.variants import Model

Groups = dict[str, xr.Dataset]
Notes = list[str]


def analyze(
    recording: str | Path | xr.Dataset,
    fs: float | None = None,
    *,
    kind: str | None = None,
    channel: str | None = None,
    pulse: str | None = None,
    start: float | None = None,
    stop: float | None = None,
    model: Model | str | None = None,
    seed: int = 0,
) -> xr.DataTree:
    """Analyse a file, or a recording from `read`.

    An ECG is denoised and delineated and its rate tracked; with a pressure or PPG (`pulse`, or
    "none"), transit time is measured too. Other kinds get their beats. `model` goes to the first
    step, `denoise` or `find_beats`. `attrs["warnings"]` is a JSON list of what to be wary of.
    """
    from cardiozoo.diagnostics import summary

    notes: Notes = []
    kind, main, second = choose_channels(recording, fs, kind, channel, pulse, start, stop, notes)
    if kind == "ecg":
        groups = _of_ecg(main, second, fs, model, seed, notes)
    else:
        groups = _groups(find_beats(main, fs, kind, model=model, seed=seed))
        signal = as_signal(main, fs, kind, 0)
        groups["observed_data"] = series(signal.times, {kind: (signal.values, signal.units)})
    if kind in ("ecg", "pulse"):
        from cardiozoo.rate.analysis import track_rate

        with _optional("rate track", notes):
            groups["rate"] = track_rate(main, fs, kind=kind, seed=seed)["rate"].to_dataset()
    used = [str(c.name) for c in (main, second) if c is not None]
    result = analysis_result(
        "analyze", groups, float(main.attrs.get("fs") or fs or 0), kind=kind, seed=seed
    )
    notes += [f"{label.capitalize()}. {text}" for label, text in summary(result).warnings.items()]
    result.attrs |= {
        "channels": json.dumps(used),
        "warnings": json.dumps(notes),
        "start": start or 0.0,
    }
    return result


def choose_channels(
    recording: str | Path | xr.Dataset,
    fs: float | None,
    kind: str | None,
    channel: str | None,
    pulse: str | None,
    start: float | None,
    stop: float | None,
    notes: Notes,
) -> tuple[str, xr.DataArray, xr.DataArray | None]:
    """The main channel's kind, that channel, and an ECG's pulse channel. Only these are loaded."""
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
    if kind is None and channel is None:
        kind = next((k for k in KINDS if find_name(sensors, k)), None)
    name = pick_name(sensors, kind or "ecg", channel)
    kind = kind or names.kind_of(sensors[name] or name)
    others, second = {n: sensor for n, sensor in sensors.items() if n != name}, None
    if kind in ("ecg", None) and (pulse or "").lower() != "none":
        second = pick_name(others, "pulse", pulse) if pulse else find_name(others, "pulse")
    data: Any = opened.read([n for n in (name, second) if n], start, stop) if opened else recording
    if kind is None:
        kind = _guess_kind(data[name], fs)
        notes.append(f"'{name}' was taken to be {kind} from its looks. If it is not, pass --kind.")
    if second and kind == "ecg":
        with _optional("pulse channel", notes):
            as_signal(data[second], fs, f"channel {second}", 0)
            return kind, data[name], data[second]
    return kind, data[name], None


def _guess_kind(channel: xr.DataArray, fs: float | None) -> str:
    """An ECG has brief, sharp complexes. A pulse is smooth, and a bed's signal rings."""
    whole = as_signal(channel, fs, "signal", 10.0)
    first = int(np.isfinite(whole.values).argmax())
    signal = whole.part(first, first + round(120 * whole.fs))
    x = bridge_gaps(signal.values)
    slow, fast = bandpass(x, signal.fs, 0.7, 4.0), bandpass(x, signal.fs, 4.0, 30.0)
    if np.quantile(np.abs(fast), 0.95) < 0.4 * np.quantile(np.abs(slow), 0.95):
        return "pulse"
    is_sharp = signal.fs >= LOWEST_ECG_FS and signal.has_data and find_qrs(signal).clarity > 10
    return "ecg" if is_sharp else "bcg"


def _of_ecg(ecg: Any, pulse: Any, fs: float | None, model: Any, seed: int, notes: Notes) -> Groups:
    from cardiozoo.delineation.analysis import delineate_beats
    from cardiozoo.denoising.analysis import denoise
    from cardiozoo.denoising.transit import measure_pulses

    denoised = denoise(ecg, pulse, fs, model=model, seed=seed)
    groups = _groups(denoised)
    if pulse is not None:
        with _optional("transit time", notes):
            groups["beats"].update(measure_pulses(denoised).drop_vars(["r_peak", "r_peak_sd"]))
    with _optional("wave marks", notes):
        signal, times = as_signal(ecg, fs, "ECG", LOWEST_ECG_FS), groups["beats"]["time"].values
        groups["beats"].update(delineate_beats(signal, times, seed=seed)["beats"].to_dataset())
    return groups


def _groups(result: xr.DataTree) -> Groups:
    return {name: node.to_dataset() for name, node in result.children.items()}


@contextmanager
def _optional(part: str, notes: Notes) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        notes.append(f"No {part}: {error}")
