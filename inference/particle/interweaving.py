"""A path held either by its values or by its noise, for updates of parameters (Yu & Meng 2011)."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from cardiozoo.inference.declaration.declaration import Values
from cardiozoo.inference.declaration.sites import Observation, Site, gaussian_form
from cardiozoo.inference.linalg import divide_by_factor, matvec
from cardiozoo.inference.particle.randomness import Sampled


def is_woven(site: Site) -> bool:
    return site.kind == "gaussian" and not site.observed


class Woven(Sampled):
    """Pins each site, or `by_noise` each Gaussian site's noise. Its `reports` are the noise."""

    def __init__(self, values: Values, noise: Values, by_noise: Array) -> None:
        self._values, self._noise, self._by_noise = dict(values), noise, by_noise
        super().__init__({}, self._values)

    def __call__(self, site: Site, distribution: Any, data: Observation | None) -> Array:
        if site.name not in self._noise:
            return super().__call__(site, distribution, data)
        form, noise = gaussian_form(site, distribution), self._noise[site.name]
        value = jnp.where(self._by_noise, form.push(form.base(noise)), self._values[site.name])
        self._values[site.name] = value
        super().__call__(site, distribution, data)
        self.log_priors[site.name] = jnp.where(self._by_noise, 0.0, self.log_priors[site.name])
        offset = form.pull(Observation(value, jnp.ones(site.shape, bool)))[0].value - form.loc
        white = _whitened(form.scale, offset) if form.correlated else offset / form.scale
        self.reports[site.name] = jnp.where(self._by_noise, noise, white)
        return value


def _whitened(factor: Array, offset: Array) -> Array:
    def one(factor: Array, offset: Array) -> Array:
        return matvec(divide_by_factor(jnp.eye(len(factor)), factor), offset)

    return jnp.vectorize(one, signature="(n,n),(n)->(n)")(factor, offset)
