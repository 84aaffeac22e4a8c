"""`transit_time`."""

import warnings
from typing import Any

import xarray as xr

from cardiozoo.analyses.common.signals import checked_draws
from cardiozoo.analyses.common.spans import listed, runs
from cardiozoo.analyses.common.variants import (
    Model,
    model_name,
    resolve_model,
    takes,
)
from cardiozoo.analyses.denoising.analysis import denoise
from cardiozoo.analyses.transit.infer.measuring import measure_pulses
from cardiozoo.analyses.transit.summarize.jumps import LARGEST_JUMP, is_jumpy
from cardiozoo.errors import InputError
from cardiozoo.models.pulse_transit import pulse_transit


def transit_time(
    ecg: Any,
    abp: Any,
    fs: float | None = None,
    *,
    model: Model | str | None = None,
    seed: int = 0,
    num_draws: int = 0,
) -> xr.DataTree:
    """Per beat, the time from the R peak to the pulse's foot, and the pulse's top and bottom.

    Args:
        ecg: One lead.
        abp: A pressure or a PPG. One that falls with each pulse, as raw light counts do, is read
            upside down; `attrs["upright_prob"]` tells.
        fs: The sampling rate in Hz, if the signals do not carry it.
        model: A variant of `pulse_transit` if it takes `pulses`; any other goes to `denoise`.
        seed: Fixes every random draw.
        num_draws: Adds a `posterior` of the beats' measurements.

    Returns:
        A DataTree whose `beats` has `r_peak`, `foot` and `ptt` in seconds and `sbp` and `dbp` in
        the units of `abp`, each with an `_sd`. A beat whose `pulse_prob` is under one half has NaN.
        The other groups are those of `denoise`.

    Example:
        >>> ecg = cz.example_recording()["MLII"].sel(time=slice(0, 20))
        >>> feet = cz.find_beats(ecg)["beats"]["time"].values + 0.2
        >>> age = (ecg["time"].values[:, None] - feet).clip(0)
        >>> abp = 80 + 60 * (np.exp(-age / 0.3) - np.exp(-age / 0.05)).sum(1)
        >>> ptt = cz.transit_time(ecg, abp, 360)["beats"]["ptt"]
        >>> assert abs(ptt.median() - 0.2) < 0.02
    """
    if abp is None:
        raise InputError("Transit time needs a pressure or PPG channel.")
    draws, chosen = checked_draws(num_draws), resolve_model(model, pulse_transit)
    denoiser, chosen = (None, chosen) if takes(chosen, "pulses") else (chosen, pulse_transit)
    result = denoise(ecg, abp, fs, model=denoiser, seed=seed)
    for name, group in measure_pulses(result, chosen, seed, draws).items():
        result[name] = xr.DataTree(group)
    result.attrs |= {"analysis": "transit_time", "pulse_model": model_name(chosen)}
    result.attrs |= result["beats"].attrs
    times, ptt = (result["beats"].dataset[name].values for name in ("r_peak", "ptt"))
    if len(spans := times[runs(is_jumpy(ptt))]):
        warnings.warn(
            f"The transit time jumps by over {1000 * LARGEST_JUMP:g} ms from beat to beat "
            f"{listed(spans, times[-1])}. The pulse is disturbed there, and the sds are too small.",
            stacklevel=2,
        )
    return result
