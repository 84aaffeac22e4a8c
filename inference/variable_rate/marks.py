"""Finds the mark that is proposed together with a changepoint."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cardiozoo.inference.declaration.declaration import Declaration, Values
from cardiozoo.inference.declaration.sites import Site
from cardiozoo.inference.particle.motion import begin, move_sampled
from cardiozoo.inference.particle.randomness import RandomWords, Sampled
from cardiozoo.inference.particle.split import Split
from cardiozoo.inference.speed.compiling import ONCE, compiled, is_traced
from cardiozoo.inference.variable_rate.timing import Proposed, Timed, changepoint_sites

_MOST_MARKS = 4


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


@partial(compiled, options=ONCE, static=("split", "sites"))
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
