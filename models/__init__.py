"""The zoo: plain NumPyro declarations of heart signals. Nothing here does inference."""

from cardiozoo.models.distributions import WrappedNormal, observe, wrap_angle
from cardiozoo.models.gaussian_kernels import (
    KernelWave,
    drifting_kernel_ecg,
    joint_ecg_abp,
    kernel_ecg,
)
from cardiozoo.models.zoo import ZOO, ZooEntry

__all__ = [
    "ZOO",
    "KernelWave",
    "WrappedNormal",
    "ZooEntry",
    "drifting_kernel_ecg",
    "joint_ecg_abp",
    "kernel_ecg",
    "observe",
    "wrap_angle",
]
