"""`read`: a file as an `xarray.Dataset`."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cardiozoo.errors import InputError
from cardiozoo.io import foreign, formats, limits, names
from cardiozoo.io.channels import Sensors, match_name
from cardiozoo.io.clock import agree
from cardiozoo.io.source import Channel, Source, Span, interpolate, own_span


def read(
    path: str | Path,
    fs: float | None = None,
    channels: Sequence[str] | None = None,
    start: float | None = None,
    stop: float | None = None,
) -> xr.Dataset:
    """Read a recording from a file.

    Args:
        path: A WFDB, EDF, BDF, DICOM, HL7 aECG, text, BIDS, xlsx, Parquet, MAT, NPY, NPZ,
            OpenSignals or BIOPAC file, or a name such as "physionet:mitdb/100".
        fs: The sampling rate in Hz, for a file that gives none.
        channels: The names of those to load, in any letter case; by default all.
        start, stop: The seconds to read. `time` counts from `start`.

    Returns:
        A Dataset with a variable per channel over `time`, and NaN where samples are missing. Slower
        channels are interpolated to the rate of the fastest one read. If anything was left out or
        assumed, `attrs["notes"]` says so.

    Example:
        >>> np.savez("ramp.npz", ECG=np.arange(1000.0), fs=100)
        >>> cz.read("ramp.npz", start=2, stop=3)["ECG"].values[[0, -1]]
        array([200., 299.])
    """
    return open_recording(path, fs).read(channels, start, stop)


@dataclass(frozen=True)
class Recording:
    """An opened file, whose samples are not yet loaded."""

    path: str
    source: Source

    @property
    def sensors(self) -> Sensors:
        return {channel.name: channel.sensor for channel in self.source.channels}

    def read(
        self, channels: Sequence[str] | None, start: float | None, stop: float | None
    ) -> xr.Dataset:
        with _naming(self.path):
            chosen = self._choose(channels)
            fastest = max(chosen.values(), key=lambda channel: channel.fs)
            fs = fastest.fs
            _require_same_duration(list(chosen.values()))
            first, last = _span(start, stop, fastest)
            limits.check_size(last - first, len(chosen))
            spans = {index: own_span((first, last), fs, c) for index, c in chosen.items()}
            variables = {}
            for index, values in zip(spans, self.source.load(spans), strict=True):
                channel = chosen[index]
                attrs = {"fs": fs, "units": channel.units}
                if channel.fs != fs:
                    values = interpolate(values, spans[index][0], channel.fs / fs, (first, last))
                    attrs["recorded_fs"] = channel.fs
                if channel.sensor:
                    attrs["sensor"] = channel.sensor
                variables[channel.name] = ("time", values, attrs)
            time = np.arange(last - first, dtype=float)
            time /= fs
            coords = {"time": ("time", pd.Index(time, copy=False), {"units": "s"})}
            return xr.Dataset(variables, coords, {"fs": fs, "start": first / fs} | self._remarks())

    def _remarks(self) -> dict[str, Any]:
        remarks = {"notes": " ".join(self.source.notes), "start_time": self.source.start_time}
        return {key: value for key, value in remarks.items() if value not in ("", None)}

    def _choose(self, wanted: Sequence[str] | None) -> dict[int, Channel]:
        known = list(self.sensors)
        wanted = known if wanted is None else [wanted] if isinstance(wanted, str) else list(wanted)
        if not wanted:
            raise InputError(f"Name at least one channel: {', '.join(known)}.")
        indices = [known.index(match_name(known, str(name))) for name in wanted]
        chosen = {index: self.source.channels[index] for index in indices}
        for channel in chosen.values():
            if channel.fault:
                others = " Or read only the other channels." * (len(known) > 1)
                raise InputError(f"Channel {channel.name}: {channel.fault}{others}")
        return chosen


def open_recording(path: str | Path, fs: float | None = None) -> Recording:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Pass the recording's path, not a {type(path).__name__}.")
    if fs is not None:
        limits.check_rate(fs := _number(fs, "The sampling rate"))
    with _naming(str(path)):
        source = formats.open_source(os.fspath(path), fs)
        limits.check_channels(len(source.channels))
        if not any(channel.length for channel in source.channels):
            raise InputError("It is empty: it holds no samples.")
        rates = [channel.fs for channel in source.channels]
        for rate in rates:
            limits.check_rate(rate)
        if fs is not None and not any(agree(fs, rate) for rate in rates):
            raise InputError(f"--fs {fs:g} contradicts its own sampling rate, {max(rates):g} Hz.")
    labels = names.distinct(channel.name for channel in source.channels)
    channels = [
        replace(channel, name=label, units=names.printable(channel.units))
        for channel, label in zip(source.channels, labels, strict=True)
    ]
    notes = tuple(dict.fromkeys(map(names.printable, source.notes)))
    return Recording(str(path), replace(source, channels=channels, notes=notes))


@contextmanager
def _naming(path: str) -> Iterator[None]:
    """Put the file's name in messages. Each format's library fails in its own ways."""
    try:
        with np.errstate(all="ignore"):
            yield
    except InputError as error:
        raise InputError(f"{path}: {names.printable(str(error))}") from None
    except MemoryError:
        raise InputError(f"{path}: It does not fit in memory. Use --start and --stop.") from None
    except Exception as error:
        if isinstance(error, OSError) and error.errno:
            raise InputError(f"{path}: {os.strerror(error.errno)}.") from error
        raise InputError(f"{path}: {foreign.UNREADABLE}") from error


def _number(value: Any, role: str) -> float:
    try:
        if not math.isnan(value):
            return float(value)
    except TypeError:
        pass
    raise InputError(f"{role} must be a number, not {value!r}.")


def _span(start: float | None, stop: float | None, channel: Channel) -> Span:
    seconds = channel.length / channel.fs
    start = 0.0 if start is None else _number(start, "--start")
    stop = seconds if stop is None else _number(stop, "--stop")
    first, last = (round(min(max(time, 0), seconds) * channel.fs) for time in (start, stop))
    if start < 0:
        raise InputError(f"--start is {start:g}, but the recording runs from 0 to {seconds:g} s.")
    if first >= last:
        raise InputError(
            f"There is nothing from --start {start:g} to --stop {stop:g}: the recording runs from "
            f"0 to {seconds:g} s."
        )
    return first, last


def _require_same_duration(channels: list[Channel]) -> None:
    seconds = [channel.length / channel.fs for channel in channels]
    rates = {channel.fs for channel in channels}
    if max(seconds) - min(seconds) > (1.5 if len(rates) > 1 else 0.5) / min(rates):
        lengths = ", ".join(f"{channel.name} has {channel.length}" for channel in channels)
        raise InputError(f"The channels differ in length: {lengths} samples. Read one at a time.")
