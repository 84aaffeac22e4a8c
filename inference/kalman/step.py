"""One conditionally linear-Gaussian step of a declaration: replay it, linearize it, update.

The Kalman filters take it on a whole model, the switching filters along each branch, and the
particle filters inside each particle.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from cardiozoo.inference.declaration.declaration import Declaration, Layout, Values
from cardiozoo.inference.declaration.noise_form import FromNoise
from cardiozoo.inference.declaration.program import Choose
from cardiozoo.inference.declaration.sparsity import Sparsity, find_sparsity
from cardiozoo.inference.kalman.linearize import (
    Affine,
    Direction,
    Function,
    Gaussian,
    Linearization,
    direction,
    taylor,
    unscented,
)
from cardiozoo.inference.kalman.update import Adapt, Form, Update, update
from cardiozoo.inference.speed.switch import is_on


@dataclass(frozen=True)
class LinearPart:
    """What is integrated out. Every other state and site is given."""

    states: Layout
    first_noise: Layout  # the Gaussian sites behind them, before the scan
    noise: Layout  # and in the step, observed ones included
    channels: Layout  # the observed ones
    reports: Layout  # the deterministic sites that get a mean and a variance
    form: Form
    linearization: Linearization | None = None  # None where the part is known to be linear
    sparsity: Sparsity = (None, None)

    def with_zeros(self, declaration: Declaration) -> "LinearPart":
        if not is_on():
            return self
        found = find_sparsity(declaration, self.states, self.noise)
        # Where many terms move one state, the rows in reverse are fewer than the colours.
        colours = max((len(set(own.colours)) for own in found if own), default=0)
        return replace(self, sparsity=found) if colours <= self.states.size + 1 else self


class KalmanStep(NamedTuple):
    update: Update
    values: Values  # every new state and report, at the old mean and before the update
    notes: Any  # what the rule for the given sites noted
    log_density: Array  # of the channels' data


def first_state(
    part: LinearPart, declaration: Declaration, rule: Choose, notes: Callable[[], Any] = tuple
) -> tuple[Gaussian, Array, Values, Any]:
    """The prior, its Jacobian in the first noise, the states at its mean, and the `notes`.

    `rule` gives the values of the other sites.
    """

    def start(_: Array, noise: Array) -> Any:
        values = declaration.start(FromNoise(part.first_noise.unpack(noise), rule))
        return (part.states.pack(values),), (values, notes())

    anchor, noise = Gaussian(jnp.zeros(1), jnp.zeros((1, 1))), jnp.zeros(part.first_noise.size)
    angles = (part.states.mask(v.name for v in declaration.states if v.is_angle),)
    mode = direction(declaration.initial.code.primitives)
    plain = replace(part, sparsity=(None, None))
    [(mean, _, loading)], extra = _linearized(plain, start, anchor, noise, angles, mode)
    return Gaussian(mean, loading @ loading.T), loading, extra[0], extra[1]


def linearized_step(
    part: LinearPart,
    declaration: Declaration,
    state: Gaussian,
    given: Values,
    x: Any,
    rule: Any,
    noise: Array | None = None,
    with_causes: bool = False,
) -> tuple[list[Affine], Any]:
    """`rule` gives the sites outside the part, and has `notes()`. `noise` shifts the noise's mean.

    `with_causes` adds the old state and every site to the outputs.
    """
    sites = Layout.of(declaration.transition.sites if with_causes else ())

    def step(old: Array, draws: Array) -> Any:
        built = FromNoise(part.noise.unpack(draws), rule)
        new, reports = declaration.step(given | part.states.unpack(old), x, built)
        outputs = [part.reports.pack(reports), *[old, sites.pack(built.values)] * with_causes]
        vectors = (
            part.states.pack(new),
            jnp.concatenate(outputs),
            part.channels.pack(built.residuals),
        )
        present = part.channels.pack(built.present, bool)
        return vectors, (new | reports, rule.notes(), present, built.log_jacobian)

    circular = [site.name for site in declaration.transition.sites if site.kind == "angle"]
    turning = [v.name for v in (*declaration.states, *declaration.reports) if v.is_angle]
    causes = [part.states.mask(turning), sites.mask(circular)] * with_causes
    outputs = np.concatenate([part.reports.mask(turning), *causes])
    angles = part.states.mask(turning), outputs, part.channels.mask(circular)
    noise = jnp.zeros(part.noise.size) if noise is None else noise
    mode = direction(declaration.transition.code.primitives)
    return _linearized(part, step, state, noise, angles, mode)


def kalman_step(
    part: LinearPart,
    declaration: Declaration,
    state: Gaussian,
    *args: Any,
    adapt: Adapt | None = None,
    **options: Any,
) -> KalmanStep:
    """The arguments are those of `linearized_step`."""
    joint, extra = linearized_step(part, declaration, state, *args, **options)
    values, notes, present, log_jacobian = extra
    found = update(joint, state.covariance, present, part.form, adapt)
    return KalmanStep(found, values, notes, found.log_density + log_jacobian)


def _linearized(
    part: LinearPart,
    function: Function,
    state: Gaussian,
    noise: Array,
    angles: Any,
    mode: Direction,
) -> tuple[list[Affine], Any]:
    if part.linearization == "unscented":
        return unscented(function, state, noise, angles)
    return taylor(function, state.mean, noise, part.linearization and mode, part.sparsity)
