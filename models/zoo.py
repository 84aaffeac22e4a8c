"""The catalogue of declarations."""

from collections.abc import Callable
from typing import NamedTuple

from cardiozoo.models.gaussian_kernels import drifting_kernel_ecg, joint_ecg_abp, kernel_ecg


class ZooEntry(NamedTuple):
    """Every model simulates from its defaults, given `length=`, and takes `fs=`."""

    model: Callable[..., None]
    observed: tuple[str, ...]  # the sites that data are given to
    paper: str
    summary: str


_SAYADI = "Sayadi & Shamsollahi 2013"
_ENTRIES = [
    ZooEntry(kernel_ecg, ("ecg_obs", "phase_obs"), _SAYADI, "an ECG as Gaussian kernels"),
    ZooEntry(
        joint_ecg_abp, ("ecg_obs", "abp_obs", "phase_obs"), _SAYADI, "ECG and pressure on one phase"
    ),
    ZooEntry(drifting_kernel_ecg, ("ecg_obs", "phase_obs"), _SAYADI, "the kernels as states"),
]
ZOO = {entry.model.__name__: entry for entry in _ENTRIES}
