"""Changepoint sites, and the rule that proposes their values.

Such a site is known by a protocol, since this package imports no model: its distribution has an
attribute `horizon`, its value is a wait of at most `horizon`, and `log_prob` gives a density below
`horizon` (a changepoint) and a probability at it (none).
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cardiozoo.inference.declaration.declaration import Declaration, Values
from cardiozoo.inference.declaration.sites import Observation, Site, unwrap
from cardiozoo.inference.particle.motion import begin, move_sampled
from cardiozoo.inference.particle.randomness import RandomWords, Sampled
from cardiozoo.inference.particle.split import Split
from cardiozoo.inference.speed.compiling import ONCE, compiled, is_traced

# What a move reports beside the model's own variables.
CHANGED = "changepoint or not"
FRACTION = "changepoint fraction"  # of the step that passes before it; zero if there is none
MARK = "changepoint mark"
LOG_NONE = "changepoint survival"  # the prior's log probability of none
LOG_MARKS = "changepoint marks"  # and of each mark

_MOST_MARKS = 4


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


def find_mark(split: Split, declaration: Declaration) -> Site | None:
    """A discrete site that a changepoint takes up into the state, and other steps do not.

    One trial tells. A wrong answer would cost efficiency alone.
    """
    sites = declaration.transition.sites
    place = [site.name for site in sites].index(changepoint_sites(declaration)[0].name)
    later = tuple(
        site
        for site in sites[place:]
        if 1 < (site.categories or 0) <= _MOST_MARKS and not site.shape and not site.observed
    )
    if not later or is_traced(declaration):
        return None
    with jax.core.eval_context():
        found = np.asarray(_try_marks(split, later, declaration))
    return later[found.argmax()] if found.any() else None


@partial(compiled, options=ONCE, static_argnums=(0, 1))
def _try_marks(split: Split, sites: tuple[Site, ...], declaration: Declaration) -> Array:
    def fixed(own: tuple[Site, ...]) -> Values:
        return jax.tree.map(lambda a: a[..., 0], RandomWords(jnp.uint64(0)).for_sites(own, 1))

    state = begin(split, declaration, Sampled(fixed(split.first_sampled), typical=True))[0].state
    x, zero = [jnp.ones(v.shape, v.dtype) for v in declaration.inputs], jnp.zeros((), int)

    def after(fraction: Array, values: Any) -> Array:
        pinned = {
            site.name: own.astype(site.dtype) for site, own in zip(sites, values, strict=True)
        }
        proposed = Proposed(fraction, zero, jnp.zeros(()))
        rule = Timed(lambda _: proposed, None, fixed(split.sampled), pinned, typical=True)
        moved = move_sampled(split, declaration, state, x, rule)
        return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(own) for own in moved.values())])

    trials = np.eye(len(sites) + 1, len(sites), dtype=int)  # each site at 1 alone, and none
    each = jax.vmap(jax.vmap(after, (None, 0)), (0, None))(jnp.array([0.5, 1.0]), trials)
    at_a_change, otherwise = (jnp.abs(each[:, :-1] - each[:, -1:]) > 0).any(2)
    return at_a_change & ~otherwise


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
