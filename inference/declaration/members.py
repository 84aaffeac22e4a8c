"""Splits a model whose plate holds independent sequences into one small model for each member."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cardiozoo.inference.declaration.declaration import Declaration, Reading, Variable
from cardiozoo.inference.declaration.distribution_axes import MixesError
from cardiozoo.inference.declaration.graph import PLAIN_CALLS, Graph, Node, Var
from cardiozoo.inference.declaration.program import Program, lift, mark_site, site_p, site_values
from cardiozoo.inference.declaration.slicing import (
    Along,
    Rows,
    Slicer,
    Table,
    Term,
    Whole,
    closure,
    evaluate,
    follow,
)


class PlateAxes(NamedTuple):
    """Where one plate lies in each array that has it."""

    size: int
    variables: dict[str, int]  # states and reports
    sites: dict[str, int]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Part:
    """An array of which each member takes its own row, unless `axis` is None."""

    array: Any
    axis: int | None = field(metadata={"static": True})

    def of(self, member: Any) -> Any:
        if self.axis is None:
            return self.array
        is_traced = any(isinstance(a, jax.core.Tracer) for a in (self.array, member))
        return (jnp if is_traced else np).take(self.array, member, self.axis)


@dataclass(frozen=True)
class Members:
    axes: PlateAxes
    template: Reading  # with a `_Part` for each array

    def reading(self, member: Any) -> Reading:
        def fill(part: Any) -> Any:
            return part.of(member) if isinstance(part, _Part) else part

        declaration, xs = jax.tree.map(fill, self.template[:2], is_leaf=lambda a: type(a) is _Part)
        return self.template._replace(declaration=declaration, xs=xs)


def plates_of(declaration: Declaration) -> dict[str, int]:
    sites = (*declaration.initial.sites, *declaration.transition.sites)
    return {name: site.shape[axis] for site in sites for name, axis in site.plates}


def plate_axes(declaration: Declaration, plate: str) -> PlateAxes:
    """From the sites under the plate to whatever is computed from them, element by element."""
    size, (start, step) = plates_of(declaration)[plate], _graphs(declaration)
    sites = {
        site.name: len(site.shape) + dict(site.plates)[plate]
        for site in (*declaration.initial.sites, *declaration.transition.sites)
        if plate in dict(site.plates)
    }
    names = [v.name for v in (*declaration.states, *declaration.reports)]
    old = dict(zip(names, step.inputs[len(declaration.transition.constants) :], strict=False))
    variables: dict[str, int] = {}
    for graph in (start, step, step):
        seeds = {
            var: sites.get(graph.producer[var].params["site"].name) for var in site_values(graph)
        }
        if graph is step:
            seeds |= {old[v.name]: variables.get(v.name) for v in declaration.states}
        along = {v: None if a is None else Along(a, np.arange(size)) for v, a in seeds.items()}
        facts = follow(graph, {var: None for var in graph.inputs} | along, lambda _: None)
        for name, var in zip(names, graph.outputs, strict=False):
            if isinstance(fact := facts[var], Along) and np.array_equal(
                fact.positions, range(size)
            ):
                variables |= {} if fact.axis is None else {name: fact.axis}
    return PlateAxes(size, variables, sites)


def find_members(reading: Reading) -> Members | None:
    """None unless some plate holds every observed site, and nothing links its members."""
    declaration = reading.declaration
    for plate, size in plates_of(declaration).items():
        if size > 1 and all(plate in dict(site.plates) for site in declaration.observed_sites):
            try:
                return _split(reading, plate_axes(declaration, plate))
            except MixesError:
                continue
    return None


def _graphs(declaration: Declaration) -> tuple[Graph, Graph]:
    """Their inputs are the constants, and then those of the program."""

    def graph_of(program: Program) -> Graph:
        code, count = program.code, len(program.constants)
        types = [
            jax.ShapeDtypeStruct(*code.types[slot]) for slot in (*code.constants, *code.inputs)
        ]

        def replay(*leaves: Any) -> list[Any]:
            return Program(list(leaves[:count]), code).replay(mark_site, leaves[count:])

        return Graph.of(replay, *types, inline=PLAIN_CALLS)[0]

    return graph_of(declaration.initial), graph_of(declaration.transition)


def _split(reading: Reading, axes: PlateAxes) -> Members:
    declaration = reading.declaration
    for state in declaration.states:  # one that follows from the inputs may be a member's too
        if state.name not in axes.variables and state.shape.count(axes.size) == 1:
            axes.variables[state.name] = state.shape.index(axes.size)

    def of_member(v: Variable) -> Variable:
        return replace(
            v, shape=tuple(s for a, s in enumerate(v.shape) if a != axes.variables.get(v.name))
        )

    states, reports = (
        tuple(map(of_member, vs)) for vs in (declaration.states, declaration.reports)
    )
    start, step = _graphs(declaration)
    first, _ = _Member(start, declaration.initial, axes, ()).program(states, [])
    slicer = _Member(step, declaration.transition, axes, states)
    later, xs = slicer.program((*states, *reports), reading.xs)
    inputs = tuple(
        Variable(f"x{i}", *later.code.types[slot])
        for i, slot in enumerate(later.code.inputs[len(states) :])
    )
    return Members(
        axes, Reading(Declaration(first, later, states, reports, inputs), xs, reading.length)
    )


class _Member(Slicer):
    def __init__(self, graph: Graph, whole: Program, axes: PlateAxes, old: Any) -> None:
        super().__init__(graph)
        self._axes, self._every, count = axes, np.arange(axes.size), len(whole.constants)
        self._numbers = graph.constants | dict(zip(graph.inputs, whole.constants, strict=False))
        self._old = dict(zip(graph.inputs[count:], old, strict=False))
        self._series = graph.inputs[count + len(old) :]
        seeds = {v: v in self._old and self._old[v].name in axes.variables for v in graph.inputs}
        self._is_own = graph.propagate(
            seeds,
            lambda _: False,
            lambda n, own: [n.primitive is site_p or any(own)] * len(n.outputs),
        )

    def program(self, results: tuple[Variable, ...], xs: list[Any]) -> tuple[Program, list[_Part]]:
        outputs = [
            self._result(var, v.name) for var, v in zip(self.graph.outputs, results, strict=True)
        ]
        sites = [self._site(self.graph.producer[var], None) for var in site_values(self.graph)]
        terms = closure([*sites, *outputs])
        series, leaves = (
            dict(zip(self._series, xs, strict=True)),
            [t for t in terms if not t.compute],
        )
        varying = [t for t in leaves if not isinstance(t.tag, Table) and t.tag.var in series]
        old = [t for t in leaves if not isinstance(t.tag, Table) and t.tag.var in self._old]
        steady = [t for t in leaves if t not in varying and t not in old]

        def step(constants: list[Any], states: list[Any], rows: list[Any]) -> list[Any]:
            before = dict(zip(self._old, states, strict=True))
            given = dict(zip((*steady, *varying), (*constants, *rows), strict=True))
            values = evaluate(terms, given | {term: before[term.tag.var] for term in old})
            return [values[term] for term in outputs]

        types = [[_type(t.tag) for t in steady], [v.abstract for v in self._old.values()]]
        graph, atoms = Graph.of(step, *types, [_type(t.tag) for t in varying])
        parts = {
            var: _part(t.tag, self._numbers, 0)
            for var, t in zip(graph.inputs, steady, strict=False)
        }
        program = lift(graph, graph.inputs[len(steady) :], atoms, parts, site_values(graph))
        return program, [_part(term.tag, series, 1) for term in varying]

    def _result(self, var: Var, name: str) -> Term:
        if (axis := self._axes.variables.get(name)) is None:
            return self.whole(var)
        return Term(partial(jnp.squeeze, axis=axis), (self.rows(var, axis, self._every),))

    def _site(self, node: Node, wanted: int | None) -> Term:
        site = node.params["site"]
        if wanted is not None:
            self._axes.sites.setdefault(site.name, wanted)
        if (axis := self._axes.sites.get(site.name)) is None or wanted not in (None, axis):
            raise MixesError(site.name)
        parts = (self._statement(node, axis, self._every, None),)
        return self._once(site.name, lambda: Term(lambda statement: mark_site(*statement), parts))

    def _rows(self, var: Var, axis: int, index: np.ndarray, at: int | None) -> Term:
        node = self.graph.producer.get(var)
        if self._is_own[var] and not np.array_equal(index, self._every):
            raise MixesError("another member")
        if (
            var in self._old
            and self._is_own[var]
            and axis != self._axes.variables[self._old[var].name]
        ):
            raise MixesError("another axis")
        if node and node.primitive is site_p:
            return Term(partial(jnp.expand_dims, axis=axis), (self._site(node, axis),))
        try:
            if node:
                return self._through(var, axis, index, None)
            if self._is_own[var] or (var not in self._old and np.array_equal(index, self._every)):
                return self._leaf_rows(var, axis, index)
        except MixesError:
            if self._is_own[var]:
                raise
        number = Term(None, tag=Table(np.maximum(index, 0)))
        return Term(partial(lax.dynamic_index_in_dim, axis=axis), (self.whole(var), number))

    def _whole(self, var: Var, at: int | None) -> Term:
        if self._is_own[var]:
            raise MixesError("all members")
        if var in self.graph.constants:
            return Term(lambda: self.graph.constants[var])
        return (
            self._applied(var, None) if var in self.graph.producer else Term(None, tag=Whole(var))
        )


def _type(leaf: Any) -> jax.ShapeDtypeStruct:
    if isinstance(leaf, Table):
        return jax.ShapeDtypeStruct((), leaf.values.dtype)
    shape = [
        s for a, s in enumerate(leaf.var.shape) if not isinstance(leaf, Rows) or a != leaf.axis
    ]
    return jax.ShapeDtypeStruct(shape, leaf.var.aval.dtype)


def _part(leaf: Any, arrays: dict[Var, Any], time_axes: int) -> _Part:
    if isinstance(leaf, Table):
        return _Part(leaf.values, 0)
    array = arrays[leaf.var]
    array = array if isinstance(array, jax.core.Tracer) else np.asarray(array)
    return _Part(array, leaf.axis + time_axes if isinstance(leaf, Rows) else None)
