"""Gives a fold its numbers, which makes it a `Reading`."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cardiozoo.inference.declaration.capture import refuse_scaled
from cardiozoo.inference.declaration.declaration import Declaration, Reading, Variable, declare
from cardiozoo.inference.declaration.distribution_axes import leaf_axes, one_element
from cardiozoo.inference.declaration.fold import Fold
from cardiozoo.inference.declaration.graph import Var
from cardiozoo.inference.declaration.loops import Loop, filled
from cardiozoo.inference.declaration.numpyro_runs import complete_draws
from cardiozoo.inference.declaration.outline import Outline, Placement, unused_name
from cardiozoo.inference.declaration.program import Program, lift, mark_site
from cardiozoo.inference.declaration.sites import log_likelihood, observation
from cardiozoo.inference.declaration.slicing import Rows, Table, Term, Whole, closure, evaluate
from cardiozoo.inference.declaration.step_slicer import Drawn, Head, Old
from cardiozoo.inference.errors import DeclarationError


def bind(fold: Fold, values: dict[str, Any]) -> Reading:
    """`values` holds each of the fold's parameters."""
    survey = fold.survey
    if not fold.loops:
        seen = ", ".join(repr(n) for n, s in survey.sites.items() if s.role == "latent") or "none"
        raise DeclarationError(
            f"The model has no scan (latent sites: {seen}). Write one time step as a function "
            "and pass it to numpyro.contrib.control_flow.scan."
        )
    for name in fold.initial:
        if survey.sites[name].is_scaled:
            raise refuse_scaled(survey.sites[name].site)
    given = {survey.value_of(n): _as_site(values[n], survey.value_of(n)) for n in fold.parameters}
    first = [v if isinstance(v, Var) else Var(jax.typeof(_unless_head(v))) for v in fold.first]
    zeros = {var: _unless_head(v) for var, v in zip(first, fold.first, strict=True) if var is not v}
    headed = [survey.value_of(drawn.name) for drawn in fold.heads]
    start, loop = lift(survey.graph, headed, first, given | zeros), fold.loops[0]
    is_plain = len(fold.loops) == 1 and not (fold.observed or fold.series or loop.stacked)
    if not is_plain or fold.reports or loop.program is None:
        declaration, xs = _composed(fold, start, given)
    else:
        assert survey.step is not None
        numbers = survey.graph.evaluate([*loop.constants, *(var for var, _ in loop.series)], given)
        step, xs = filled(loop.program, numbers), numbers[len(loop.constants) :]
        xs = [x if isinstance(x, jax.core.Tracer) else np.asarray(x) for x in xs]
        declaration = Declaration(start, step, loop.states, loop.reports, survey.step.inputs)
    return Reading(declaration, xs, fold.length, _outline(fold, given))


def _unless_head(first: Any) -> np.ndarray:
    return np.zeros(()) if isinstance(first, Head) else first


def _head_names(drawn: Drawn) -> tuple[str, ...]:
    return tuple(f"{drawn.name} ({element + 2})" for element in range(drawn.head))


def _draw_head(fold: Fold, drawn: Drawn, given: dict[Var, Any]) -> Any:
    """Marks each leading element as a site, and gives the whole array with zeros after them."""
    node, axis = fold.survey.nodes[drawn.name], drawn.axis or 0
    operands, elements = fold.graph.evaluate(node.inputs, given), []
    for element, name in enumerate(_head_names(drawn)):
        pairs = zip(map(jnp.asarray, operands), leaf_axes(node, axis), strict=True)
        cut = [v if a is None else jax.lax.index_in_dim(v, element, a) for v, a in pairs]
        site, distribution, _ = one_element(node, axis, cut)
        elements.append(mark_site(replace(site, name=name), distribution, None))
    rest = jnp.zeros((fold.length, *elements[0].shape), elements[0].dtype)
    return jnp.moveaxis(jnp.concatenate([jnp.stack(elements), rest]), 0, axis)


def _as_site(value: Any, var: Var) -> Any:
    library = jnp if isinstance(value, jax.core.Tracer) else np
    return library.broadcast_to(library.asarray(value, var.aval.dtype), var.shape)


def _composed(fold: Fold, start: Program, given: dict[Var, Any]) -> tuple[Declaration, list[Any]]:
    owners: list[Any] = [*fold.loops, *fold.memories]
    places = [(loop, place) for loop in fold.loops for place in range(len(loop.states))]
    places += [(memory, 0) for memory in fold.memories]
    variables: dict[str, Variable] = {}
    for owner, place in places:
        state = owner.states[place] if isinstance(owner, Loop) else owner.variable
        name = unused_name(state.name, variables)
        variables[name] = replace(state, name=name)
    states, loops = tuple(variables.values()), {term.tag: term for term in fold.tagged(Loop)}
    variables |= {report.name: report for loop in fold.loops for report in loop.reports}
    extra: list[Term] = []
    for name, sink in fold.reports.items():
        if name not in variables:
            shape, axis = (var := fold.survey.deterministic[name]).shape, sink.placement.axis
            like = jax.ShapeDtypeStruct(
                [s for a, s in enumerate(shape) if a != axis], var.aval.dtype
            )
            variables |= {layer: Variable.like(layer, like) for layer in sink.placement.layers}
            extra += sink.terms
    terms = closure([*fold.terms, *extra])
    wholes, rows, tables = (fold.tagged(kind, terms) for kind in (Whole, Rows, Table))
    numbers = fold.graph.evaluate([term.tag.var for term in (*wholes, *rows)], given)
    xs = [rows_of(v, *term.tag[1:]) for term, v in zip(rows, numbers[len(wholes) :], strict=True)]
    xs += [term.tag.values for term in tables]

    def step(old: list[Any], x: list[Any]) -> list[Any]:
        before = {(id(owner), place): v for (owner, place), v in zip(places, old, strict=True)}
        leaves = {
            term: before[id(term.tag.owner), term.tag.place] for term in fold.tagged(Old, terms)
        }
        leaves |= zip((*wholes, *rows, *tables), (*numbers[: len(wholes)], *x), strict=True)
        values = evaluate(terms, leaves)
        new, reports = [], []
        for owner in owners:
            if isinstance(owner, Loop):
                results, count = values[loops[owner]], len(owner.states)
                new += results[:count]
                reports += results[count : count + len(owner.reports)]
            else:
                new.append(values[owner.new] if owner.new else before[id(owner), 0])
        return [*new, *reports, *(values[term] for term in extra)]

    def begin() -> list[Any]:
        heads = {drawn.name: (_draw_head(fold, drawn, given), drawn.axis) for drawn in fold.heads}
        values = start.replay(mark_site, [whole for whole, _ in heads.values()])
        for place, first in enumerate(fold.first):
            if isinstance(first, Head):
                values[place] = heads[first.site][0].take(first.element, heads[first.site][1])
        return [jnp.broadcast_to(v, state.shape) for v, state in zip(values, states, strict=True)]

    inputs = [Variable(f"x{i}", x.shape[1:], x.dtype) for i, x in enumerate(xs)]
    declaration = declare(begin, step, states, [*variables.values()][len(states) :], inputs)
    names = [site.name for p in (declaration.initial, declaration.transition) for site in p.sites]
    if twice := [name for name in names if names.count(name) > 1]:
        raise DeclarationError(f"Two sites are named '{twice[0]}'. Rename one.")
    return declaration, xs


def rows_of(array: Any, axis: int, index: np.ndarray) -> Any:
    library = jnp if isinstance(array, jax.core.Tracer) else np
    rows = library.moveaxis(library.asarray(array), axis, 0)
    return rows if np.array_equal(index, np.arange(len(rows))) else rows[np.maximum(index, 0)]


def _outline(fold: Fold, given: dict[Var, Any]) -> Outline:
    survey, every = fold.survey, np.arange(fold.length)
    placements = {name: sink.placement for name, sink in (fold.observed | fold.reports).items()}
    for drawn in (term.tag for term in fold.tagged(Drawn)):
        layers = {drawn.name: drawn.elements}
        placements[drawn.name] = Placement(drawn.axis, drawn.steps, layers, _head_names(drawn))
    for loop in fold.loops:
        if loop.site:
            axis = loop.stacked[survey.value_of(loop.site)][1]
            placements[loop.site] = Placement(axis, every, {loop.site: every})
    served = {*placements, *fold.parameters, *fold.initial}
    later = [name for name, s in survey.sites.items() if s.role == "latent" and name not in served]
    for name, var in survey.deterministic.items():
        is_random = fold.unknown_in([var]) or not given.keys().isdisjoint(
            node.outputs[0] for node in survey.graph.behind([var]) if node.outputs
        )
        later += [name] if is_random and name not in served else []
    data = {}
    log_density: Any = 0.0
    for name, outer in survey.sites.items():
        if outer.role == "data" and name not in served:
            node = survey.nodes[name]
            leaves = survey.graph.evaluate(node.inputs, given)
            distribution, raw = node.params["tree"].unflatten(leaves)
            seen = observation(outer.site, distribution, raw.value, raw.power)
            log_density += log_likelihood(outer.site, distribution, seen)
            data[name] = jnp.where(seen.present, seen.value, jnp.nan)
    return Outline(
        placements=placements,
        hidden=frozenset(memory.variable.name for memory in fold.memories),
        data=data,
        log_density=log_density,
        only_in_draws=tuple(later),
        complete=partial(complete_draws, survey, tuple(later)),
        is_uniform=not fold.memories and not fold.tagged(Table) and not data,
    )
