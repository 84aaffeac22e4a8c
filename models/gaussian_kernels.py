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
    """One channel's mean beat and noise levels, the latter per sample.

    Args:
        amplitude: α in the signal's units, with one entry a kernel.
        width, centre: b and θ in radians, the latter from the R peak.
        offset: The level between kernels.
        drift: The sd of η, the signal's own noise.
        noise: The sd of the measurement.
        variability: The sd of α as a share of α, and of b and θ as a share of b.

    Example:
        >>> wave = cm.KernelWave(np.array([1.0, 0.3]), np.array([0.1, 0.3]), np.array([0.0, 2.0]))
        >>> assert np.allclose(wave.at(np.array([0.0, 2.0])), [1.0, 0.3])
    """

    amplitude: Any
    width: Any
    centre: Any
    offset: float = 0.0
    drift: float = 1e-3
    noise: float = 0.02
    variability: float = 0.05

    def at(self, phase: Any) -> Array:
        """The mean beat.

        Args:
            phase: In radians, of any shape.

        Returns:
            Its value at each phase.
        """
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
    """A `phase` and an `ecg` of Gaussian kernels: (2) and (3) of Sayadi & Shamsollahi (2013).

    Args:
        ecg: The samples.
        phase: The observed phase, in radians from the R peak.
        omega: The rate in rad/s, as a number or a series.
        ecg_wave: The mean beat and noise levels, as a `KernelWave`.
        omega_sd, phase_sd: The sd of each step's rate, and of the observed phase.
        fs, length: As for every model.

    Example:
        >>> drawn = simulate(cm.kernel_ecg, 500)
        >>> fit = ci.KalmanSmoother(cm.kernel_ecg).run(0, drawn["ecg_obs"], drawn["phase_obs"])
        >>> assert cd.snr_gain(drawn["ecg"], drawn["ecg_obs"], fit["smoothed"]["ecg"]) > 6
    """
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
    """One phase that drives an ECG and a pressure: (8) and (9) of the same paper as `kernel_ecg`.

    Args:
        abp, abp_wave: The pressure's samples and its `KernelWave`.
        ecg, phase, omega, ecg_wave, omega_sd, phase_sd, fs, length: As for `kernel_ecg`.

    Example:
        >>> drawn = simulate(cm.joint_ecg_abp, 500)
        >>> data = drawn["ecg_obs"], drawn["abp_obs"], drawn["phase_obs"]
        >>> fit = ci.KalmanSmoother(cm.joint_ecg_abp).run(0, *data)
        >>> assert cd.snr_gain(drawn["abp"], drawn["abp_obs"], fit["smoothed"]["abp"]) > 6
    """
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
    """An ECG and a pressure, each on its own phase: (5) of the same paper as `kernel_ecg`.

    Args:
        abp, abp_phase, abp_omega, abp_wave: The pressure's samples, phase, rate and `KernelWave`.
        ecg, phase, omega, ecg_wave, omega_sd, phase_sd, fs, length: As for `kernel_ecg`.

    Example:
        >>> ci.describe(cm.paired_ecg_abp, length=10).angles
        ('abp_phase', 'phase')
    """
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
    """`kernel_ecg` whose kernels are the state `ecg_kernels` ("EKF17").

    Args:
        memory: The seconds in which the kernels forget their departure from `ecg_wave`.
        ecg, phase, omega, ecg_wave, omega_sd, phase_sd, fs, length: As for `kernel_ecg`.

    Example:
        >>> heights = simulate(cm.drifting_kernel_ecg, 500, memory=0.05)["ecg_kernels"][:, 0, 2]
        >>> assert abs(heights.mean() - 1.1) < 0.05  # the R wave's, about the default
    """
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
