"""Recognises channels by their usual names."""

import xarray as xr

from cardiozoo.errors import InputError

_NAMES = {
    "ecg": ["ii", "mlii", "ecg", "ekg", "i", "iii", "v", "v5", "v2", "v1"],
    "pulse": ["abp", "art", "pleth", "ppg"],
}


def find_channel(recording: xr.Dataset, kind: str) -> xr.DataArray | None:
    """The best channel whose name says that it is of this kind, if there is one."""
    by_name = {str(name).lower(): name for name in recording.data_vars}
    return next((recording[by_name[n]] for n in _NAMES.get(kind, []) if n in by_name), None)


def pick_channel(recording: xr.Dataset, kind: str, name: str | None = None) -> xr.DataArray:
    """The named channel, or else the one of this kind: "ecg", "pulse", "bcg" or "scg"."""
    names = [str(channel) for channel in recording.data_vars]
    if name is not None:
        if name not in names:
            raise InputError(f"There is no channel '{name}'. The channels: {', '.join(names)}.")
        return recording[name]
    if (found := find_channel(recording, kind)) is not None:
        return found
    if len(names) == 1:
        return recording[names[0]]
    raise InputError(f"Which channel is the {kind}? Name it with --channel: {', '.join(names)}.")
