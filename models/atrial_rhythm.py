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
    """Whether each beat `has_p`, and whether its rhythm is `sinus`. A step is a beat.

    Args:
        p_cues: Log Bayes factors for a P wave.
        normal: The chance that the beat is of the usual shape and on time.
        change: The chance of another rhythm at each beat.
        p_in_sinus, p_if_ectopic: In sinus, the chances of `has_p` for a normal beat and another.
        p_otherwise: That in flutter, in fibrillation, or paced from below.
        fs, length: As for every model; `fs` is unused.

    Example:
        >>> cues = np.array([-4.0, -4, -4, 2, -4, -4])  # one wave amid fibrillation is not believed
        >>> found = ci.SwitchingKalmanSmoother(cm.atrial_rhythm).run(0, cues)["smoothed"]
        >>> assert found["has_p_prob"][3, 1] < 0.2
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
