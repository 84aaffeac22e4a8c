"""Each beat's R peak, transit time and pulse, as latent quantities of one model."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.contrib.control_flow import scan

from cardiozoo.models.distributions import observe

PULSE_KINDS = ("usual", "odd", "absent", "artefact")
MEMORY = 6.0  # beats
DELAY, HEIGHT = 0, 1  # of a pulse's traits; the rest are its level and its shape
# By kind, the mean and sd of a change in height, as a share. The usual kind has its own.
_HEIGHTS = np.array([[0.0, 0.0], [0.0, 0.45], [-1.0, 0.12], [0.0, 2.0]])
_WIDTHS = np.array([1.0, 1.0, 1.0, 4.0])  # by kind, times `wide`
_BEYOND = np.array([0.35, 0.35, 0.35, 2.0])  # by kind, its sd at top and bottom, in heights


class PulseTraits(NamedTuple):
    """How a recording's pulses depart from their mean: in seconds, as a share, and in its units.

    The first two traits are the delay and the height; the rest are the level and the shape.

    Args:
        usual: The mean pulse's transit time, top and bottom.
        reads: Of shape (3, trait), what each trait adds to those.
        slow, quick: Square factors of the covariances of what lasts from beat to beat, and of what
            does not.
        wide: The sd of each trait in an odd pulse.
        seen_as: The square matrix to the coordinates in which a measurement's noise is white.

    Example:
        >>> small, one = 0.002 * np.eye(2), np.eye(2)
        >>> traits = cm.PulseTraits(np.array([0.3, 120, 80]), np.eye(3, 2), small, small, 0.03, one)
        >>> assert abs(np.median(simulate(cm.pulse_transit, 99, traits=traits)["ptt"]) - 0.3) < 0.01
    """

    usual: Any
    reads: Any
    slow: Any
    quick: Any
    wide: Any
    seen_as: Any


TYPICAL_TRAITS = PulseTraits(
    usual=np.array([0.2, 120.0, 80.0]),
    reads=np.array([[1.0, 0, 0], [0, 40, 1], [0, 0, 1]]),
    slow=np.diag([0.003, 0.05, 2.0]),
    quick=np.diag([0.002, 0.03, 1.0]),
    wide=np.array([0.03, 0.0, 15.0]),
    seen_as=np.diag([2000.0, 150.0, 10.0]),
)


def pulse_transit(
    pulses: Any = None,
    *,
    noise: Any = 2.0,
    r_sd: Any = 0.001,
    jolt_sd: Any = 0.0,
    expected: Any = 0.0,
    beyond: Any = 0.0,
    traits: PulseTraits = TYPICAL_TRAITS,
    memory: Any = MEMORY,
    odd: Any = 0.04,
    absent: Any = 0.01,
    artefact: Any = 0.002,
    fs: float = 1.0,
    length: int | None = None,
) -> None:
    """Each beat's transit time `ptt`, and its pressures `sbp` and `dbp`. A step is a beat.

    A pulse's true traits are those expected, plus a part that lasts, plus one of its own.

    Args:
        pulses: Each one's traits as measured from the R peak, times `traits.seen_as`.
        noise, r_sd: The sd of that measurement, and of the R peak's time; numbers or series.
        jolt_sd: That of the delay which motion adds to the measurement; it may be a series.
        expected: The traits that the intervals before each beat foretell.
        beyond: Roughly what a linear reading of the traits leaves out; it may be a series.
        traits: The recording's `PulseTraits`.
        memory: The beats in which the lasting part forgets.
        odd, absent, artefact: The shares of the pulses that depart widely, that have no height, and
            that may look like anything, as a flush of the line does.
        fs, length: As for every model; `fs` is unused.

    Example:
        >>> drawn = simulate(cm.pulse_transit, 100)
        >>> fit = ci.SwitchingKalmanSmoother(cm.pulse_transit).run(0, drawn["pulses_obs"])
        >>> assert cd.rmse(drawn["ptt"], fit["smoothed"]["ptt"]) < 0.002
    """
    steps, count = length or len(pulses), len(traits.slow)
    kept, only = jnp.exp(-1 / memory), np.eye(count)
    series = {"noise": noise + np.zeros(steps), "r_sd": r_sd + np.zeros(steps)}
    series |= {"expected": expected + np.zeros((steps, count)), "pulses": pulses}
    series |= {"beyond": beyond + np.zeros((steps, 3)), "jolt_sd": jolt_sd + np.zeros(steps)}
    chances = jnp.stack([1 - odd - absent - artefact, odd, absent, artefact])

    def step(state: dict[str, Array], now: dict[str, Any]) -> tuple[dict[str, Array], None]:
        kind = numpyro.sample("kind", dist.Categorical(chances))
        drift = dist.Normal(kept * state["slow"], jnp.sqrt(1 - kept**2))
        slow = numpyro.sample("slow", drift.to_event(1))
        own = numpyro.sample("own", dist.Normal().expand([count]).to_event(1))
        misread = numpyro.sample("misread", dist.Normal(0.0, 0.7))
        r_error = numpyro.sample("r_error", dist.Normal(0.0, now["r_sd"]))
        jolt = numpyro.sample("jolt", dist.Normal())  # in units of its sd, which may be zero

        usual = now["expected"] + traits.slow @ slow + traits.quick @ own
        height, height_sd = jnp.asarray(_HEIGHTS)[kind]
        other = jnp.asarray(_WIDTHS)[kind] * traits.wide * own + only[HEIGHT] * (
            height + height_sd * own[HEIGHT]
        )
        pulse = jnp.where(kind == 0, usual, other)
        ptt, sbp, dbp = traits.usual + traits.reads @ pulse + (1 + misread) * now["beyond"]
        for name, value in {"ptt": ptt, "foot": ptt - r_error, "sbp": sbp, "dbp": dbp}.items():
            numpyro.deterministic(name, value)

        reach = jnp.asarray(_BEYOND)[kind] * (traits.usual[1] - traits.usual[2])
        numpyro.factor("shaped", dist.Normal(0.0, reach).log_prob(now["beyond"][1:]).sum())
        seen = traits.seen_as @ (pulse + only[DELAY] * (now["jolt_sd"] * jolt - r_error))
        observe("pulses_obs", dist.Normal(seen, now["noise"]), now["pulses"])
        errors = {"r_error": r_error, "misread": misread, "jolt": jolt}
        return {"kind": kind, "slow": slow, "own": own} | errors, None

    slow = numpyro.sample("slow_start", dist.Normal().expand([count]).to_event(1))
    first = {"kind": 0, "slow": slow, "own": jnp.zeros(count)}
    first |= {"r_error": 0.0, "misread": 0.0, "jolt": 0.0}
    scan(step, first, series, length=length)
