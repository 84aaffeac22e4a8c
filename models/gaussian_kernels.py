"""Beats as sums of Gaussian kernels on a circle (Sayadi & Shamsollahi 2013).

Equation numbers are the paper's. Noise levels are per sample.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.contrib.control_flow import scan

from cardiozoo.models.distributions import WrappedNormal, observe, wrap_angle

RESTING_OMEGA = 2 * np.pi * 1.2  # rad/s


class KernelWave(NamedTuple):
    """One channel's mean beat and noise levels."""

    amplitude: Any  # α, in the signal's units; one entry a kernel
    width: Any  # b, rad
    centre: Any  # θ, rad from the R peak
    offset: float = 0.0  # the level between kernels
    drift: float = 1e-3  # sd of η
    noise: float = 0.02  # sd of the measurement
    variability: float = 0.05  # sd of α as a share of α, and of b and θ as a share of b

    def at(self, phase: Any) -> Array:
        """The mean beat."""
        distance = wrap_angle(jnp.asarray(phase)[..., None] - self.centre) / self.width
        return self.offset + (self.amplitude * jnp.exp(-0.5 * distance**2)).sum(-1)


TYPICAL_ECG = KernelWave(  # P, Q, R, S and T, in mV
    amplitude=np.array([0.12, -0.12, 1.1, -0.25, 0.3]),
    width=np.array([0.18, 0.07, 0.08, 0.07, 0.35]),
    centre=np.array([-1.25, -0.2, 0.0, 0.22, 1.9]),
)
TYPICAL_ABP = KernelWave(  # mmHg
    amplitude=np.array([28.0, 26.0, 15.0, 6.0]),
    width=np.array([0.3, 0.5, 0.6, 0.8]),
    centre=np.array([2.1, 2.8, -1.9, -0.6]),
    offset=75.0,
    drift=0.03,
    noise=0.8,
)


def kernel_slope(phase: Any, amplitude: Any, width: Any, centre: Any, *, turns: int = 1) -> Array:
    """The beat's derivative by phase: minus (1).

    With two `turns`, each kernel's nearest other turn counts too. Without it a wide kernel's slope
    jumps opposite its centre, and the likelihood with it.
    """
    near = wrap_angle(phase - centre)
    distances = near, near - jnp.where(near > 0, 2 * np.pi, -2 * np.pi)
    total = sum(own * jnp.exp(-0.5 / width**2 * own**2) for own in distances[:turns])
    return -(amplitude / width**2 * total).sum()


def kernel_ecg(
    ecg: Any = None,
    phase: Any = None,
    *,
    omega: Any = RESTING_OMEGA,
    ecg_wave: KernelWave = TYPICAL_ECG,
    omega_sd: float = 0.5,
    phase_sd: float = 0.05,
    fs: float = 250.0,
    length: int | None = None,
) -> None:
    """A phase and an ECG of Gaussian kernels. (2), (3); `omega` is a number or a series."""
    _kernel_model(
        {"": _Clock(phase, omega, {"ecg": (ecg, ecg_wave)})}, omega_sd, phase_sd, fs, length
    )


def joint_ecg_abp(
    ecg: Any = None,
    abp: Any = None,
    phase: Any = None,
    *,
    omega: Any = RESTING_OMEGA,
    ecg_wave: KernelWave = TYPICAL_ECG,
    abp_wave: KernelWave = TYPICAL_ABP,
    omega_sd: float = 0.5,
    phase_sd: float = 0.05,
    fs: float = 250.0,
    length: int | None = None,
) -> None:
    """One phase that drives an ECG and a pressure. (8), (9)."""
    channels = {"ecg": (ecg, ecg_wave), "abp": (abp, abp_wave)}
    _kernel_model({"": _Clock(phase, omega, channels)}, omega_sd, phase_sd, fs, length)


def paired_ecg_abp(
    ecg: Any = None,
    abp: Any = None,
    phase: Any = None,
    abp_phase: Any = None,
    *,
    omega: Any = RESTING_OMEGA,
    abp_omega: Any = RESTING_OMEGA,
    ecg_wave: KernelWave = TYPICAL_ECG,
    abp_wave: KernelWave = TYPICAL_ABP,
    omega_sd: float = 0.5,
    phase_sd: float = 0.05,
    fs: float = 250.0,
    length: int | None = None,
) -> None:
    """The diagonal model of four states (5): the pressure has a phase of its own."""
    clocks = {
        "": _Clock(phase, omega, {"ecg": (ecg, ecg_wave)}),
        "abp_": _Clock(abp_phase, abp_omega, {"abp": (abp, abp_wave)}),
    }
    _kernel_model(clocks, omega_sd, phase_sd, fs, length)


def drifting_kernel_ecg(
    ecg: Any = None,
    phase: Any = None,
    *,
    omega: Any = RESTING_OMEGA,
    ecg_wave: KernelWave = TYPICAL_ECG,
    omega_sd: float = 0.5,
    phase_sd: float = 0.05,
    fs: float = 250.0,
    length: int | None = None,
    memory: float = 5.0,
) -> None:
    """`kernel_ecg` whose kernels are states that forget in `memory` seconds ("EKF17")."""
    clocks = {"": _Clock(phase, omega, {"ecg": (ecg, ecg_wave)})}
    _kernel_model(clocks, omega_sd, phase_sd, fs, length, np.exp(-1 / memory / fs))


class _Clock(NamedTuple):
    phase: Any
    omega: Any
    channels: dict[str, tuple[Any, KernelWave]]  # that it drives, each with its data


def _kernel_model(
    clocks: dict[str, _Clock],
    omega_sd: float,
    phase_sd: float,
    fs: float,
    length: int | None,
    persistence: float = 0.0,
) -> None:
    """`clocks` are by the prefix of their sites. Without `persistence` the kernels are process
    noise, as in (12); with it they are states."""

    def step(state: dict[str, Array], now: dict[str, Any]) -> tuple[dict[str, Array], None]:
        new = {}
        for prefix, clock in clocks.items():
            phase, omega = f"{prefix}phase", f"{prefix}omega"
            advance = numpyro.sample(omega, dist.Normal(now.get(omega, clock.omega), omega_sd)) / fs
            new[phase] = numpyro.deterministic(phase, wrap_angle(state[phase] + advance))
            for name, (_, wave) in clock.channels.items():
                site = f"{name}_kernels"
                kernels = numpyro.sample(site, _kernel_prior(wave, state.get(site), persistence))
                mean = state[name] + advance * kernel_slope(state[phase], *kernels, turns=2)
                new[name] = numpyro.sample(name, dist.Normal(mean, wave.drift))
                new |= {site: kernels} if persistence else {}
                observe(f"{name}_obs", dist.Normal(new[name], wave.noise), now[name])
            observe(f"{phase}_obs", WrappedNormal(new[phase], phase_sd), now[phase])
        return new, None

    first: dict[str, Any] = {}
    series: dict[str, Any] = {}
    for prefix, (seen, omega, channels) in clocks.items():
        phase, angle = f"{prefix}phase", -2.5 if seen is None else jnp.nan_to_num(seen[0])
        first[phase] = numpyro.sample(f"{phase}_start", WrappedNormal(angle, phase_sd))
        series |= {phase: seen} | ({f"{prefix}omega": omega} if np.ndim(omega) else {})
        for name, (data, wave) in channels.items():
            series[name] = data
            level = dist.Normal(wave.at(first[phase]), wave.noise)
            first[name] = numpyro.sample(f"{name}_start", level)
            if persistence:
                first[f"{name}_kernels"] = numpyro.sample(
                    f"{name}_kernels_start", _kernel_prior(wave)
                )
    scan(step, first, series, length=length)


def _kernel_prior(wave: KernelWave, last: Any = None, persistence: float = 0.0) -> Any:
    """Over an array whose rows are α, b and θ."""
    mean = jnp.stack([wave.amplitude, wave.width, wave.centre])
    spread = wave.variability * jnp.abs(jnp.stack([wave.amplitude, wave.width, wave.width]))
    if last is not None:
        mean, spread = mean + persistence * (last - mean), spread * np.sqrt(1 - persistence**2)
    return dist.Normal(mean, spread).to_event(2)
