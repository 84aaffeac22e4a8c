"""The Kalman filter's recursion: the one step, with every state integrated out."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cardiozoo.inference.declaration.declaration import Declaration, Layout, Values
from cardiozoo.inference.declaration.influence import used_slots
from cardiozoo.inference.declaration.noise_form import FromNoise
from cardiozoo.inference.declaration.program import Program
from cardiozoo.inference.declaration.sites import Observation, Site, log_likelihood
from cardiozoo.inference.declaration.sparsity import Sparsity
from cardiozoo.inference.kalman.linearize import Gaussian, Linearization, wrap_angles
from cardiozoo.inference.kalman.step import LinearPart, first_state, kalman_step
from cardiozoo.inference.kalman.update import Form, Update
from cardiozoo.inference.speed.switch import is_on

_LEAST_FOR_SHORT_FORM = 5  # states and channels; for fewer, Joseph's form alone is as quick


class Filtered(NamedTuple):
    mean: Array  # the states, then the deterministic sites
    variance: Array
    innovation: Array  # standardized; NaN where missing
    log_evidence: Array


class Advance(NamedTuple):
    state: Gaussian
    record: Filtered
    update: Update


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

    def notes(self) -> Array:
        return self.log_likelihood

    def density(self, site: Site, distribution: Any, data: Observation) -> Array:
        return log_likelihood(site, distribution, data)


@dataclass(frozen=True)
class KalmanKernel:
    linearization: Linearization
    form: Form = "joseph"
    sparsity: Sparsity = (None, None)

    def suited_to(self, declaration: Declaration, whole: Declaration | None = None) -> Self:
        """`whole` is the model of which `declaration` is the Gaussian part."""
        part = self._part(declaration)
        if part.states.size + part.channels.size < _LEAST_FOR_SHORT_FORM or not is_on():
            return self
        part = part.with_zeros(whole or declaration) if self.linearization == "taylor" else part
        return replace(self, form="checked", sparsity=part.sparsity)

    def start(self, declaration: Declaration, key: Array | None = None) -> Gaussian:
        return self.prior(declaration)[0]

    def __call__(
        self, declaration: Declaration, old: Gaussian, x: Any
    ) -> tuple[Gaussian, Filtered]:
        return self.advance(declaration, old, x)[:2]

    def prior(self, declaration: Declaration) -> tuple[Gaussian, Array]:
        """With each flat site at zero, and with its Jacobian in the first noise."""
        part = self._part(declaration)
        return first_state(part, declaration, lambda site, *_: jnp.zeros(site.shape))[:2]

    def flat_loading(self, declaration: Declaration) -> Array:
        """(n, k): the first state's derivative in the flat sites."""
        noise, states = jnp.zeros(noise_of(declaration.initial).size), Layout.of(declaration.states)
        zeros = jnp.zeros(Layout.of(flat_sites(declaration)).size)
        return jax.jacfwd(lambda flat: states.pack(start_from(declaration, noise, flat)[0]))(zeros)

    def advance(
        self, declaration: Declaration, old: Gaussian, x: Any, with_causes: bool = False
    ) -> Advance:
        """`with_causes` adds rows for the old state and for every site."""
        part, (rows, angles) = self._part(declaration), reported(declaration)
        update, _, scored, log_density = kalman_step(
            part, declaration, old, {}, x, Scored(declaration), with_causes=with_causes
        )
        mean = wrap_angles(update.rows.mean[: rows.size], angles)
        innovation = jnp.where(update.used, update.innovations.mean, jnp.nan)
        record = Filtered(mean, update.variance[: rows.size], innovation, log_density + scored)
        return Advance(update.state._replace(mean=mean[: len(old.mean)]), record, update)

    def _part(self, declaration: Declaration) -> LinearPart:
        return LinearPart(
            Layout.of(declaration.states),
            noise_of(declaration.initial),
            noise_of(declaration.transition),
            channels(declaration),
            Layout.of(declaration.reports),
            self.form,
            self.linearization,
            self.sparsity,
        )
