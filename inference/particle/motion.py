"""One particle's start and step. With no linear part, the step is a plain replay of the model."""

from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cardiozoo.inference.declaration.declaration import Declaration, Values
from cardiozoo.inference.declaration.noise_form import FromNoise
from cardiozoo.inference.declaration.program import Choose
from cardiozoo.inference.declaration.sites import Site
from cardiozoo.inference.kalman.linearize import Gaussian
from cardiozoo.inference.kalman.step import first_state, kalman_step
from cardiozoo.inference.kalman.update import Update
from cardiozoo.inference.particle.adaptation import Adaptation, NoiseEstimate
from cardiozoo.inference.particle.randomness import Notes, Sampled
from cardiozoo.inference.particle.split import Split
from cardiozoo.inference.speed.staging import staged

_MOST_CHOICES = 16  # joint values of the discrete sites that a particle tries one by one


class Belief(NamedTuple):
    mean: Array
    covariance: Array
    noise: NoiseEstimate | None = None


class Particle(NamedTuple):
    state: Values  # the sampled states
    belief: Belief | None  # about the linear ones


class Move(NamedTuple):
    particle: Particle
    values: Values  # every state and deterministic site; the mean, where it is not sampled
    variances: Values  # of those that are not
    sites: Values  # the sampled sites' values, enough to repeat the move
    log_prior: Array
    log_likelihood: Array  # with the prior over the proposal, where those differ


def alive(log_densities: Array) -> Array:
    """A particle that has left the model's domain has weight zero."""
    return jnp.where(jnp.isnan(log_densities), -jnp.inf, log_densities)


def begin(split: Split, declaration: Declaration, rule: Sampled) -> tuple[Particle, Array, Notes]:
    """A particle before the first step, and its linear states' Jacobian in the first noise."""
    part, channels = split.linear, split.linear.channels.size
    prior, loading, state, notes = first_state(part, declaration, rule, rule.notes)
    estimate = NoiseEstimate(jnp.ones(channels), jnp.zeros((channels, channels)))
    belief = Belief(*prior, None if split.beta is None else estimate)
    return (
        Particle(split.sampled_states(state), belief if split.has_linear_part else None),
        loading,
        notes,
    )


def move(split: Split, declaration: Declaration, particle: Particle, x: Any, rule: Sampled) -> Move:
    return updated_move(split, declaration, particle, x, rule)[0]


def updated_move(
    split: Split,
    declaration: Declaration,
    particle: Particle,
    x: Any,
    rule: Sampled,
    noise: Array | None = None,
) -> tuple[Move, Notes, Update | None]:
    """`noise` shifts the mean of the linear part's noise."""
    (state, belief), part, update = particle, split.linear, None
    if belief is None:
        new, reports = declaration.step(state, x, rule)
        values, variances, notes, log_density = new | reports, {}, rule.notes(), jnp.zeros(())
    else:
        is_measurement, adapt = part.noise.mask(dict(part.channels.shapes)), None
        if belief.noise is not None and split.beta is not None:
            adapt = Adaptation(belief.noise, is_measurement, split.beta)
        update, values, notes, log_density = kalman_step(
            part, declaration, Gaussian(*belief[:2]), state, x, rule, noise=noise, adapt=adapt
        )
        belief, n = Belief(*update.state, adapt.estimate if adapt else None), part.states.size
        values |= part.states.unpack(belief.mean) | part.reports.unpack(update.rows.mean[n:])
        variances = part.states.unpack(update.variance) | part.reports.unpack(update.variance[n:])
    after = Particle({name: values[name] for name in state}, belief)
    sites = {name: notes.values[name] for name in split.traced}
    densities = notes.log_prior, notes.log_likelihood + log_density
    return Move(after, values | notes.reports, variances, sites, *densities), notes, update


def informed_move(
    split: Split,
    declaration: Declaration,
    particle: Particle,
    x: Any,
    rule_for: Callable[[Values], Sampled],
    uniform: Array,
    but: Site | None = None,
) -> Move:
    """With the discrete sites from their optimal proposal (Doucet, Godsill & Andrieu 2000).

    `uniform` draws them. The site `but` is left to the rule.
    """
    if not (choices := _discrete_choices(split, but)):
        return move(split, declaration, particle, x, rule_for({}))

    def given(_: Any, choice: Values) -> tuple[Move, Array]:
        moved, notes, _ = updated_move(split, declaration, particle, x, rule_for(choice))
        return moved, alive(moved.log_likelihood + sum(notes.log_priors[name] for name in choice))

    prepare, finish, _ = staged(given, (), {name: values[0] for name, values in choices.items()})
    options = jax.vmap(lambda choice: finish(prepare(()), choice)[1])(choices)
    top = jnp.maximum(options.max(), np.finfo(float).min)
    edges = np.tri(len(options)) @ jnp.exp(options - top)
    index = (edges[:-1] <= uniform * edges[-1]).sum()
    is_chosen = np.arange(len(options)) == index
    choice = {name: (values * is_chosen).sum() for name, values in choices.items()}
    return finish(prepare(()), choice)[0]._replace(log_likelihood=top + jnp.log(edges[-1]))


def move_sampled(
    split: Split, declaration: Declaration, state: Values, x: Any, rule: Choose
) -> Values:
    """The sampled states alone, which by construction do not depend on the linear ones."""
    states, noise = (
        own.unpack(np.zeros(own.size)) for own in (split.linear.states, split.linear.noise)
    )
    return split.sampled_states(declaration.step(state | states, x, FromNoise(noise, rule))[0])


def _discrete_choices(split: Split, but: Site | None) -> dict[str, Any]:
    """Every joint value of as many scalar discrete sites as `_MOST_CHOICES` allows."""
    ranges, total = {}, 1
    for site in split.sampled:
        is_finite = site.categories and not site.shape and not site.observed and site != but
        if is_finite and total * (categories := site.categories or 1) <= _MOST_CHOICES:
            ranges[site.name], total = range(categories), total * categories
    return dict(zip(ranges, np.array(list(product(*ranges.values()))).T, strict=True))
