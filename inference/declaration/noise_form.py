"""A step as a smooth function of the state and of standard normal noise.

Observed sites take noise too: each yields a residual, its noisy prediction less the data, and
observing the site means conditioning on a zero residual.
"""

from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array, lax
from numpyro.distributions import Distribution

from cardiozoo.inference.declaration.declaration import Values
from cardiozoo.inference.declaration.program import Choose
from cardiozoo.inference.declaration.sites import (
    GaussianForm,
    Observation,
    Site,
    gaussian_form,
    over_events,
    unwrap,
)
from cardiozoo.inference.linalg import wrap


class FromNoise:
    """A rule for `Declaration.start` or `.step` that builds each site in `noise` from its noise.

    Other sites go to `otherwise`. After the replay the attributes hold what the sites produced.
    """

    def __init__(self, noise: Mapping[str, Array], otherwise: Choose | None = None) -> None:
        self._noise = noise
        self._otherwise = otherwise
        self.values: Values = {}
        self.scales: Values = {}
        self.residuals: Values = {}
        self.present: Values = {}
        self.log_jacobian = jnp.zeros(())

    def __call__(self, site: Site, distribution: Distribution, data: Observation | None) -> Array:
        if site.name in self._noise:
            value = self._build(site, distribution, data)
        else:
            assert self._otherwise is not None, f"no rule for site '{site.name}'"
            value = self._otherwise(site, distribution, data)
        self.values[site.name] = value
        return value

    def _build(self, site: Site, distribution: Distribution, data: Observation | None) -> Array:
        form = gaussian_form(site, distribution)
        if data is not None and data.power is not None:
            form = self._temper(site, distribution, form, data)
        self.scales[site.name] = form.scale
        base = form.base(self._noise[site.name])
        value = wrap(base) if site.kind == "angle" else form.push(base)
        if data is None:
            return value
        target, log_jacobian = form.pull(data)
        residual = base - target.value
        self.residuals[site.name] = wrap(residual) if site.kind == "angle" else residual
        self.present[site.name] = target.present
        self.log_jacobian += log_jacobian
        return jnp.where(data.present, data.value, value)

    def _temper(
        self, site: Site, distribution: Distribution, form: GaussianForm, data: Observation
    ) -> GaussianForm:
        """A normal density to the power s is one of 1/s the variance, times a constant."""
        assert data.power is not None
        kept = len(site.shape) - unwrap(distribution).event_dim
        events = tuple(range(kept, len(site.shape)))
        power = jnp.where(data.present.any(events), data.power.max(events), 1.0)
        base, log_jacobian = form.pull(data, kept)
        shrink = over_events(lax.rsqrt(power), len(site.noise_shape) - kept)
        self.log_jacobian += (
            (power - 1) * (form.log_peak(base.present, kept) + log_jacobian)
        ).sum()
        self.log_jacobian += jnp.where(base.present, jnp.log(shrink), 0.0).sum()
        return form._replace(scale=form.scale * over_events(shrink, form.correlated))
