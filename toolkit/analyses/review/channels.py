"""The signals that a result of `analyze` holds, as one list."""

import json
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from cardiozoo.analyses.common.signals import Signal
from cardiozoo.io.names import is_ppg

OTHERS = "other_channels"


class Channel(NamedTuple):
    name: str
    kind: str
    units: str
    values: np.ndarray
    clean: np.ndarray | None = None  # the posterior mean and sd, if it was denoised
    sd: np.ndarray | None = None


def as_others(signals: Mapping[str, Signal], time: xr.DataArray) -> xr.Dataset:
    """A variable for each, so that none is copied. Numbered, as netCDF forbids some names."""
    variables = {
        f"channel_{number}": ("time", own.values, {"long_name": name, "units": own.units})
        for number, (name, own) in enumerate(signals.items(), 2)
    }
    return xr.Dataset(variables, time.coords)


def channels_of(result: xr.DataTree) -> list[Channel]:
    """The main channel, any pulse beside it, and then the other channels of its kind."""
    seen, kind = result["observed_data"].dataset, result.attrs["kind"]
    clean = result["smoothed"].dataset if "smoothed" in result.children else {}
    channels = [
        Channel(
            name,
            "pulse" if key == "abp" else kind,
            seen[key].attrs.get("units", ""),
            seen[key].values,
            *(clean[own].values for own in (key, f"{key}_sd") if own in clean),
        )
        for key, name in zip(map(str, seen), json.loads(result.attrs["channels"]), strict=True)
    ]
    others = result[OTHERS].dataset.values() if OTHERS in result.children else ()
    return channels + [
        Channel(own.attrs["long_name"], kind, own.attrs["units"], own.values) for own in others
    ]


def is_pressure(channel: Channel) -> bool:
    """A PPG's top and bottom are no blood pressures."""
    return channel.kind == "pulse" and not is_ppg(channel.name)


def has_pressure(result: xr.DataTree) -> bool:
    return any(map(is_pressure, channels_of(result)))


def seconds_of(result: xr.DataTree) -> float:
    return result["observed_data"].sizes["time"] / result.attrs["fs"]


def pace_of(result: xr.DataTree) -> int:
    """How many times as quick as an adult's the waves are, roughly."""
    return max(1, int(result.attrs.get("time_scale", 1.0) + 0.25))
