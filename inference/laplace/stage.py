"""The start or a step as a smooth function: from the old state and noise, a new state and a cost.

The cost is minus the log density of the noise and the data. Working in the noise, and not in the
states, serves states that have no noise of their own, and keeps a mode from shrinking a variance.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from cardiozoo.inference.declaration.declaration import Declaration, Layout, Values
from cardiozoo.inference.declaration.influence import influence, used_slots
from cardiozoo.inference.declaration.sites import Observation, Site, gaussian_form, tempered, unwrap
from cardiozoo.inference.kalman.linearize import wrap_angles
from cardiozoo.inference.linalg import wrap
from cardiozoo.inference.particle.randomness import checked_density

LOG_ROOT_TURN = 0.5 * np.log(2 * np.pi)
_SPARE = " spare"  # a noise term that moves nothing, so that no array is empty


class Outcome(NamedTuple):
    state: Array
    cost: Array
    values: Values  # the states and the deterministic sites
    sites: Values


class Stage(NamedTuple):
    declaration: Declaration
    x: Any = None  # None for the start, whose old state is empty

    @property
    def noise(self) -> Layout:
        """The latent sites, and the Gaussian data that are used, as those may be missing."""
        declaration, code = self.declaration, self.declaration.transition.code
        used = used_slots(declaration).union(*influence(code).outputs)
        fed_back = [
            site
            for site in declaration.observed_sites
            if site.kind == "gaussian" and code.site_slots[site] in used
        ]
        sites = (
            declaration.initial.sites if self.x is None else [*declaration.noise_sites, *fed_back]
        )
        layout = Layout.of_noise(sites)
        return layout if layout.size else Layout((*layout.shapes, (_SPARE, ())))

    def __call__(self, old: Array, noise: Array) -> Outcome:
        states, rule = Layout.of(self.declaration.states), _Scoring(self.noise.unpack(noise))
        if self.x is None:
            new, reports = self.declaration.start(rule), dict[str, Array]()
        else:
            new, reports = self.declaration.step(states.unpack(old), self.x, rule)
        return Outcome(states.pack(new), -rule.log_density, new | reports, rule.values)

    def offset(self, state: Array, reference: Array) -> Array:
        if not len(state):
            return state
        states = self.declaration.states
        angles = Layout.of(states).mask(v.name for v in states if v.is_angle)
        return wrap_angles(state - reference, angles)


class _Scoring:
    def __init__(self, noise: Values) -> None:
        self._noise = noise
        self.values: Values = {}
        self.log_density = log_normal(noise.get(_SPARE, jnp.zeros(0)))

    def __call__(self, site: Site, distribution: Any, data: Observation | None) -> Array:
        is_built = site.name in self._noise
        value = self._build(site, distribution) if is_built else jnp.zeros(site.shape)
        if data is not None:
            self.log_density += _log_likelihood(site, distribution, data)
            value = jnp.where(data.present, data.value, value)
        if is_built:
            self.values[site.name] = value
        return value

    def _build(self, site: Site, distribution: Any) -> Array:
        noise = self._noise[site.name]
        if site.is_flat:
            return noise
        form = gaussian_form(site, distribution)
        if site.kind != "angle":
            self.log_density += log_normal(noise)
            return form.push(form.base(noise))
        # Within half a turn this is a change of variable, so any circular density stays exact.
        value, scale = wrap(form.base(noise)), jnp.broadcast_to(form.scale, site.shape)
        density = checked_density(site, distribution, value, jnp.ones(site.shape, bool))
        is_inside = (jnp.abs(scale * noise) <= np.pi).all()
        self.log_density += jnp.where(is_inside, density + jnp.log(scale).sum(), -jnp.inf)
        return value


def log_normal(noise: Array) -> Array:
    return -0.5 * (noise**2).sum() - noise.size * LOG_ROOT_TURN


def _log_likelihood(site: Site, distribution: Any, data: Observation) -> Array:
    """XLA cancels log(exp(x)) in a scale, but not with NumPyro's constant between the two."""
    if site.family != "Normal" or site.kind != "gaussian":
        return checked_density(site, distribution, *data)
    normal = unwrap(distribution)
    white = (jnp.where(data.present, data.value, 0.0) - normal.loc) / normal.scale
    terms = -0.5 * white**2 - jnp.log(normal.scale) - LOG_ROOT_TURN
    return tempered(jnp.where(data.present, terms, 0.0), data).sum()
