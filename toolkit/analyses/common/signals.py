"""Checks what an analysis is given, and turns it into a `Signal`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from cardiozoo.analyses.common.memory import CROWDING_SAMPLES
from cardiozoo.errors import InputError

HIGHEST_FS = 50_000.0
SHORTEST_SECONDS = 2.0
_MOST_LEADS = 64
_STUCK_SECONDS = 2.0  # no living signal repeats one value for this long


@dataclass(frozen=True)
class Signal:
    """One channel. NaN marks what is missing, infinite or stuck at one value."""

    values: np.ndarray
    fs: float
    units: str = ""

    @property
    def seconds(self) -> float:
        return len(self.values) / self.fs

    @property
    def times(self) -> np.ndarray:
        times = np.arange(len(self.values), dtype=float)
        return np.divide(times, self.fs, out=times)

    @property
    def has_data(self) -> bool:
        """Whether there is enough to analyse."""
        known = self.values[np.isfinite(self.values)]
        return len(known) >= SHORTEST_SECONDS * self.fs / 2 and bool(np.ptp(known) > 0)

    def part(self, start: int, stop: int) -> "Signal":
        return replace(self, values=self.values[start:stop].astype(float, copy=False))

    def compact(self) -> "Signal":
        """In single precision if it is long. Its parts are in double precision again."""
        is_long = len(self.values) > CROWDING_SAMPLES
        return replace(self, values=self.values.astype(np.float32)) if is_long else self


def as_signal(x: Any, fs: float | None, role: str, lowest_fs: float) -> Signal:
    """`x` is an array, a list, a Series or a channel from `read`; `role` names it in messages."""
    attrs = getattr(x, "attrs", {})
    fs = _sampling_rate(fs, attrs.get("fs"), role, lowest_fs)
    values = _as_vector(x, role)
    if not len(values):
        raise InputError(f"The {role} is empty.")
    if len(values) < SHORTEST_SECONDS * fs:
        raise InputError(
            f"The {role} is too short: {len(values)} samples at {fs:g} Hz are "
            f"{len(values) / fs:.2g} s, and at least {SHORTEST_SECONDS:g} s are needed."
        )
    if not np.isfinite(values).any():
        raise InputError(f"The {role} has no finite sample: it is all NaN or infinite.")
    if (unusable := np.isinf(values) | _stuck(values, round(_STUCK_SECONDS * fs))).any():
        values = np.where(unusable, np.nan, values)
    if np.isnan(values).all() or np.nanmin(values) == np.nanmax(values):
        raise InputError(f"The {role} is flat. Check the channel and the sensor's contact.")
    return Signal(values, fs, str(attrs.get("units", "")))


def as_leads(x: Any, fs: float | None, lowest_fs: float) -> dict[str, Signal]:
    return as_channels(x, fs, lowest_fs, "ecg", "ECG")


def lead_names(x: Any) -> list[str]:
    """Of all the leads that were given, those that hold nothing included."""
    return list(_columns(x, "ecg", "ECG", "lead"))


def as_channels(
    x: Any, fs: float | None, lowest_fs: float, kind: str | None, role: str
) -> dict[str, Signal]:
    """The columns of an array, or a table's or a recording's of this `kind`, by name. Those that
    hold nothing are left out."""
    word = "lead" if kind == "ecg" else "channel"
    if len(columns := _columns(x, kind, role, word)) == 1:
        return {name: as_signal(own, fs, role, lowest_fs) for name, own in columns.items()}
    channels, errors = {}, []
    for name, own in columns.items():
        rate = getattr(own, "attrs", {}).get("fs", getattr(x, "attrs", {}).get("fs"))
        rate = _sampling_rate(fs, rate, role, lowest_fs)
        _as_vector(own, f"{role}'s {word} {name}")
        try:
            channels[name] = as_signal(own, rate, f"{role}'s {word} {name}", lowest_fs)
        except InputError as error:
            errors.append(error)
    if not channels:
        raise InputError(f"No {word} is usable. {errors[0]}")
    return channels


def as_columns(x: Any, fs: float, role: str, word: str) -> list[Signal]:
    """Inputs beside a signal sampled at `fs`. Unlike a signal, one may be flat."""
    columns = dict(x.data_vars) if hasattr(x, "data_vars") else None
    if columns is None and hasattr(x, "columns"):
        columns = dict(x.items())
    found = []
    for own in (columns or _columns(x, None, role, word)).values():
        values, rate = _as_vector(own, role), getattr(own, "attrs", {}).get("fs", fs)
        found.append(Signal(np.where(np.isinf(values), np.nan, values), float(rate)))
    return found


def checked_draws(num_draws: Any) -> int:
    if not isinstance(num_draws, int | np.integer) or num_draws < 0:
        raise InputError(f"num_draws is a whole number from 0, not {num_draws!r}.")
    return int(num_draws)


def _columns(x: Any, kind: str | None, role: str, word: str) -> dict[str, Any]:
    if hasattr(x, "data_vars"):
        from cardiozoo.io.channels import names_of_kind, sensors_of

        return {name: x[name] for name in names_of_kind(sensors_of(x), kind)}
    if hasattr(x, "columns") and x.shape[1] > 1:
        from cardiozoo.io.channels import names_of_kind
        from cardiozoo.io.names import is_familiar

        named = {str(name): own for name, own in x.items()}
        is_labelled = any(map(is_familiar, named))
        chosen = names_of_kind(dict.fromkeys(named, ""), kind) if is_labelled else named
        return {name: named[name] for name in chosen}
    try:
        shape = np.shape(x)
    except ValueError:
        raise InputError(f"The {role}'s {_plural(word)} differ in length.") from None
    if len(shape) != 2 or min(shape) < 2:
        return {str(getattr(x, "name", None) or 0): x}
    if shape[1] > _MOST_LEADS:
        raise InputError(
            f"The {role} has shape {shape}, but its axes must be (time, {word}), with at most "
            f"{_MOST_LEADS} {_plural(word)}. Transpose it."
        )
    x = x if hasattr(x, "shape") else np.asarray(x)
    return {str(k): x[:, k] for k in range(shape[1])}


def _plural(word: str) -> str:
    return "axes" if word == "axis" else f"{word}s"


def as_companion(x: Any, fs: float | None, role: str, first: Signal) -> Signal:
    """A second channel, which must be sampled like `first`."""
    own_fs = getattr(x, "attrs", {}).get("fs")
    signal = as_signal(x, fs or own_fs or first.fs, role, 0.0)
    if not np.isclose(signal.fs, first.fs) or len(signal.values) != len(first.values):
        raise InputError(
            f"The channels differ in length or rate: {len(first.values)} samples at {first.fs:g} "
            f"Hz, but the {role} has {len(signal.values)} at {signal.fs:g} Hz."
        )
    return signal


def _sampling_rate(given: Any, own: Any, role: str, lowest: float) -> float:
    if given is None and own is None:
        raise InputError(f"The {role} has no sampling rate. Pass fs=, in Hz.")
    try:
        fs = float(own if given is None else given)
    except (TypeError, ValueError):
        raise InputError(f"The sampling rate must be a number of Hz, not {given!r}.") from None
    if own is not None and not np.isclose(fs, own, rtol=1e-3):
        raise InputError(f"fs={fs:g} contradicts the {role}'s own sampling rate, {own:g} Hz.")
    if not (lowest <= fs <= HIGHEST_FS and fs > 0):
        raise InputError(
            f"A sampling rate of {fs:g} Hz is implausible for the {role}: it must be from "
            f"{lowest:g} to {HIGHEST_FS:g} Hz."
        )
    return fs


def _as_vector(x: Any, role: str) -> np.ndarray:
    if hasattr(x, "data_vars"):
        raise InputError(f"Pass one channel as the {role}, not the recording: {list(x.data_vars)}.")
    try:
        if np.iscomplexobj(x):
            raise TypeError
        values = np.ma.filled(x.astype(float), np.nan) if np.ma.isMA(x) else np.asarray(x, float)
    except (TypeError, ValueError):
        raise InputError(f"The {role} must hold real numbers only.") from None
    if values.ndim == 0 or (values.size and values.size != max(values.shape)):
        raise InputError(f"The {role} must be one channel, but has shape {values.shape}.")
    return values.ravel()


def _stuck(values: np.ndarray, samples: int) -> np.ndarray:
    repeats = np.append(False, values[1:] == values[:-1]).view(np.uint8)
    core = ndimage.minimum_filter1d(repeats, samples | 1, mode="constant")
    return ndimage.maximum_filter1d(core, (samples | 1) + 2, mode="constant").view(bool)
