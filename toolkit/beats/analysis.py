"""`find_beats`."""

from typing import Any

import numpy as np
import xarray as xr

from cardiozoo.beats.qrs import find_qrs
from cardiozoo.results import analysis_result, table
from cardiozoo.signals import Signal, as_signal

LOWEST_ECG_FS = 50.0


def ecg_beat_times(ecg: Signal) -> np.ndarray:
    """R peaks in seconds; an `InputError` if there are too few."""
    return find_qrs(ecg)


def find_beats(
    x: Any, fs: float | None = None, kind: str = "ecg", *, pulse: Any = None
) -> xr.DataTree:
    ecg = as_signal(x, fs, "ECG", LOWEST_ECG_FS)
    times = ecg_beat_times(ecg)
    beats = table({"time": (times, "s"), "interval": (np.diff(times, prepend=np.nan), "s")})
    return analysis_result("find_beats", {"beats": beats}, ecg.fs, kind=kind)
