"""The catalogue of declarations."""

from collections.abc import Callable
from typing import NamedTuple

from cardiozoo.models.adaptive import adaptive_ecg
from cardiozoo.models.beat_train import adaptive_beats, bunch_bcg
from cardiozoo.models.cued_segments import cued_segments
from cardiozoo.models.gaussian_kernels import drifting_kernel_ecg, joint_ecg_abp, kernel_ecg
from cardiozoo.models.harmonic import multi_harmonic
from cardiozoo.models.piecewise_level import piecewise_level
from cardiozoo.models.switching_waves import switching_waves


class ZooEntry(NamedTuple):
    """Every model simulates from its defaults, given `length=`, and takes `fs=`."""

    model: Callable[..., None]
    observed: tuple[str, ...]  # the sites that data are given to
    paper: str
    summary: str


_SAYADI = "Sayadi & Shamsollahi 2013"
_ENTRIES = [
    ZooEntry(
        adaptive_ecg,
        ("ecg_obs", "abp_obs"),
        f"after {_SAYADI}",
        "ECG and pressure with odd beats, in changing noise (the default for denoise)",
    ),
    ZooEntry(kernel_ecg, ("ecg_obs", "phase_obs"), _SAYADI, "an ECG as Gaussian kernels"),
    ZooEntry(
        joint_ecg_abp, ("ecg_obs", "abp_obs", "phase_obs"), _SAYADI, "ECG and pressure on one phase"
    ),
    ZooEntry(drifting_kernel_ecg, ("ecg_obs", "phase_obs"), _SAYADI, "the kernels as states"),
    ZooEntry(
        switching_waves,
        ("ecg_obs", "phase_obs"),
        "Akhbari et al. 2018",
        "waves and baselines behind a switch",
    ),
    ZooEntry(
        cued_segments,
        ("cues_obs",),
        "after Akhbari et al. 2018",
        "a beat's segments, seen through learned cues (the default for delineate)",
    ),
    ZooEntry(
        multi_harmonic,
        ("y",),
        "Kim, Holmstrom & McNames 2015; Ashik et al. 2023",
        "harmonics of one wandering frequency",
    ),
    ZooEntry(bunch_bcg, ("y",), "Bunch 2012", "a waveform repeated at changepoints, with clutter"),
    ZooEntry(
        adaptive_beats,
        ("y",),
        "after Bunch 2012",
        "the same, made to find and hold lock (the default for mechanical beats)",
    ),
    ZooEntry(piecewise_level, ("y",), "none", "a level that jumps: the smallest changepoint model"),
]
ZOO = {entry.model.__name__: entry for entry in _ENTRIES}
