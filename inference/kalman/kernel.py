"""The Kalman filter's recursion.

One step treats the new state and the observations' residuals as one function of the old state and
the noise, so it does not matter which state is observed or whether they share noise.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cardiozoo.inference.declaration.declaration import Declaration, Layout, Values
from cardiozoo.inference.declaration.influence import used_slots
from cardiozoo.inference.declaration.noise_form import FromNoise
from cardiozoo.inference.declaration.program import Program
from cardiozoo.inference.declaration.sites import Observation, Site, log_likelihood
from cardiozoo.inference.kalman.linearize import LINEARIZATIONS, Affine, Gaussian, direction
from cardiozoo.inference.kalman.update import Update, condition, second_moments
from cardiozoo.inference.linalg import gram, wrap

Linearization = Literal["taylor", "unscented"]


class Record(NamedTuple):
    mean: Array  # the states, then the deterministic sites
    variance: Array
    innovation: Array  # standardized; NaN where missing
    log_evidence: Array


class Advance(NamedTuple):
    state: Gaussian
    record: Record
    update: Update
    cross: Array  # covariance of each row with the new state


def reported(declaration: Declaration) -> tuple[Layout, np.ndarray]:
    """Where states and deterministic sites lie among the rows, and which rows are angles."""
    variables = (*declaration.states, *declaration.reports)
    layout = Layout.of(variables)
    return layout, layout.mask(v.name for v in variables if v.is_angle)


def noise_of(program: Program) -> Layout:
    return Layout.of_noise(site for site in program.sites if site.has_gaussian_form)


def channels(declaration: Declaration) -> Layout:
    return Layout.of_noise(site for site in declaration.observed_sites if site.has_gaussian_form)


def flat_sites(declaration: Declaration) -> list[Site]:
    return [site for site in declaration.initial.sites if site.is_flat]


def start_from(declaration: Declaration, noise: Array, flat: Array) -> tuple[Values, Values]:
    """The first state and its sites, from standard normal noise and the flat sites' values."""
    values = Layout.of(flat_sites(declaration)).unpack(flat)
    rule = FromNoise(
        noise_of(declaration.initial).unpack(noise), lambda site, *_: values[site.name]
    )
    return declaration.start(rule), rule.values


class Scored:
    """A rule for observed sites that are not Gaussian, and that rest on nothing uncertain."""

    def __init__(self, declaration: Declaration) -> None:
        slots, used = declaration.transition.code.site_slots, used_slots(declaration)
        self._used = {site.name for site, slot in slots.items() if slot in used}
        self.log_likelihood = jnp.zeros(())

    def __call__(self, site: Site, distribution: Any, data: Observation | None) -> Array:
        assert data is not None
        self.log_likelihood += self.density(site, distribution, data)
        if site.name in self._used:  # no Gaussian can stand in for a gap, so let it be noticed
            self.log_likelihood += jnp.where(site.lacks(data).any(), jnp.nan, 0.0)
        return jnp.where(data.present, data.value, 0.0)

    def density(self, site: Site, distribution: Any, data: Observation) -> Array:
        return log_likelihood(site, distribution, data)


@dataclass(frozen=True)
class KalmanKernel:
    linearization: Linearization
    hoists: ClassVar = "context"

    def start(self, declaration: Declaration, key: Array | None = None) -> Gaussian:
        return self.prior(declaration)[0]

    def __call__(
        self, declaration: Declaration, state: Gaussian, x: Any
    ) -> tuple[Gaussian, Record]:
        return self.advance(declaration, state, x)[:2]

    def prior(self, declaration: Declaration) -> tuple[Gaussian, Affine]:
        """With each flat site at zero."""
        states, flat = Layout.of(declaration.states), Layout.of(flat_sites(declaration))

        def first(_: Array, noise: Array) -> tuple[Array, None]:
            return states.pack(start_from(declaration, noise, jnp.zeros(flat.size))[0]), None

        anchor = Gaussian(jnp.zeros(1), jnp.zeros((1, 1)))
        angles, size = reported(declaration)[1][: states.size], noise_of(declaration.initial).size
        mode = direction(declaration.initial.code.primitives)
        rows, _ = LINEARIZATIONS[self.linearization](first, anchor, size, angles, mode)
        return Gaussian(rows.mean, gram(rows.on_noise, rows.on_noise)), rows

    def flat_loading(self, declaration: Declaration) -> Array:
        """(n, k): the first state's derivative in the flat sites."""
        noise, states = jnp.zeros(noise_of(declaration.initial).size), Layout.of(declaration.states)
        zeros = jnp.zeros(Layout.of(flat_sites(declaration)).size)
        return jax.jacfwd(lambda flat: states.pack(start_from(declaration, noise, flat)[0]))(zeros)

    def advance(
        self, declaration: Declaration, state: Gaussian, x: Any, with_causes: bool = False
    ) -> Advance:
        """`with_causes` adds rows for the old state and for every site."""
        states, (rows, angles) = Layout.of(declaration.states), reported(declaration)
        noise, sites = noise_of(declaration.transition), Layout.of(declaration.transition.sites)
        observed = channels(declaration)
        circular = [site.name for site in declaration.transition.sites if site.kind == "angle"]

        def step(old: Array, draws: Array) -> tuple[Array, tuple[Array, Array]]:
            rule = FromNoise(noise.unpack(draws), scored := Scored(declaration))
            new, reports = declaration.step(states.unpack(old), x, rule)
            causes = [old, sites.pack(rule.values)] if with_causes else []
            parts = [rows.pack(new | reports), *causes, observed.pack(rule.residuals)]
            constant = rule.log_jacobian + scored.log_likelihood
            return jnp.concatenate(parts), (observed.pack(rule.present, bool), constant)

        n, causes = states.size, [angles[: states.size], sites.mask(circular)] * with_causes
        all_angles = np.concatenate([angles, *causes, observed.mask(circular)])
        linearize, mode = (
            LINEARIZATIONS[self.linearization],
            direction(declaration.transition.code.primitives),
        )
        joint, (present, constant) = linearize(step, state, noise.size, all_angles, mode)
        update = condition(joint, state.covariance, present)
        covariance, cross, variance = second_moments(update.rows, state.covariance, n)
        mean = wrap_angles(update.rows.mean[: rows.size], angles)
        innovation = jnp.where(update.used, update.innovations.mean, jnp.nan)
        record = Record(mean, variance[: rows.size], innovation, update.log_density + constant)
        return Advance(Gaussian(mean[:n], covariance), record, update, cross)


def wrap_angles(rows: Array, angles: np.ndarray) -> Array:
    return jnp.where(angles, wrap(rows), rows) if angles.any() else rows
