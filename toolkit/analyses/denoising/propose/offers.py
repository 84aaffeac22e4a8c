"""What a denoising model may ask for by name. Each is computed only if it does."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

from cardiozoo.analyses.beats.summarize.shapes import Complexes
from cardiozoo.analyses.common.signals import Signal
from cardiozoo.analyses.common.variants import Model, arguments_for, takes
from cardiozoo.analyses.denoising.propose.channel_fit import fit_ecg, fit_pulse, unknown_channel
from cardiozoo.analyses.denoising.propose.kernel_fit import (
    PROCESS_NOISE,
    fit_channel_wave,
    pulse_times,
    segment_phase,
    without_wander,
)
from cardiozoo.models.adaptive import adaptive_ecg

Channels = dict[str, Signal]


def model_arguments(
    model: Model, levels: Model, pieces: Channels, wholes: Channels, beats: Complexes, slowed: float
) -> dict[str, Any]:
    """For one segment, whose `pieces` are parts of the `wholes`."""
    if takes(model, "ecg_wave"):
        pieces = pieces | {"ecg": without_wander(pieces["ecg"])}
    ecg = pieces["ecg"]
    fitters = {
        "ecg": partial(fit_ecg, complexes=beats, levels=levels, slowed=slowed),
        "abp": partial(fit_pulse, beats=beats.times),
    }
    clocks = dict.fromkeys(pieces, cache(partial(segment_phase, ecg.times, beats.times)))
    if "abp" in pieces and takes(model, "abp_phase"):
        clocks["abp"] = cache(
            lambda: segment_phase(ecg.times, pulse_times(pieces["abp"], beats.times))
        )

    def fit(name: str) -> Any:
        if pieces[name].has_data:
            return fitters[name](pieces[name])
        return unknown_channel(wholes[name], len(ecg.values), noisy=name == "ecg")

    def wave(name: str) -> Any:
        return fit_channel_wave(pieces[name], *clocks[name](), **PROCESS_NOISE[name])

    def clock(name: str, part: int) -> Any:
        return clocks[name]()[part]

    offered: dict[str, Callable[[], Any]] = {"fs": lambda: ecg.fs, "beats": lambda: beats.times}
    for name, prefix in zip(pieces, ("", "abp_"), strict=False):
        offered[name] = partial(getattr, pieces[name], "values")
        offered |= {f"{name}_fit": partial(fit, name), f"{name}_wave": partial(wave, name)}
        offered |= {
            f"{prefix}phase": partial(clock, name, 0),
            f"{prefix}omega": partial(clock, name, 1),
        }
    return arguments_for(model, offered, adaptive_ecg)
