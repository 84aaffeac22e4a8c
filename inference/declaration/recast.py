"""Rewrites of a declaration that keep its meaning, and let a Gaussian filter serve it exactly."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from cardiozoo.inference.declaration.axes import is_pointwise
from cardiozoo.inference.declaration.declaration import (
    Declaration,
    Reading,
    Variable,
    declare,
    reporting,
)
from cardiozoo.inference.declaration.graph import Node, Var, inner_jaxprs, primitives_in
from cardiozoo.inference.declaration.influence import influence, known_states, used_slots
from cardiozoo.inference.declaration.linearity import find_linearity
from cardiozoo.inference.declaration.program import Code, mark_site, site_p
from cardiozoo.inference.declaration.sites import PLAIN_NORMALS, Observation, Site, gaussian_form

_JUMPS = frozenset("rem floor ceil round sign".split())


def counters(declaration: Declaration) -> set[str]:
    """The discrete states that follow from the inputs and the data."""
    discrete = {v.name for v in declaration.states if v.is_discrete}
    return discrete and discrete & known_states(declaration)


def with_counters_as_numbers(reading: Reading) -> Reading:
    """Each becomes a continuous state of no variance."""
    old = reading.declaration
    if not (names := counters(old)):
        return reading
    states = [
        Variable(v.name, v.shape, np.dtype(float)) if v.name in names else v for v in old.states
    ]

    def typed(values: Any, variables: Any) -> list[Array]:
        return [jnp.asarray(value, v.dtype) for value, v in zip(values, variables, strict=True)]

    def step(state: list[Array], x: list[Array]) -> list[Array]:
        state = [jnp.round(s) if v.name in names else s for s, v in zip(state, states, strict=True)]
        results = old.transition.replay(mark_site, [*typed(state, old.states), *x])
        return typed(results, (*states, *old.reports))

    def start() -> list[Array]:
        return typed(old.initial.replay(mark_site), states)

    return reading._replace(declaration=declare(start, step, states, old.reports, old.inputs))


def in_logarithms(reading: Reading, with_states: bool = True) -> Reading:
    """If the model is linear in the logs of some states, or below its sites' transforms."""
    old, found = reading.declaration, find_linearity(reading.declaration)
    logs = found.logs if with_states else frozenset()
    bent = [s for s in old.noise_sites if s.kind == "gaussian" and s.family not in PLAIN_NORMALS]
    if not logs and (found.approximation or not bent):
        return reading
    kept = {v.name: v for v in (*old.states, *old.reports)}
    states = [
        replace(v, name=f"log {v.name}", site=None) if v.name in logs else v for v in old.states
    ]
    reports = [*(v for v in old.states if v.name in logs), *old.reports]
    reports += [Variable(s.name, s.shape, s.dtype) for s in bent if s.name not in kept]

    def logged(values: Any) -> list[Array]:
        return [
            jnp.log(a) if v.name in logs else a for a, v in zip(values, old.states, strict=False)
        ]

    def step(state: list[Array], x: list[Array]) -> list[Array]:
        values = {}

        def choose(site: Site, distribution: Any, data: Observation | None) -> Array:
            declared = below_transforms if site in bent else mark_site
            values[site.name] = declared(site, distribution, data)
            return values[site.name]

        state = [
            jnp.exp(a) if v.name in logs else a for a, v in zip(state, old.states, strict=True)
        ]
        new = logged(results := old.transition.replay(choose, [*state, *x]))
        values |= zip(kept, results, strict=True)
        values |= {
            v.name: jnp.exp(a) for a, v in zip(new, old.states, strict=True) if v.name in logs
        }
        return [*new, *(values[v.name] for v in reports)]

    new = declare(lambda: logged(old.initial.replay(mark_site)), step, states, reports, old.inputs)
    hidden = {*(f"log {name}" for name in logs), *(f"{site.name} base" for site in bent)}
    outline = replace(reading.outline, hidden=reading.outline.hidden | hidden)
    return reading._replace(declaration=new, outline=outline)


def below_transforms(site: Site, distribution: Any, _: Any = None) -> Array:
    """Declare a transformed Gaussian site as its base, which is named "<site> base"."""
    form = gaussian_form(site, distribution)
    base: Any = (
        dist.MultivariateNormal(form.loc, scale_tril=form.scale) if form.correlated else None
    )
    base = base or dist.Normal(form.loc, form.scale)
    plates = tuple(
        (name, axis + len(site.shape) - len(site.noise_shape)) for name, axis in site.plates
    )
    own = replace(site, name=f"{site.name} base", family=type(base).__name__, plates=plates)
    own = replace(own, shape=site.noise_shape, observed=False, is_masked=False)
    return form.push(mark_site(own, base, None))


def curved_outputs(declaration: Declaration) -> tuple[str, ...]:
    """The reports, and the states that no step reads, which are not affine in the noise."""
    curved, used = find_linearity(declaration).curved, used_slots(declaration)
    slots = zip(declaration.states, declaration.transition.code.inputs, strict=False)
    outputs = (*(v for v, slot in slots if slot not in used), *declaration.reports)
    return tuple(v.name for v in outputs if v.name in curved and not v.is_angle)


def with_arguments_reported(reading: Reading) -> Reading:
    """For each curved output f(u), element by element, report u too; see `curved_reports`."""
    declaration, arguments, slots = reading.declaration, {}, {}
    code, names = declaration.transition.code, curved_outputs(declaration)
    variables = list(zip((*declaration.states, *declaration.reports), code.outputs, strict=True))
    states = {
        slot
        for v, slot in variables[: len(declaration.states)]
        if v.name not in names and isinstance(slot, int)
    }
    upstream = _upstream(code, states)
    for v, slot in variables:
        if v.name not in names or slot in upstream:  # the update rests on its linearized value
            continue
        if (argument := _argument(code, slot, len(declaration.states), states)) != slot:
            arguments[v.name] = f"{v.name} argument"
            slots[Variable(arguments[v.name], v.shape, v.dtype)] = argument
    if not arguments:
        return reading
    hidden = reading.outline.hidden | set(arguments.values())
    outline = replace(reading.outline, arguments=arguments, hidden=hidden)
    return reading._replace(declaration=reporting(declaration, slots), outline=outline)


def _upstream(code: Code, states: set[Any]) -> set[Any]:
    """The slots that any site or one of the `states` is computed from."""
    live = set(states)
    for primitive, _, atoms, outputs in reversed(code.instructions):
        if primitive is site_p or not live.isdisjoint(outputs):
            live.update(atom for atom in atoms if isinstance(atom, int))
    return live


def _argument(code: Code, slot: int, states: int, stops: Collection[int]) -> int:
    """The earliest array of which `slot` is a continuous function, element by element."""
    sources, varying = influence(code).slots, {*code.inputs[:states], *code.site_slots.values()}
    producers = {output: i for i in code.instructions for output in i.outputs}

    def var(atom: Any) -> Var:
        return Var(jax.core.ShapedArray(*code.types[atom]) if isinstance(atom, int) else atom.aval)

    while slot in producers and slot not in stops:
        primitive, params, atoms, outputs = producers[slot]
        operands = {atom for atom in atoms if isinstance(atom, int) and sources[atom] & varying}
        node = Node(primitive, params, tuple(map(var, atoms)), tuple(map(var, outputs)))
        inside = {node.name}.union(*map(primitives_in, inner_jaxprs(params)))
        if len(operands) != 1 or inside & _JUMPS or not is_pointwise(node):
            break
        if code.types[operand := operands.pop()] != code.types[slot]:
            break
        slot = operand
    return slot
