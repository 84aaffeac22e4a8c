"""Changepoint sites, and the rule that proposes their values.

Such a site is known by a protocol, since this package imports no model: its distribution has an
attribute `horizon`, its value is a wait of at most `horizon`, and `log_prob` gives a density below
`horizon` (a changepoint) and a probability at it (none).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cardiozoo.inference.declaration.declaration import Declaration, Values
from cardiozoo.inference.declaration.sites import Observation, Site, unwrap
from cardiozoo.inference.particle.randomness import Sampled

# What a move reports beside the model's own variables.
CHANGED = "changepoint or not"
FRACTION = "changepoint fraction"  # of the step that passes before it; zero if there is none
MARK = "changepoint mark"
LOG_NONE = "changepoint survival"  # the prior's log probability of none
LOG_MARKS = "changepoint marks"  # and of each mark


class Proposed(NamedTuple):
    fraction: Array  # 1 for none
    mark: Array
    log_ratio: Array  # the prior of the time, over the proposal of the time and the mark


class Timed(Sampled):
    """Takes the changepoint and its `mark` from a proposal, and the other sites from their priors.

    The proposal is given the changepoint site's distribution.
    """

    def __init__(
        self,
        proposal: Callable[[Any], Proposed],
        mark: Site | None,
        randomness: Values,
        pinned: Values,
        typical: bool = False,
    ) -> None:
        super().__init__(randomness, pinned, typical)
        self._proposal, self._mark = proposal, mark

    def __call__(self, site: Site, distribution: Any, data: Observation | None) -> Array:
        if self._mark and site.name == self._mark.name:
            return self._marked(site, distribution)
        if not hasattr(wait := unwrap(distribution), "horizon"):
            return super().__call__(site, distribution, data)
        fraction, mark, log_ratio = self._proposal(wait)
        self.log_likelihood += log_ratio
        self.reports = {CHANGED: fraction < 1, FRACTION: (fraction < 1) * fraction, MARK: mark}
        self.reports |= {LOG_NONE: wait.log_prob(wait.horizon)} if self._is_typical else {}
        self.values[site.name] = fraction * wait.horizon
        return self.values[site.name]

    def _marked(self, site: Site, distribution: Any) -> Array:
        mark, values = self.reports[MARK].astype(site.dtype), np.arange(site.categories or 1)
        log_priors = jnp.stack([distribution.log_prob(value) for value in values])
        if self._is_typical:
            self.reports[LOG_MARKS] = log_priors
        else:
            is_proposed = self.reports[CHANGED] & (values == mark)
            self.log_likelihood += jnp.where(is_proposed, log_priors, 0.0).sum()
            mark = jnp.where(self.reports[CHANGED], mark, self._propose(site, distribution))
        self.values[site.name] = mark
        return mark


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
