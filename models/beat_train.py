"""A signal as a train of similar waveforms that start at changepoints (Bunch 2012).

Equation numbers are the paper's. Times are in seconds, and amplitudes in the signal's units.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.contrib.control_flow import scan

from cardiozoo.models.changepoints import Changepoint, LogLogisticMixture, ShiftedInverseGamma
from cardiozoo.models.distributions import observe

State = dict[str, Any]
_INTERVAL_SHAPE = 4  # of the inverse gamma: its sd is then 1/√2 of its mean
_WIDE = 0.2  # the log scale of a stray interval


class Bursts(NamedTuple):
    """Noise that a two-state Markov chain switches on and off."""

    scale: float  # its sd, as a multiple of the measurement noise
    every: float  # mean seconds between bursts
    lasts: float  # mean seconds


class Interference(NamedTuple):
    """§5.1."""

    clutter: Bursts = Bursts(10.0, 30.0, 0.3)
    disturbance_scale: float = 1.0  # σ_D, as a multiple of the measurement noise
    disturbance_starts: float = 0.01  # the chance that a beat is disturbed after a quiet one
    disturbance_stays: float = 0.6  # and after a disturbed one


TYPICAL_INTERFERENCE = Interference()
TYPICAL_ROUGHNESS = Bursts(2.3, 3.0, 0.4)


def typical_template(fs: float) -> np.ndarray:
    """The H to N waves of a ballistocardiogram, as 0.7 s of damped ringing at 6 Hz."""
    time = np.arange(round(0.7 * fs)) / fs - 0.25
    return np.cos(2 * np.pi * 6 * time) * np.exp(
        -0.5 * (time / np.where(time < 0, 0.08, 0.14)) ** 2
    )


def bunch_bcg(
    y: Any = None,
    *,
    template: Any = None,
    period: float = 0.9,
    period_sd: float = 0.06,
    noise: float = 0.15,
    template_sd: float = 0.1,
    drift: float = 0.01,
    shift_sd: float = 0.02,
    interference: Interference = TYPICAL_INTERFERENCE,
    fs: float = 30.0,
    length: int | None = None,
) -> None:
    """Bunch's beat train (§5).

    Args:
        y: The signal, band-passed and with white noise.
        template: One beat's samples; by default a ballistocardiogram's.
        period, period_sd: The mean and sd of an interval, in seconds.
        noise, template_sd: The sds of a sample, and of the first waveform about the template.
        drift, shift_sd: Per beat, the sd of the waveform's change, and the least interval's
            relative one.
        interference: The sizes and rates of clutter and disturbance.
        fs, length: As for every model.

    Example:
        >>> wait = simulate(cm.bunch_bcg, 600, period=1.0)["wait"]
        >>> assert 17 <= (wait < 1 / 30).sum() <= 23  # beats in 20 s
    """
    template, dt = typical_template(fs) if template is None else template, 1 / fs
    excess = jnp.minimum(np.sqrt(_INTERVAL_SHAPE - 2) * period_sd, 0.7 * period)
    scale, steadiness = excess * (_INTERVAL_SHAPE - 1), shift_sd**-2

    def step(state: State, y_t: Any) -> tuple[State, None]:
        interval = ShiftedInverseGamma(_INTERVAL_SHAPE, scale, state["shift"])
        wait = numpyro.sample("wait", Changepoint(interval, state["age"], dt))
        beat = wait < dt
        walk = numpyro.sample("shift_walk", dist.Gamma(steadiness, steadiness))
        change = numpyro.sample("change", dist.Normal(0.0, drift).expand([len(template)]))
        new = {
            "age": jnp.where(beat, dt - wait, state["age"] + dt),
            "shift": jnp.where(beat, walk, 1.0) * state["shift"],
            "waveform": state["waveform"] + jnp.where(beat, change, 0.0),  # (20)
        }
        signal = numpyro.deterministic("signal", interpolate(new["waveform"], new["age"] * fs))
        flags = _measure(y_t, dist.Normal(signal, noise), noise, beat, state, interference, fs)
        return new | flags, None

    # §6.3. The interval that covers time zero is length-biased, which mixes two inverse gammas.
    shift = (period - excess) * numpyro.sample("first_shift", dist.Gamma(400.0, 400.0))
    longer = numpyro.sample("first_longer", dist.Bernoulli(excess / (shift + excess)))
    first = shift + numpyro.sample(
        "first_excess", dist.InverseGamma(_INTERVAL_SHAPE - longer, scale)
    )
    start = _start(first, template, template_sd) | {"shift": shift}
    scan(step, start, y, length=length)


def adaptive_beats(
    y: Any = None,
    *,
    template: Any = None,
    period: float = 0.9,
    period_sd: float = 0.06,
    noise: float = 0.15,
    template_sd: float = 0.1,
    gain_sd: float = 0.2,
    stray: float = 0.05,
    memory: Any = 30.0,
    shapes: Any = None,
    template_error: Any = 0.0,
    roughness: Bursts = TYPICAL_ROUGHNESS,
    interference: Interference = TYPICAL_INTERFERENCE,
    fs: float = 30.0,
    length: int | None = None,
) -> None:
    """`bunch_bcg` for real rhythms: beats may come early, and each has a gain of its own.

    Args:
        y, template, noise, interference: As for `bunch_bcg`.
        period, period_sd: Intervals scatter so far round a running period, which leans on this one.
        stray: The share of the intervals that is far off.
        gain_sd: Of each beat's size, about one.
        template_sd, memory: The waveform strays so far from the template, and returns within about
            so many beats; so a beat's start keeps its meaning.
        shapes: A (tap, shape) array. With it the waveform strays along those alone, by `loadings`
            that may each have their own `memory`.
        template_error: The sd of what else the template has wrong.
        roughness: Brief spells of louder noise.
        fs, length: As for every model.

    Example:
        >>> wait = simulate(cm.adaptive_beats, 600, period=1.0)["wait"]
        >>> assert 17 <= (wait < 1 / 30).sum() <= 23  # beats in 20 s
    """
    template, dt = typical_template(fs) if template is None else template, 1 / fs
    name, centre = ("waveform", template) if shapes is None else ("loadings", 0 * shapes[0])
    narrow, kept = np.sqrt(3) / np.pi * period_sd / period, jnp.exp(-1 / memory)
    drift = template_sd * jnp.sqrt(1 - kept**2)

    def step(state: State, y_t: Any) -> tuple[State, None]:
        interval = LogLogisticMixture(state["period"], narrow, _WIDE, stray)
        wait = numpyro.sample("wait", Changepoint(interval, state["age"], dt))
        beat = wait < dt
        change = numpyro.sample("change", dist.Normal(0.0, drift).expand([len(centre)]))
        gain = numpyro.sample("new_gain", dist.Normal(1.0, gain_sd))
        # The period follows the intervals, but little after a stray one, and leans on its prior.
        surprise = jnp.clip(state["age"] + wait - state["period"], -2 * period_sd, 2 * period_sd)
        pull = 0.3 * surprise + 0.02 * (period - state["period"])
        changed = centre + kept * (state[name] - centre) + change
        new = {
            "age": jnp.where(beat, dt - wait, state["age"] + dt),
            "period": state["period"] + jnp.where(beat, pull, 0.0),
            name: jnp.where(beat, changed, state[name]),
            "gain": jnp.where(beat, gain, state["gain"]),
        }
        place = new["age"] * fs
        if shapes is None:
            signal = interpolate(new[name] + (new["gain"] - 1) * template, place)
        else:
            strayed = sum(new[name][k] * interpolate(own, place) for k, own in enumerate(shapes.T))
            signal = new["gain"] * interpolate(template, place) + strayed
        signal = numpyro.deterministic("signal", signal)
        rough = numpyro.sample("rough", _grades(state["rough"], roughness, fs))
        sd = jnp.where(rough == 2, roughness.scale**2, jnp.where(rough, roughness.scale, 1.0))
        sd *= jnp.hypot(noise, template_error)
        flags = _measure(y_t, dist.Normal(signal, sd), noise, beat, state, interference, fs)
        return new | flags | {"rough": rough}, None

    first = numpyro.sample("first_period", dist.LogNormal(jnp.log(period), 0.05))
    gain = numpyro.sample("first_gain", dist.Normal(1.0, gain_sd))
    start = _start(first, centre, template_sd, name) | {"period": first, "gain": gain, "rough": 0}
    scan(step, start, y, length=length)


def interpolate(waveform: Any, position: Any) -> Array:
    """(18), (19): `waveform` at a fractional index. All the sincs share one sine."""
    index = np.arange(len(waveform))
    position = jnp.where(jnp.abs(position - jnp.round(position)) < 1e-7, position + 1e-6, position)
    whole = jnp.round(position)
    sine = jnp.sin(jnp.pi * (position - whole)) * (1 - 2 * (whole % 2)) / jnp.pi
    return (waveform * (sine * (-1.0) ** index / (position - index))).sum()


def _measure(
    y: Any, quiet: Any, noise: Any, beat: Array, state: State, prior: Interference, fs: float
) -> State:
    """(22), one masked site a case, and the new indicators. A simulation adds `recording`."""
    chance = jnp.where(state["disturbed"], prior.disturbance_stays, prior.disturbance_starts)
    mark = numpyro.sample("disturbance", dist.Bernoulli(chance))
    disturbed = numpyro.deterministic("disturbed", jnp.where(beat, mark == 1, state["disturbed"]))
    burst = numpyro.sample("burst", _switch(state["clutter"], prior.clutter, fs))
    clutter = numpyro.deterministic("clutter", (burst == 1) & ~disturbed)
    cases = {
        "y": quiet.mask(~clutter & ~disturbed),
        "y_clutter": dist.Normal(0.0, prior.clutter.scale * noise).mask(clutter),
        "y_disturbed": dist.Cauchy(0.0, prior.disturbance_scale * noise).mask(disturbed),
    }
    clean, loud, shaken = (observe(name, case, y) for name, case in cases.items())
    if y is None:
        numpyro.deterministic("recording", jnp.select([clutter, disturbed], [loud, shaken], clean))
    return {"clutter": clutter, "disturbed": disturbed}


def _switch(is_on: Array, bursts: Bursts, fs: float) -> Any:
    starts, ends = (-jnp.expm1(-1 / (fs * seconds)) for seconds in (bursts.every, bursts.lasts))
    return dist.Bernoulli(jnp.where(is_on, 1 - ends, starts))


def _grades(grade: Array, bursts: Bursts, fs: float) -> Any:
    """As `_switch`, but one burst in five is of grade 2, and so `scale` times as loud again."""
    starts, ends = (-jnp.expm1(-1 / (fs * seconds)) for seconds in (bursts.every, bursts.lasts))
    moves = jnp.array(
        [(grade > 0) * ends, (grade != 1) * 0.8 * starts, (grade != 2) * 0.2 * starts]
    )
    return dist.Categorical(moves + (np.arange(3) == grade) * (1 - moves.sum()))


def _start(interval: Array, template: Any, template_sd: float, name: str = "waveform") -> State:
    """§6.3: time zero falls anywhere in `interval`, and the waveform is near the template."""
    return {
        "age": interval * numpyro.sample("first_phase", dist.Uniform()),
        name: numpyro.sample(f"first_{name}", dist.Normal(template, template_sd)),
        "clutter": jnp.array(False),
        "disturbed": jnp.array(False),
    }
