"""One particle's start and step. With no linear part, the step is a plain replay of the model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cardiozoo.inference.declaration.declaration import Declaration, Layout, Values
from cardiozoo.inference.declaration.noise_form import FromNoise
from cardiozoo.inference.declaration.program import Choose
from cardiozoo.inference.linalg import gram
from cardiozoo.inference.particle.linear import (
    Belief,
    Correction,
    NoiseEstimate,
    Rows,
    RowsOf,
    update,
)
from cardiozoo.inference.particle.randomness import Sampled
from cardiozoo.inference.particle.split import Split


class Particle(NamedTuple):
    state: Values  # the sampled states
    belief: Belief | None  # about the linear ones


class Move(NamedTuple):
    particle: Particle
    values: Values  # every state and deterministic site; the mean, where it is not sampled
    variances: Values  # of those that are not
    sites: Values  # the sampled sites' values, enough to repeat the move
    log_prior: Array
    log_likelihood: Array
    correction: Correction | None = None


def begin(
    split: Split, declaration: Declaration, rule: Sampled, adaptive: bool = False
) -> tuple[Particle, Array]:
    """A particle before the first step, and how its linear states load on the first noise."""
    noise = jnp.zeros(split.first_noise.size)
    state = declaration.start(FromNoise(split.first_noise.unpack(noise), rule))
    if not split.has_linear_part:
        return Particle(state, None), jnp.zeros((0, len(noise)))

    def linear(noise: Array) -> Array:
        again = FromNoise(split.first_noise.unpack(noise), lambda s, *_: rule.values[s.name])
        return split.states.pack(declaration.start(again))

    loading, channels = jax.jacfwd(linear)(noise), split.observed.size
    estimate = NoiseEstimate(jnp.ones(channels), jnp.zeros((channels, channels)))
    belief = Belief(linear(noise), gram(loading, loading), estimate if adaptive else None)
    return Particle(_sampled_states(split, state), belief), loading


def move(
    split: Split,
    declaration: Declaration,
    particle: Particle,
    x: Any,
    rule: Sampled,
    beta: float | None = None,
    noise: Array | None = None,
) -> Move:
    """`beta` adapts the measurement covariance; `noise` shifts the linear part's noise."""
    state, belief = particle
    if belief is None:
        new, reports = declaration.step(state, x, rule)
        sites = {name: rule.values[name] for name in split.traced}
        return Move(
            Particle(new, None), new | reports, {}, sites, rule.log_prior, rule.log_likelihood
        )

    noise = jnp.zeros(split.noise.size) if noise is None else noise
    built = FromNoise(split.noise.unpack(noise), rule)
    new, reports = declaration.step(state | split.states.unpack(belief.mean), x, built)
    rows = linear_rows(split, declaration, state, x, rule.values)
    is_measurement = split.noise.mask(name for name, _ in split.observed.shapes)
    present = split.observed.pack(built.present, bool)
    after = update(rows, belief, noise, is_measurement, present, beta)

    linear, varying = split.states, _continuous_reports(declaration)
    means = linear.unpack(after.belief.mean) | varying.unpack(after.reports)
    variances = linear.unpack(after.belief.covariance.ravel()[:: linear.size + 1])
    return Move(
        Particle(_sampled_states(split, new), after.belief),
        new | reports | means,
        variances | varying.unpack(after.report_variances),
        {name: rule.values[name] for name in split.traced},
        rule.log_prior,
        rule.log_likelihood + after.log_likelihood + built.log_jacobian,
        after.correction,
    )


def move_sampled(
    split: Split, declaration: Declaration, state: Values, x: Any, rule: Choose
) -> Values:
    """The sampled states alone, which by construction do not depend on the linear ones."""
    built = FromNoise(split.noise.unpack(jnp.zeros(split.noise.size)), rule)
    new, _ = declaration.step(state | split.states.unpack(jnp.zeros(split.states.size)), x, built)
    return _sampled_states(split, new)


def linear_rows(
    split: Split, declaration: Declaration, state: Values, x: Any, sites: Values
) -> RowsOf:
    """The step with its sampled sites held at `sites`."""

    def rows(mean: Array, noise: Array) -> Rows:
        built = FromNoise(split.noise.unpack(noise), Sampled({}, sites))
        new, reports = declaration.step(state | split.states.unpack(mean), x, built)
        return Rows(
            split.states.pack(new),
            split.observed.pack(built.residuals),
            _continuous_reports(declaration).pack(reports),
        )

    return rows


def _sampled_states(split: Split, state: Values) -> Values:
    return {name: value for name, value in state.items() if name not in dict(split.states.shapes)}


def _continuous_reports(declaration: Declaration) -> Layout:
    return Layout.of(v for v in declaration.reports if not v.is_discrete)
