"""The bundled recording."""

from importlib.resources import files

import numpy as np
import xarray as xr

from cardiozoo.results import series

_FS, _COUNTS_PER_MV = 360.0, 200


def example_recording() -> xr.Dataset:
    """Five minutes of MIT-BIH Arrhythmia Database record 208, rich in ventricular beats.

    By Moody & Mark, from PhysioNet, under the Open Data Commons Attribution licence.

    Returns:
        A recording as from `read`, with the lead `MLII` in mV.

    Example:
        >>> recording = cz.example_recording()
        >>> recording.sizes["time"] / recording.attrs["fs"]
        300.0
    """
    with (files("cardiozoo") / "data" / "mitdb208.npz").open("rb") as file:
        ecg = np.load(file)["counts"] / _COUNTS_PER_MV
    recording = series(np.arange(len(ecg)) / _FS, {"MLII": (ecg, "mV")})
    recording["MLII"].attrs["fs"] = recording.attrs["fs"] = _FS
    return recording
