"""How a candidate, drawn from one particle, is joined to another particle's path.

The step is replayed from that path. A site that is a state keeps the candidate's value, and is
scored by its density there. Any other site keeps only its random numbers. Everything else,
deterministic states included, is recomputed. So each join is a step that the model can take.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cardiozoo.inference.declaration.declaration import Declaration, Values, Variable
from cardiozoo.inference.declaration.sites import Observation, Site, unwrap
from cardiozoo.inference.declaration.structure import find_structure
from cardiozoo.inference.linalg import wrap
from cardiozoo.inference.particle.motion import move_sampled
from cardiozoo.inference.particle.randomness import Sampled
from cardiozoo.inference.particle.split import Split


class Candidate(NamedTuple):
    state: Values
    randomness: Values


def joining_rule(
    split: Split, declaration: Declaration, state: Values, x: Any, candidate: Candidate, final: bool
) -> Sampled:
    """The rule that takes `state` to the candidate, or as near as the model allows."""
    held = [v for v in declaration.states if v.site and v.name in state]
    pinned = {str(v.site): candidate.state[v.name] for v in held}
    is_anchored = any(not v.is_discrete for v in held)
    for site, target in innovations(split, declaration):
        # Steering a uniform step costs no density, so it can wait until the ancestor is chosen.
        # Any other narrows the choice of ancestors, and is steered only if nothing else does.
        is_free = site.family == "Uniform"
        if not is_anchored or (is_free and final):
            pinned[site.name] = _steer(
                split, declaration, state, x, candidate, pinned, site, target
            )
    return Sampled(candidate.randomness, pinned)


def _steer(
    split: Split,
    declaration: Declaration,
    state: Values,
    x: Any,
    candidate: Candidate,
    pinned: Values,
    site: Site,
    target: Variable,
) -> Array:
    """The site's value that lands `target` on the candidate's: exact for additive noise."""
    drawn, supports = Sampled(candidate.randomness, pinned), {}

    def note(site: Site, distribution: Any, data: Observation | None) -> Array:
        supports[site.name] = unwrap(distribution).support
        return drawn(site, distribution, data)

    def landing(value: Array) -> Array:
        rule = Sampled(candidate.randomness, pinned | {site.name: value})
        return move_sampled(split, declaration, state, x, rule)[target.name]

    move_sampled(split, declaration, state, x, note)
    value, support = drawn.values[site.name], supports[site.name]
    landed, slope = jax.jvp(landing, (value,), (jnp.ones_like(value),))
    miss = candidate.state[target.name] - landed
    steered = value + jnp.where(slope != 0, (wrap(miss) if target.is_angle else miss) / slope, 0.0)
    if site.family == "Uniform":
        return jnp.clip(steered, support.lower_bound, support.upper_bound)
    return jnp.where(support(steered), steered, value)


def innovations(split: Split, declaration: Declaration) -> list[tuple[Site, Variable]]:
    """Continuous sites that are not states, each with the state that it drives most directly."""
    parents = find_structure(declaration).parents
    linear, held = dict(split.linear.states.shapes), {v.site for v in declaration.states}
    free = [v for v in declaration.states if not (v.site or v.is_discrete or v.name in linear)]
    found = []
    for site in split.sampled:
        driven = [v for v in free if site.name in parents[v.name] and v.shape == site.shape]
        if driven and site.kind != "discrete" and not site.observed and site.name not in held:
            found.append((site, target := min(driven, key=lambda v: len(parents[v.name]))))
            free.remove(target)
    return found
