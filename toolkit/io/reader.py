"""`read`: a file as an `xarray.Dataset`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import wfdb
import xarray as xr

from cardiozoo.errors import InputError


def read(
    path: str | Path,
    fs: float | None = None,
    channels: Sequence[str] | None = None,
    start: float | None = None,
    stop: float | None = None,
) -> xr.Dataset:
    """A WFDB record, with a variable per channel over `time`. `start` and `stop` are seconds."""
    name = str(path).removesuffix(".hea")
    if not Path(f"{name}.hea").is_file():
        raise InputError(f"There is no WFDB header at {name}.hea.")
    fs = float(fs or wfdb.rdheader(name).fs)
    record = wfdb.rdrecord(
        name,
        sampfrom=round((start or 0) * fs),
        sampto=stop and round(stop * fs),
        channel_names=channels and list(channels),
    )
    variables = {
        channel: ("time", values, {"units": units, "fs": fs})
        for channel, values, units in zip(
            record.sig_name, record.p_signal.T, record.units, strict=True
        )
    }
    return xr.Dataset(variables, {"time": np.arange(record.sig_len) / fs}, {"fs": fs})
