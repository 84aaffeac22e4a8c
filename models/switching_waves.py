"""A beat as three waves and four baselines, of which a switch picks the one that is seen.

Akhbari, Montazeri Ghahjaverestan, Shamsollahi & Jutten 2018; equation numbers are the paper's.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import log_ndtr
from numpyro.contrib.control_flow import scan

from cardiozoo.models.distributions import WrappedNormal, observe, wrap_angle
from cardiozoo.models.gaussian_kernels import RESTING_OMEGA, TYPICAL_ECG, kernel_slope

LEVELS = ("b1", "p", "b2", "qrs", "b3", "t", "b4")  # the state that each mode shows, by (8)
KERNELS_OF = {"p": slice(0, 1), "qrs": slice(1, 4), "t": slice(4, 5)}


class SegmentWaves(NamedTuple):
    """One recording's parameters of `switching_waves`. Noise levels are per sample.

    All but the first and the last have an entry for each mode: b1, p, b2, qrs, b3, t and b4.

    Args:
        kernels: Rows α, b and θ; columns P, Q, R, S and T.
        rest: Each state's value as a beat begins.
        drift, noise: The sd of η, and of the measurement.
        durations: The mean stay in each mode, in seconds.
        variability: The sd of α as a share of α, and of b and θ as a share of b.

    Example:
        >>> ones = np.ones(7)
        >>> waves = cm.SegmentWaves(np.ones((3, 5)), 0 * ones, ones, ones, durations=0.1 * ones)
        >>> segment = simulate(cm.switching_waves, 2500, waves=waves)["segment"]
        >>> assert 70 < np.count_nonzero(np.diff(segment)) < 130  # about 100 stays in 10 s
    """

    kernels: Any
    rest: Any
    drift: Any
    noise: Any
    durations: Any
    variability: float = 0.05


TYPICAL_WAVES = SegmentWaves(
    kernels=np.stack([TYPICAL_ECG.amplitude, TYPICAL_ECG.width, TYPICAL_ECG.centre]),
    rest=np.zeros(7),
    drift=np.full(7, 1e-3),
    noise=np.full(7, 0.02),
    durations=np.array([0.11, 0.11, 0.06, 0.1, 0.1, 0.22, 0.13]),
)
TYPICAL_BOUNDS = np.array([-0.22, -0.11, -0.05, 0.05, 0.15, 0.37])  # s from the R peak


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
    """The ECG of Akhbari et al. (2018): eight states, and a `segment` of seven modes.

    Args:
        starts: Where it is true, a beat begins afresh in the first mode, as each does in the paper.
            Without it the last mode leads back to the first.
        waves: The kernels, noise levels and durations, as `SegmentWaves`.
        ecg, phase, omega, omega_sd, phase_sd, fs, length: As for `kernel_ecg`.

    Example:
        >>> segment = simulate(cm.switching_waves, 500)["segment"]
        >>> assert set(np.diff(segment) % 7) == {0, 1}  # it stays, or goes on to the next
    """
    leave = -jnp.expm1(-1 / (fs * waves.durations))
    series = {"ecg": ecg, "phase": phase} | ({} if starts is None else {"starts": starts})
    _waves(series, lambda _: leave, omega, waves, omega_sd, phase_sd, fs, length)


def timed_waves(
    ecg: Any = None,
    phase: Any = None,
    starts: Any = None,
    lags: Any = None,
    *,
    bounds: Any = TYPICAL_BOUNDS,
    bound_sd: Any = 0.004,
    omega: Any = RESTING_OMEGA,
    waves: SegmentWaves = TYPICAL_WAVES,
    omega_sd: float = 0.5,
    phase_sd: float = 0.05,
    fs: float = 250.0,
    length: int | None = None,
) -> None:
    """`switching_waves` with each switch timed from the R peak. This departs from the paper.

    Args:
        lags: The seconds from each sample's R peak.
        bounds, bound_sd: Beforehand, the three waves' onsets and offsets are normal about those
            lags, with that sd. `bounds` may have a row for each sample.
        ecg, phase, starts, omega, waves, omega_sd, phase_sd, fs, length: As for `switching_waves`.

    Example:
        >>> lags = np.arange(-0.3, 0.5, 1 / 250)
        >>> segment = simulate(cm.timed_waves, len(lags), lags=lags)["segment"]
        >>> assert abs(lags[segment == 3][0] + 0.05) < 0.02  # the QRS onset of the default bounds
    """
    if lags is None:
        lags = (np.arange(length or len(ecg)) / fs % (2 * np.pi / RESTING_OMEGA)) - 0.33
    starts = np.diff(lags, prepend=np.inf) < 0 if starts is None else starts

    def leave(now: dict[str, Any]) -> Array:
        """The normal's hazard over one step."""
        before, after = (log_ndtr((now["ahead"] + k / fs) / bound_sd) for k in (1, 0))
        return jnp.append(-jnp.expm1(after - before), 0.0)

    series = {"ecg": ecg, "phase": phase, "starts": starts, "ahead": bounds - lags[:, None]}
    _waves(series, leave, omega, waves, omega_sd, phase_sd, fs, length)


def _waves(
    series: dict[str, Any],
    leave: Callable[[dict[str, Any]], Array],
    omega: Any,
    waves: SegmentWaves,
    omega_sd: float,
    phase_sd: float,
    fs: float,
    length: int | None,
) -> None:
    """`leave` gives each mode's chance of ending in a step."""
    phase = series["phase"]
    onward = np.eye(7)[[1, 2, 3, 4, 5, 6, 6 if "starts" in series else 0]]
    spread = waves.variability * jnp.abs(jnp.asarray(waves.kernels)[np.array([0, 1, 1])])

    def step(state: dict[str, Array], now: dict[str, Any]) -> tuple[dict[str, Array], None]:
        fresh = now.get("starts", False)
        moves = np.eye(7) + leave(now)[:, None] * (onward - np.eye(7))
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
    scan(step, first, series | ({"omega": omega} if np.ndim(omega) else {}), length=length)
