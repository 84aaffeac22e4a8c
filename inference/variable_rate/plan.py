"""How the variable-rate filter treats each site and state of a declaration.

A changepoint site is known by a protocol, since this package imports no model: its distribution has
an attribute `horizon`, its value is a wait of at most `horizon`, and `log_prob` gives a density
below `horizon` (a changepoint) and a probability at it (none).
"""

from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cardiozoo.inference.declaration.declaration import Declaration, Layout
from cardiozoo.inference.declaration.noise_form import FromNoise
from cardiozoo.inference.declaration.sites import Site, unwrap
from cardiozoo.inference.declaration.structure import find_structure
from cardiozoo.inference.variable_rate.alignment import Reach, reach

MOST_CASES = 16  # joint values of discrete sites that a step enumerates; further sites are drawn


@dataclass(frozen=True)
class Plan:
    changepoint: str
    enumerated: tuple[tuple[str, int], ...]  # discrete sites, with their numbers of categories
    linear: Layout  # the states of each particle's Kalman filter
    first_noise: Layout  # the Gaussian sites that it integrates out, before the scan
    noise: Layout  # and in the step
    channels: Layout  # the observed sites that update it
    reports: Layout  # the deterministic sites that depend on it
    diagonal: bool  # each element of the linear state moves on its own

    @property
    def cases(self) -> np.ndarray:
        """(cases, enumerated sites): every joint value."""
        return np.array(list(product(*(range(count) for _, count in self.enumerated))), int)


def changepoint_sites(declaration: Declaration) -> list[Site]:
    found = []

    def note(site: Site, distribution: Any, _: Any) -> Any:
        if hasattr(unwrap(distribution), "horizon"):
            found.append(site)
        return jnp.zeros(site.shape, site.dtype)

    shapes = _abstract(declaration.states), list(_abstract(declaration.inputs).values())
    jax.eval_shape(lambda model, *args: model.step(*args, note), declaration, *shapes)
    return found


def make_plan(declaration: Declaration) -> Plan:
    structure = find_structure(declaration)
    linear = [v for v in declaration.states if v.name in structure.linear]
    latent = [site for site in declaration.noise_sites if site.name in structure.linear_noise]
    unknown = {v.name for v in linear} | {site.name for site in latent}
    channels = [
        site
        for site in declaration.observed_sites
        if site.name in structure.linear_noise and structure.parents[site.name] & unknown
    ]
    noise = Layout.of_noise([*latent, *channels])
    states, reports = _reach(declaration, structure.linear, noise)
    moves = [states[v.name] for v in linear]
    causes = [source for move in moves for source in move.sources]
    enumerated: list[tuple[str, int]] = []
    for site in declaration.noise_sites:
        cases = prod(count for _, count in enumerated)
        if site.categories and not site.shape and cases * site.categories <= MOST_CASES:
            enumerated.append((site.name, site.categories))
    first = [site for site in declaration.initial.sites if site.name in structure.linear_noise]
    return Plan(
        changepoint=changepoint_sites(declaration)[0].name,
        enumerated=tuple(enumerated),
        linear=Layout.of(linear),
        first_noise=Layout.of_noise(first),
        noise=noise,
        channels=Layout.of_noise(channels),
        reports=Layout.of(v for v in declaration.reports if reports[v.name].sources),
        diagonal=len(set(causes)) == len(causes)
        and not any(move.mixed for move in moves)
        and all(
            _old(w.name) not in states[v.name].sources for v in linear for w in linear if v != w
        ),
    )


def _reach(
    declaration: Declaration, linear: tuple[str, ...], noise: Layout
) -> tuple[dict[str, Reach], dict[str, Reach]]:
    """How the old linear states and their noise reach the new states and the reports."""

    def step(model: Declaration, x: Any, values: Any, state: Any, draws: Any) -> Any:
        return model.step(state, x, FromNoise(draws, lambda site, *_: values[site.name]))

    state = _abstract(declaration.states)
    draws = {name: jax.ShapeDtypeStruct(shape, float) for name, shape in noise.shapes}
    inputs = list(_abstract(declaration.inputs).values())
    fixed = declaration, inputs, _abstract(declaration.transition.sites)
    closed, shapes = jax.make_jaxpr(step, return_shape=True)(*fixed, state, draws)
    labels: list[str | None] = [None] * len(jax.tree.leaves(fixed))
    labels += [_old(name) if name in linear else None for name in sorted(state)]
    labels += sorted(draws)
    return jax.tree.unflatten(jax.tree.structure(shapes), reach(closed, labels))


def _old(state: str) -> str:
    """A label that tells a state from a site of the same name."""
    return f"old {state}"


def _abstract(items: Any) -> dict[str, jax.ShapeDtypeStruct]:
    return {item.name: jax.ShapeDtypeStruct(item.shape, item.dtype) for item in items}
