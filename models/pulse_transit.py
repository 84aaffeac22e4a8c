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
    """How a recording's pulses depart from their mean: in seconds, as a share, and in its units."""

    usual: Any  # the mean pulse's transit time, top and bottom
    reads: Any  # (3, trait): what each trait adds to those
    slow: Any  # (trait, trait) factors of the covariances: of what lasts from beat to beat,
    quick: Any  # and of what does not
    wide: Any  # (trait,) the sds of an odd pulse
    seen_as: Any  # (trait, trait): to the coordinates in which a measurement's noise is white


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
    """A step is a beat. `pulses` holds its traits as measured from the R peak, times `seen_as`.

    The true traits are those `expected` from the intervals before it, plus a part that forgets in
    `memory` beats, plus one of its own. The share `odd` of the pulses departs widely, and the share
    `absent` has no height. An `artefact`, such as a flush of the line, may look like anything.
    `beyond` is roughly what a linear reading of the traits leaves out. That, `noise` and `r_sd` may
    be series. `fs` is unused.
    """
    steps, count = length or len(pulses), len(traits.slow)
    kept, only = jnp.exp(-1 / memory), np.eye(count)
    series = {"noise": noise + np.zeros(steps), "r_sd": r_sd + np.zeros(steps)}
    series |= {"expected": expected + np.zeros((steps, count)), "pulses": pulses}
    series |= {"beyond": beyond + np.zeros((steps, 3))}
    chances = jnp.stack([1 - odd - absent - artefact, odd, absent, artefact])

    def step(state: dict[str, Array], now: dict[str, Any]) -> tuple[dict[str, Array], None]:
        kind = numpyro.sample("kind", dist.Categorical(chances))
        drift = dist.Normal(kept * state["slow"], jnp.sqrt(1 - kept**2))
        slow = numpyro.sample("slow", drift.to_event(1))
        own = numpyro.sample("own", dist.Normal().expand([count]).to_event(1))
        misread = numpyro.sample("misread", dist.Normal(0.0, 0.7))
        r_error = numpyro.sample("r_error", dist.Normal(0.0, now["r_sd"]))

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
        seen = traits.seen_as @ (pulse - only[DELAY] * r_error)
        observe("pulses_obs", dist.Normal(seen, now["noise"]), now["pulses"])
        return {
            "kind": kind,
            "slow": slow,
            "own": own,
            "r_error": r_error,
            "misread": misread,
        }, None

    slow = numpyro.sample("slow_start", dist.Normal().expand([count]).to_event(1))
    first = {"kind": 0, "slow": slow, "own": jnp.zeros(count), "r_error": 0.0, "misread": 0.0}
    scan(step, first, series, length=length)
