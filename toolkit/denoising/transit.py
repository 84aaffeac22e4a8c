"""`transit_time`: pulse measurements read from the joint model's estimate."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage

from cardiozoo.beats.pulses import Pulses
from cardiozoo.denoising.analysis import denoise
from cardiozoo.dsp import bandpass, refine_peaks
from cardiozoo.errors import InputError
from cardiozoo.polarity import upright_chance
from cardiozoo.results import table
from cardiozoo.signals import Signal
from cardiozoo.variants import Model

_TANGENT_BAND = 15.0  # Hz; ringing above this would tilt the tangent
_LEAST_SHARE = 0.03  # of the channel's variance; the mean beat of mere noise has less
_WEAKEST_PULSE = 0.15  # of the neighbouring pulses' height


def transit_time(
    ecg: Any, abp: Any, fs: float | None = None, *, model: Model | str | None = None, seed: int = 0
) -> xr.DataTree:
    """Per beat, the time from the R peak to the pulse's foot, and the pulse's top and bottom.

    `result["beats"]` has `r_peak`, `foot` and `ptt` in seconds and `sbp` and `dbp` in the units of
    `abp`, which may be a PPG; each has an `_sd`. A beat with no pulse has NaN. A signal that falls
    with each pulse, as raw light counts do, is read upside down: `attrs["upright_prob"]` tells.
    """
    if abp is None:
        raise InputError("Transit time needs a pressure or PPG channel.")
    result = denoise(ecg, abp, fs, model=model, seed=seed)
    result["beats"] = xr.DataTree(measure_pulses(result))
    result.attrs |= {"analysis": "transit_time"} | result["beats"].attrs
    return result


def measure_pulses(denoised: xr.DataTree) -> xr.Dataset:
    fs, clean = denoised.attrs["fs"], denoised["smoothed"].dataset
    beats = denoised["beats"].dataset["time"].values
    r_peak, r_sd = _r_peaks(clean["ecg"].values, clean["ecg_sd"].values, beats, fs)
    units = clean["abp"].attrs.get("units", "")
    seen = denoised["observed_data"].dataset["abp"].values
    chance = upright_chance(Signal(seen, fs, units))
    sign, sd = 1 if chance >= 0.5 else -1, clean["abp_sd"].values
    pressure = sign * bandpass(clean["abp"].values, fs, None, _TANGENT_BAND, 4)
    slope = np.gradient(pressure)
    expected = beats + Pulses(Signal(pressure, fs)).delay(beats)
    # Each beat looks only at times nearer to its own expected pulse than to a neighbour's.
    half = np.minimum(np.diff(beats, prepend=-np.inf, append=np.inf) / 2, 0.15)
    steepest = _top_between(slope, (expected - half[:-1]) * fs, (expected + half[1:]) * fs)
    bottom = _top_between(-pressure, steepest - 0.2 * fs, steepest)
    top = _top_between(pressure, steepest, steepest + 0.25 * fs)

    height, rise = pressure[top] - pressure[bottom], np.maximum(slope[steepest], 1e-100)
    inner = np.clip(steepest, 1, len(slope) - 2)
    is_upstroke = slope[steepest] >= np.maximum(slope[inner - 1], slope[inner + 1])
    missing = np.cumsum(np.isnan(seen))
    found = (
        is_upstroke
        & (slope[steepest] > 0)
        & (height > _WEAKEST_PULSE * ndimage.percentile_filter(height, 75, 31, mode="mirror"))
        & (height > 3 * np.hypot(sd[top], sd[bottom]))
        & (missing[top] - missing[bottom] <= 0.02 * fs)
        & (bottom > 0)
        & (top < len(pressure) - 1)
    )
    if not found.any() or pressure[np.isfinite(seen)].var() < _LEAST_SHARE * np.nanvar(seen):
        raise InputError("No beat is followed by a pulse. Check the pressure or PPG channel.")
    # The foot is where the steepest tangent meets the level of the preceding minimum.
    lever = (pressure[steepest] - pressure[bottom]) / rise
    foot = (steepest - lever) / fs
    # The tangent's tilt is as uncertain as a line through two points half a pulse apart.
    tilt_sd = np.sqrt(8) * sd[steepest] / np.maximum(height, 1e-100)
    foot_sd = np.hypot(np.hypot(sd[steepest], sd[bottom]) / rise, lever * tilt_sd) / fs
    measured = {
        "foot": (foot, foot_sd, "s"),
        "ptt": (foot - r_peak, np.hypot(foot_sd, r_sd), "s"),
        "sbp": (sign * pressure[top], sd[top], units),
        "dbp": (sign * pressure[bottom], sd[bottom], units),
    }
    columns = {"r_peak": (r_peak, "s"), "r_peak_sd": (r_sd, "s")}
    for name, (value, spread, unit) in measured.items():
        columns[name] = np.where(found, value, np.nan), unit
        columns[f"{name}_sd"] = np.where(found, spread, np.nan), unit
    return table(columns).assign_attrs(upright_prob=chance)


def _r_peaks(
    ecg: np.ndarray, sd: np.ndarray, beats: np.ndarray, fs: float
) -> tuple[np.ndarray, np.ndarray]:
    """The estimate's extremum at each beat, and the timing error that its band implies."""
    size, slope, places = np.abs(ecg), np.abs(np.gradient(ecg)), np.round(beats * fs)
    peaks = _top_between(size, places - 0.012 * fs, places + 0.012 * fs)
    flank = _top_between(slope, places - 0.06 * fs, places + 0.06 * fs)
    return refine_peaks(size, peaks) / fs, sd[flank] / np.maximum(slope[flank], 1e-300) / fs


def _top_between(x: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    first, last = (np.clip(np.round(edge), 0, len(x) - 1).astype(int) for edge in (starts, stops))
    index = np.minimum(first[:, None] + np.arange((last - first).max() + 1), last[:, None])
    return index[np.arange(len(index)), x[index].argmax(1)]
