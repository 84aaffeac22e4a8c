"""Which beats have a P wave, given that a rhythm outlasts a beat."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.contrib.control_flow import scan

from cardiozoo.models.distributions import observe

_SUREST = 3.5  # or a fall from a very sure cue to a sure one would read as a lost wave


def atrial_rhythm(
    p_cues: Any = None,
    normal: Any = 1.0,
    *,
    change: Any = 0.003,
    p_in_sinus: Any = 0.99,
    p_if_ectopic: Any = 0.4,
    p_if_apart: Any = 0.3,
    p_otherwise: Any = 0.02,
    shared_sd: Any = 1.5,
    shared_beats: Any = 40.0,
    fs: float = 1.0,
    length: int | None = None,
) -> None:
    """Whether each beat `has_p`, and whether its rhythm is `sinus`. A step is a beat.

    Args:
        p_cues: Log Bayes factors for a P wave.
        normal: The chance that the beat is of the usual shape and on time.
        change: The chance of another rhythm at each beat.
        p_in_sinus, p_if_ectopic: In sinus, the chances of `has_p` for a normal beat and another.
        p_if_apart: That where the atria beat `apart` from the ventricles, as under a pacemaker.
        p_otherwise: That in flutter or fibrillation.
        shared_sd, shared_beats: The size, under 2, and the memory of the `error` that the cues of
            neighbouring beats share.
        fs, length: As for every model; `fs` is unused.

    Example:
        >>> cues = np.array([2.0, 2, 2, -0.5, 2, 2])  # a doubtful wave amid clear ones
        >>> found = ci.SwitchingKalmanSmoother(cm.atrial_rhythm).run(0, cues)["smoothed"]
        >>> assert found["has_p_prob"][3, 1] > 0.95  # its own cue gives 0.38
    """
    normal = normal + np.zeros(length or len(p_cues))
    if p_cues is not None:
        p_cues = jnp.clip(p_cues, -_SUREST, _SUREST)
    memory = jnp.exp(-1 / shared_beats)

    def lasting(name: str, before: Array) -> Array:
        return numpyro.sample(name, dist.Bernoulli(jnp.where(before, 1 - change, change)))

    def step(state: dict[str, Array], now: dict[str, Any]) -> tuple[dict[str, Array], None]:
        sinus, apart = lasting("sinus", state["sinus"]), lasting("apart", state["apart"])
        in_sinus = now["normal"] * p_in_sinus + (1 - now["normal"]) * p_if_ectopic
        chance = jnp.where(sinus, in_sinus, jnp.where(apart, p_if_apart, p_otherwise))
        has_p = numpyro.sample("has_p", dist.Bernoulli(chance))
        error = numpyro.sample(
            "error", dist.Normal(memory * state["error"], (1 - memory**2) ** 0.5)
        )
        # With a separation of 4 and an sd of 2 in all, one cue by itself is its own log odds.
        mean = jnp.where(has_p, 2.0, -2.0) + shared_sd * error
        observe("p_cues_obs", dist.Normal(mean, jnp.sqrt(4 - shared_sd**2)), now["cue"])
        return {"sinus": sinus, "apart": apart, "has_p": has_p, "error": error}, None

    first = {
        "sinus": numpyro.sample("sinus_start", dist.Bernoulli(0.8)),
        "apart": numpyro.sample("apart_start", dist.Bernoulli(0.3)),
        "has_p": 0,
        "error": numpyro.sample("error_start", dist.Normal()),
    }
    scan(step, first, {"cue": p_cues, "normal": normal}, length=length)
