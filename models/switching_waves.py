"""A beat as three waves and four baselines, of which a switch picks the one that is seen.

Akhbari, Montazeri Ghahjaverestan, Shamsollahi & Jutten 2018; equation numbers are the paper's.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.contrib.control_flow import scan

from cardiozoo.models.distributions import WrappedNormal, observe, wrap_angle
from cardiozoo.models.gaussian_kernels import RESTING_OMEGA, TYPICAL_ECG, kernel_slope

LEVELS = ("b1", "p", "b2", "qrs", "b3", "t", "b4")  # the state that each mode shows, by (8)
KERNELS_OF = {"p": slice(0, 1), "qrs": slice(1, 4), "t": slice(4, 5)}


class SegmentWaves(NamedTuple):
    """One recording's parameters of `switching_waves`. Noise levels are per sample."""

    kernels: Any  # rows α, b and θ; columns P, Q, R, S and T
    rest: Any  # this and the next three follow `LEVELS`: each state's value as a beat begins
    drift: Any  # sd of η
    noise: Any  # sd of the measurement in each mode
    durations: Any  # s; the mean stay in each mode
    variability: float = 0.05  # sd of α as a share of α, and of b and θ as a share of b


TYPICAL_WAVES = SegmentWaves(
    kernels=np.stack([TYPICAL_ECG.amplitude, TYPICAL_ECG.width, TYPICAL_ECG.centre]),
    rest=np.zeros(7),
    drift=np.full(7, 1e-3),
    noise=np.full(7, 0.02),
    durations=np.array([0.11, 0.11, 0.06, 0.1, 0.1, 0.22, 0.13]),
)


def switching_waves(
    ecg: Any = None,
    phase: Any = None,
    starts: Any = None,
    *,
    omega: Any = RESTING_OMEGA,
    waves: SegmentWaves = TYPICAL_WAVES,
    omega_sd: float = 0.5,
    phase_sd: float = 0.05,
    fs: float = 250.0,
    length: int | None = None,
) -> None:
    """Akhbari's ECG: eight states and seven modes. `omega` is a number or a series.

    Where `starts` is true, a beat begins afresh in the first mode, as each does in the paper.
    Without it the last mode leads back to the first.
    """
    leave = -jnp.expm1(-1 / (fs * waves.durations[:, None]))
    onward = np.roll(np.eye(7), 1, axis=1) if starts is None else np.eye(7)[[1, 2, 3, 4, 5, 6, 6]]
    moves = (1 - leave) * np.eye(7) + leave * onward
    spread = waves.variability * jnp.abs(jnp.asarray(waves.kernels)[np.array([0, 1, 1])])

    def step(state: dict[str, Array], now: dict[str, Any]) -> tuple[dict[str, Array], None]:
        fresh = now.get("starts", False)
        probabilities = jnp.where(fresh, np.eye(7)[0], moves[state["segment"]])
        segment = numpyro.sample("segment", dist.Categorical(probabilities))
        advance = numpyro.sample("omega", dist.Normal(now.get("omega", omega), omega_sd)) / fs
        kernels = numpyro.sample("kernels", dist.Normal(waves.kernels, spread).to_event(2))
        means = {name: state[name] for name in LEVELS}
        for name, own in KERNELS_OF.items():
            means[name] += advance * kernel_slope(state["phase"], *kernels[:, own])
        mean = jnp.where(fresh, waves.rest, jnp.stack(list(means.values())))
        scale = jnp.where(fresh, waves.noise, waves.drift)
        levels = numpyro.sample("levels", dist.Normal(mean, scale).to_event(1))
        angle = state["phase"] + advance
        if now["phase"] is not None:
            angle = jnp.where(fresh & ~jnp.isnan(now["phase"]), now["phase"], angle)
        angle = numpyro.deterministic("phase", wrap_angle(angle))
        shown = jax.nn.one_hot(segment, len(LEVELS))  # the second row of H in (8)
        observe("ecg_obs", dist.Normal((shown * levels).sum(), shown @ waves.noise), now["ecg"])
        observe("phase_obs", WrappedNormal(angle, phase_sd), now["phase"])
        return {"segment": segment, "phase": angle} | dict(zip(LEVELS, levels, strict=True)), None

    first_phase = -2.5 if phase is None else jnp.nan_to_num(phase[0])
    levels = numpyro.sample("levels_start", dist.Normal(waves.rest, waves.noise).to_event(1))
    first = dict(zip(LEVELS, levels, strict=True)) | {
        "segment": 0,
        "phase": numpyro.sample("phase_start", WrappedNormal(first_phase, phase_sd)),
    }
    series = {"ecg": ecg, "phase": phase} | ({} if starts is None else {"starts": starts})
    scan(step, first, series | ({"omega": omega} if np.ndim(omega) else {}), length=length)
