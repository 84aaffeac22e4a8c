"""Rewrites noise that moves a state as a draw of that state, which ancestor sampling needs."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from cardiozoo.inference.declaration.declaration import Reading, Values, Variable, declare
from cardiozoo.inference.declaration.program import mark_site
from cardiozoo.inference.declaration.sites import Observation, Site, unwrap
from cardiozoo.inference.particle.joining import innovations
from cardiozoo.inference.particle.split import Split


def centred(reading: Reading) -> Reading:
    """Where noise moves a state, as in x′ = a + b·noise, the state's value is drawn instead.

    Any a and b that rest on the past give the same model. These make replays meet at once.
    """
    old = reading.declaration
    targets = {
        site: [v.name for v in old.states].index(state.name)
        for site, state in innovations(Split.where_it_pays(old), old)
        if site.family in ("Normal", "StudentT", "Laplace", "Cauchy", "Logistic", "Gumbel")
        and not state.is_angle
    }
    if not targets:
        return reading
    named = {v.name for v in (*old.states, *old.reports)}
    extra = [Variable(s.name, s.shape, s.dtype, s.name) for s in targets if s.name not in named]

    def step(state: list[Array], x: list[Array]) -> list[Array]:
        values: Values = {}

        def choose(site: Site, distribution: Any, data: Observation | None) -> Array:
            def landing(noise: Array) -> Array:
                known = values | {site.name: noise}
                results = old.transition.replay(lambda s, *_: known.get(s.name, 0), [*state, *x])
                return results[targets[site]]

            if site not in targets:
                values[site.name] = mark_site(site, distribution, data)
                return values[site.name]
            shift, slope = jax.jvp(landing, (jnp.zeros(site.shape),), (jnp.ones(site.shape),))
            is_usable = jnp.isfinite(shift + slope) & (slope != 0)
            shift, slope = jnp.where(is_usable, shift, 0.0), jnp.where(is_usable, slope, 1.0)
            inner = unwrap(distribution)
            moved: Any = dist.TransformedDistribution(
                inner.expand(site.shape), dist.transforms.AffineTransform(shift, slope)
            )
            if site.family == "Normal":
                moved = dist.Normal(shift + slope * inner.loc, jnp.abs(slope) * inner.scale)
            own = replace(site, name=f"{site.name} centred")
            values[site.name] = (mark_site(own, moved, None) - shift) / slope
            return values[site.name]

        return [*old.transition.replay(choose, [*state, *x]), *(values[v.name] for v in extra)]

    start = partial(old.initial.replay, mark_site)
    new = declare(start, step, old.states, (*old.reports, *extra), old.inputs)
    hidden = reading.outline.hidden | {f"{site.name} centred" for site in targets}
    return reading._replace(declaration=new, outline=replace(reading.outline, hidden=hidden))
