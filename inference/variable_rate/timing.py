"""Changepoint sites, and the rule that proposes their values.

Such a site is known by a protocol, since this package imports no model: its distribution has an
attribute `horizon`, its value is a wait of at most `horizon`, and `log_prob` gives a density below
`horizon` (a changepoint) and a probability at it (none).
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from cardiozoo.inference.declaration.declaration import Declaration, Values
from cardiozoo.inference.declaration.sites import Observation, Site, unwrap
from cardiozoo.inference.particle.randomness import Sampled

# What a move reports beside the model's own variables.
CHANGED = "changepoint or not"
FRACTION = "changepoint fraction"  # of the step that passes before it; zero if there is none
LOG_NONE = "changepoint survival"  # the prior's log probability of none

Proposal = Callable[[Any], tuple[Array, Array]]
"""From the site's distribution to a fraction, which is 1 for none, and log(prior / proposal)."""


class Timed(Sampled):
    """Takes the changepoint from a proposal, and the marks from their priors."""

    def __init__(
        self, proposal: Proposal, randomness: Values, pinned: Values, typical: bool = False
    ) -> None:
        super().__init__(randomness, pinned, typical)
        self._proposal = proposal

    def __call__(self, site: Site, distribution: Any, data: Observation | None) -> Array:
        if not hasattr(wait := unwrap(distribution), "horizon"):
            return super().__call__(site, distribution, data)
        fraction, log_ratio = self._proposal(wait)
        self.log_likelihood += log_ratio
        self.reports = {CHANGED: fraction < 1, FRACTION: (fraction < 1) * fraction}
        self.reports |= {LOG_NONE: wait.log_prob(wait.horizon)} if self._is_typical else {}
        self.values[site.name] = fraction * wait.horizon
        return self.values[site.name]


def changepoint_sites(declaration: Declaration) -> list[Site]:
    found = []

    def note(site: Site, distribution: Any, _: Any) -> Any:
        if hasattr(unwrap(distribution), "horizon"):
            found.append(site)
        return jnp.zeros(site.shape, site.dtype)

    shapes = (
        {v.name: v.abstract for v in declaration.states},
        [v.abstract for v in declaration.inputs],
    )
    jax.eval_shape(lambda model, *args: model.step(*args, note), declaration, *shapes)
    return found
