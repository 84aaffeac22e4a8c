"""Chooses and loads the channels of a recording that an analysis will use."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from cardiozoo.analyses.beats.analysis import KINDS
from cardiozoo.analyses.beats.infer.ecg import LOWEST_ECG_FS
from cardiozoo.analyses.common.dsp import bandpass, bridge_gaps
from cardiozoo.analyses.common.signals import as_signal
from cardiozoo.errors import InputError
from cardiozoo.io import names
from cardiozoo.io.channels import (
    Sensors,
    find_name,
    match_name,
    names_of_kind,
    pick_name,
    sensors_of,
)
from cardiozoo.io.reader import open_recording

Notes = list[str]
_IN_WORDS = {"ecg": "an ECG", "pulse": "a pulse", "bcg": "a bed sensor", "scg": "a chest sensor"}


class Chosen(NamedTuple):
    kind: str
    main: xr.DataArray
    pulse: xr.DataArray | None  # beside an ECG
    source: xr.DataArray | xr.Dataset  # of the beats: the main channel, or all the leads
    unused: list[str]  # other signals of the heart


def choose_channels(
    recording: str | Path | xr.Dataset,
    fs: float | None,
    kind: str | None,
    channel: str | Sequence[str] | None,
    pulse: str | None,
    start: float | None,
    stop: float | None,
    notes: Notes,
    *,
    all_leads: bool = True,
    needs_pulse: bool = False,
) -> Chosen:
    """Only the channels that will be used are loaded: those named, or else the best of its kind
    with `all_leads` like it. An unusable pulse is left out with a note, unless it is needed."""
    if kind not in (None, *KINDS):
        raise InputError(f"kind is one of {', '.join(KINDS)}, not {kind!r}.")
    sensors: Sensors
    if isinstance(recording, xr.Dataset):
        if start is not None or stop is not None:
            raise InputError("start and stop apply to a file. Pass them to read instead.")
        opened = None
        sensors = sensors_of(recording)
    else:
        sensors = (opened := open_recording(recording, fs)).sensors
        notes += opened.source.notes
        fs = None  # the reader has checked it, and may have raised the channels to another rate
    named = [
        _named(sensors, n, notes)
        for n in ([channel] if isinstance(channel, str) else channel or ())
    ]
    if kind is None and not named:
        kind = next((k for k in KINDS if find_name(sensors, k)), None)
    name = named[0] if named else pick_name(sensors, kind or "ecg", None)
    kind = kind or names.kind_of(sensors[name] or name)
    leads = list(dict.fromkeys(named))
    leads = leads or (names_of_kind(sensors, kind) if kind and all_leads else [name])
    kind = kind or ("ecg" if len(leads) > 1 else None)
    for lead in leads if len(leads) > 1 else ():
        if (own := names.kind_of(sensors[lead] or lead)) not in (None, kind):
            mend = f" Pass it as --pulse {lead}." if (own, kind) == ("pulse", "ecg") else ""
            raise InputError(f"{lead} is named as {own}, not as {kind}.{mend}")
    others = {n: sensor for n, sensor in sensors.items() if n not in leads}
    second = _pulse_name(sensors, others, pulse, needs_pulse) if kind in ("ecg", None) else None
    wanted_names = [n for n in dict.fromkeys((name, *leads, second)) if n]
    data: Any = opened.read(wanted_names, start, stop) if opened else recording
    source = _as_one_kind(data, leads, kind) if len(leads) > 1 else data[name]
    if kind is None:
        kind = _guess_kind(data[name], fs)
        notes.append(
            f"'{name}' was taken to be {_IN_WORDS[kind]} from its looks. If it is not, pass --kind."
        )
    if not all_leads and len(leads) == 1:
        _require_signal(data, name, fs, "--channel", _of_kind(others, kind))
    beside = None
    if second and kind == "ecg":
        with nullcontext() if needs_pulse else optional("pulse channel", notes):
            _require_signal(data, second, fs, "--pulse", _of_kind(others, "pulse"))
            beside = data[second]
    for own, role in ((name, kind), (second, "pulse")) if kind == "ecg" else ():
        if own and (shown := names.kind_of(sensors[own] or own)) not in (None, role):
            notes.append(f"'{own}' is read as {_IN_WORDS[role]}, but named as {_IN_WORDS[shown]}.")
    told = second if kind == "ecg" else None
    unused = [n for n, sensor in others.items() if n != told and names.kind_of(sensor or n)]
    return Chosen(kind, data[name], beside, source, unused)


def _named(sensors: Sensors, name: str, notes: Notes) -> str:
    found = match_name(sensors, name)
    if name not in sensors and name.partition(",")[2].strip() in sensors:  # as in "II,V"
        notes.append(f"'{name}' is read as {found} with its units. Repeat --channel for several.")
    return found


def _of_kind(sensors: Sensors, kind: str) -> list[str]:
    return [name for name, sensor in sensors.items() if names.kind_of(sensor or name) == kind]


def _require_signal(data: Any, name: str, fs: float | None, option: str, alike: list[str]) -> None:
    try:
        as_signal(data[name], fs, f"channel {name}", 0)
    except InputError as error:
        if spare := [own for own in alike if own != name]:
            raise InputError(f"{error} Or try {option} {spare[0]}.") from None
        raise


def _pulse_name(sensors: Sensors, free: Sensors, wanted: str | None, is_needed: bool) -> str | None:
    if not is_needed and (not wanted or wanted.lower() == "none"):
        return None if wanted else find_name(free, "pulse")
    if not free:
        raise InputError(f"A pressure or PPG is needed, and there is only {', '.join(sensors)}.")
    if (name := pick_name(sensors, "pulse", wanted)) not in free:
        raise InputError(f"The pulse needs a channel of its own, and {name} is taken.")
    return name


def _as_one_kind(data: Any, chosen: list[str], kind: str | None) -> xr.Dataset:
    """So that each counts as of that kind, in this order, whatever its name."""
    sensor = "PPG" if kind == "pulse" else str(kind).upper()
    return xr.Dataset(
        {name: data[name].assign_attrs(sensor=sensor) for name in chosen}, attrs=data.attrs
    )


def _guess_kind(channel: xr.DataArray, fs: float | None) -> str:
    """Even a wide or noisy ECG has sharp edges. A pulse is smooth, and a bed's signal rings."""
    whole = as_signal(channel, fs, "signal", 10.0)
    first = int(np.isfinite(whole.values).argmax())
    signal = whole.part(first, first + round(120 * whole.fs))
    x = bridge_gaps(signal.values)
    width = round(2 * signal.fs)

    def windows(low: float, high: float) -> np.ndarray:
        return bandpass(x, signal.fs, low, high)[: len(x) // width * width].reshape(-1, width)

    def height(band: np.ndarray) -> float:
        """The usual peak, which a burst of noise does not move."""
        return float(np.median(np.abs(band).max(axis=1)))

    slow, fast = height(windows(0.7, 4.0)), height(band := windows(4.0, 30.0))
    if signal.fs >= LOWEST_ECG_FS and fast > 0.5 * slow:
        edges, body = height(windows(12.0, 30.0)), height(windows(3.0, 10.0))
        is_peaked = np.mean(np.mean(band**4, axis=1) > 6 * np.mean(band**2, axis=1) ** 2) > 0.5
        if edges > max(0.18 * slow, (0.18 if is_peaked else 0.28) * body):
            return "ecg"
    return "pulse" if fast < 0.75 * slow else "bcg"


def choose_motion(
    recording: str | Path | xr.Dataset,
    fs: float | None,
    wanted: Sequence[str] | None,
    start: float | None,
    stop: float | None,
    taken: Collection[Any],
) -> xr.Dataset | None:
    """The acceleration channels that are `wanted`, or else those that their names show."""
    if [name.lower() for name in wanted or ()] == ["none"]:
        return None
    loaded: Any = recording if isinstance(recording, xr.Dataset) else None
    opened: Any = None if isinstance(recording, xr.Dataset) else open_recording(recording, fs)
    sensors = opened.sensors if opened else sensors_of(loaded)
    found = [
        n for n, sensor in sensors.items() if names.is_acceleration(sensor or n) and n not in taken
    ]
    if not (axes := list(dict.fromkeys(match_name(sensors, n) for n in wanted or ())) or found):
        return None
    return opened.read(axes, start, stop) if opened else loaded[axes]


@contextmanager
def optional(part: str, notes: Notes) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        notes.append(f"No {part}: {error}")
