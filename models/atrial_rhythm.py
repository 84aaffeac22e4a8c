"""Which beats have a P wave, given that a rhythm outlasts a beat."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.contrib.control_flow import scan

from cardiozoo.models.distributions import observe


def atrial_rhythm(
    p_cues: Any = None,
    normal: Any = 1.0,
    *,
    change: Any = 0.003,
    p_in_sinus: Any = 0.85,
    p_if_ectopic: Any = 0.4,
    p_otherwise: Any = 0.02,
    fs: float = 1.0,
    length: int | None = None,
) -> None:
    """A step is a beat. The rhythm is `sinus`, or else flutter, fibrillation, or paced from below.

    `p_cues` are log Bayes factors for a P wave, and `normal` the chance that the beat is of the
    usual shape and on time. `change` is that of another rhythm at each beat. `fs` is unused.
    """
    normal = normal + np.zeros(length or len(p_cues))

    def step(state: dict[str, Array], now: dict[str, Any]) -> tuple[dict[str, Array], None]:
        stays = jnp.where(state["sinus"], 1 - change, change)
        sinus = numpyro.sample("sinus", dist.Bernoulli(stays))
        in_sinus = now["normal"] * p_in_sinus + (1 - now["normal"]) * p_if_ectopic
        has_p = numpyro.sample("has_p", dist.Bernoulli(jnp.where(sinus, in_sinus, p_otherwise)))
        # With this separation and sd, a cue is its own log odds.
        observe("p_cues_obs", dist.Normal(jnp.where(has_p, 2.0, -2.0), 2.0), now["cue"])
        return {"sinus": sinus, "has_p": has_p}, None

    first = {"sinus": numpyro.sample("sinus_start", dist.Bernoulli(0.85)), "has_p": 0}
    scan(step, first, {"cue": p_cues, "normal": normal}, length=length)
