"""`denoise`."""

from typing import Any

import xarray as xr

from cardiozoo.beats.analysis import LOWEST_ECG_FS, ecg_beat_times
from cardiozoo.denoising.kernel_fit import beat_phase, fit_kernel_wave
from cardiozoo.inference import KalmanSmoother
from cardiozoo.models import joint_ecg_abp, kernel_ecg
from cardiozoo.results import analysis_result, series, table
from cardiozoo.signals import as_companion, as_signal
from cardiozoo.variants import Model, arguments_for, model_name, resolve_model


def denoise(
    ecg: Any,
    abp: Any = None,
    fs: float | None = None,
    *,
    model: Model | str | None = None,
    seed: int = 0,
) -> xr.DataTree:
    """Estimate the clean ECG, and the clean pressure if one is given."""
    first = as_signal(ecg, fs, "ECG", LOWEST_ECG_FS)
    channels = {"ecg": first} | (
        {} if abp is None else {"abp": as_companion(abp, fs, "pressure", first)}
    )
    default: Model = kernel_ecg if abp is None else joint_ecg_abp
    model, beats = resolve_model(model, default), ecg_beat_times(first)
    phase, omega = beat_phase(first.times, beats)
    offered: dict[str, Any] = {
        "phase": lambda: phase,
        "omega": lambda: omega,
        "fs": lambda: first.fs,
    }
    for name, channel in channels.items():
        offered[name] = lambda c=channel: c.values
        offered[f"{name}_wave"] = lambda c=channel: fit_kernel_wave(c, phase, omega)
    fit = KalmanSmoother(model).run(seed, **arguments_for(model, offered, default))["smoothed"]
    clean = {n + s: (fit[n + s].values, c.units) for n, c in channels.items() for s in ("", "_sd")}
    groups = {
        "smoothed": series(first.times, clean),
        "observed_data": series(first.times, {n: (c.values, c.units) for n, c in channels.items()}),
        "beats": table({"time": (beats, "s")}),
    }
    return analysis_result("denoise", groups, first.fs, model=model_name(model), seed=seed)
