"""Makes a filter report what it predicts of the data, at steps where they are missing."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from cardiozoo.inference.declaration.declaration import (
    Declaration,
    Reading,
    Variable,
    reporting,
)
from cardiozoo.inference.declaration.program import mark_site, program_of
from cardiozoo.inference.declaration.sites import PLAIN_NORMALS, Observation, Site, unwrap

NEEDS_INPUTS = "The model has inputs. Pass its arguments for the steps ahead, with NaN as data."


def reporting_observations(reading: Reading, by_moments: bool) -> Reading:
    """A missing observation takes its predicted value, so reporting it gives its forecast.

    That fails without a sampler, and in a filter that goes `by_moments` for any site but a normal.
    There the site's own mean and variance are reported instead, or each category's probability.
    """
    declaration, outline = reading.declaration, reading.outline
    apart = {n for p in outline.placements.values() for n in list(p.layers)[p.axis is not None :]}
    taken = apart | {v.name for v in (*declaration.states, *declaration.reports)}
    sites = [s for s in declaration.observed_sites if s.name not in taken and np.prod(s.shape)]
    is_direct = {
        s: s.family in PLAIN_NORMALS or s.kind == "angle" or (s.can_sample and not by_moments)
        for s in sites
    }
    slots = {
        Variable(s.name, s.shape, s.dtype, s.name, s.kind == "angle", s.categories): slot
        for s, slot in declaration.transition.code.site_slots.items()
        if is_direct.get(s)
    }
    declaration = reporting(declaration, slots)
    if indirect := [site for site in sites if not is_direct[site]]:
        declaration = _reporting_moments(declaration, indirect)
    outline = replace(outline, placements={}, hidden=outline.hidden | apart)
    return reading._replace(declaration=declaration, outline=outline)


def with_predictions(filtered: xr.Dataset, declaration: Declaration) -> xr.Dataset:
    """Puts the reported moments together, by the law of total variance."""
    for site in declaration.observed_sites:
        name, spread, odds = site.name, f"{site.name} variance", f"{site.name} odds"
        if spread in filtered:
            sd = filtered[f"{name}_sd"]
            filtered[sd.name] = sd.copy(data=np.sqrt(sd.values**2 + filtered[spread].values))
        if odds in filtered:
            dims = [
                "time",
                *(f"{name}_dim_{a}" for a in range(len(site.shape))),
                f"{name}_category",
            ]
            filtered[f"{name}_prob"] = dims, filtered[odds].values
        own = [key for key in filtered.variables if str(key).startswith((spread, odds))]
        filtered = filtered.drop_vars(own)
    return filtered


def _reporting_moments(declaration: Declaration, sites: list[Site]) -> Declaration:
    found: dict[str, Array] = {}

    def choose(site: Site, distribution: Any, data: Observation | None) -> Array:
        if site in sites:
            found.update(_moments(site, unwrap(distribution)))
        return mark_site(site, distribution, data)

    def step(*leaves: Array) -> list[Array]:
        return [*declaration.transition.replay(choose, leaves), *found.values()]

    program = program_of(step, *(v.abstract for v in (*declaration.states, *declaration.inputs)))
    reports = (*declaration.reports, *(Variable.like(name, v) for name, v in found.items()))
    return replace(declaration, transition=program, reports=reports)


def _moments(site: Site, distribution: Any) -> dict[str, Array]:
    found = {}
    if site.categories and not distribution.event_dim:
        values = np.arange(site.categories).reshape(-1, *(1,) * len(site.shape))
        odds = jnp.broadcast_to(jnp.exp(distribution.log_prob(values)), (len(values), *site.shape))
        found[f"{site.name} odds"] = jnp.moveaxis(odds, 0, -1)
        mean = (odds * values).sum(0)
        moments = mean, (odds * (values - mean) ** 2).sum(0)
    else:
        try:
            moments = distribution.mean, distribution.variance
        except NotImplementedError:
            return {}
    names = site.name, f"{site.name} variance"
    return found | {
        n: jnp.broadcast_to(1.0 * m, site.shape) for n, m in zip(names, moments, strict=True)
    }
