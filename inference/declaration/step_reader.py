"""Traces the function that a model hands to `scan`, and names its states."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from cardiozoo.inference.declaration.capture import ScanCall, StepRecorder, as_array
from cardiozoo.inference.declaration.declaration import Variable
from cardiozoo.inference.declaration.graph import MARKS, Graph, Var
from cardiozoo.inference.declaration.lookups import series_looked_up
from cardiozoo.inference.declaration.program import Program, lift, site_values
from cardiozoo.inference.declaration.sites import Site
from cardiozoo.inference.errors import DeclarationError

Marked = list[tuple[Site, Array]]

scan_p = core.Primitive("numpyro_scan")  # operands: traced constants, first carry, series
scan_p.multiple_results = True
scan_p.def_abstract_eval(lambda *_, results: results)
MARKS.add(scan_p)


class StepReader:
    """`read` fills the attributes, and leaves a `scan_p` in the trace of the whole model."""

    length: int
    states: tuple[Variable, ...]
    reports: tuple[Variable, ...]
    inputs: tuple[Variable, ...]
    outputs: list[Var]  # what the scan stacks
    traced: list[Var]  # the constants that belong to the trace of the whole model
    recorder: StepRecorder

    def read(self, call: ScanCall, initial_sites: Marked) -> tuple[int, StepRecorder, Any, Any]:
        """The length, the recorder, and stand-ins for the scan's last carry and stacked outputs."""
        first, carry_tree = jax.tree.flatten(call.carry)
        if not first:
            raise DeclarationError("The scan's carry is empty. Put the model's state in it.")
        xs, xs_tree = jax.tree.flatten(call.xs)
        xs = list(map(as_array, xs))
        self.length = _length(xs, call.length)
        types = [Variable.like("", leaf) for leaf in first]

        def step(old: list[Array], x: list[Array]) -> Any:
            self.recorder = recorder = StepRecorder(call.givers, self.length)
            with recorder:
                carry, output = call.step(
                    jax.tree.unflatten(carry_tree, old), jax.tree.unflatten(xs_tree, x)
                )
            self._name(call.carry, carry, recorder, initial_sites)
            reports = [recorder.deterministic[v.name] for v in self.reports]
            return [*jax.tree.leaves(carry), *reports], output

        def trace(variables: Any) -> Any:
            return Graph.of(step, [v.abstract for v in variables], [_row(x).abstract for x in xs])

        graph, (self._results, output) = trace(types)
        if [v.dtype for v in types] != [v.dtype for v in self.states]:  # as in a first carry of 0
            graph, (self._results, output) = trace(self.states)
        self._graph, (self.outputs, output_tree) = graph, jax.tree.flatten(output)
        series = dict(zip(graph.inputs[len(first) :], xs, strict=True))
        series |= series_looked_up(graph, series, self.length)
        self._inputs = [*graph.inputs[: len(first)], *series]
        self.inputs = tuple(Variable(f"x{i}", v.shape, v.aval.dtype) for i, v in enumerate(series))
        self.traced = [v for v, c in graph.constants.items() if isinstance(c, jax.core.Tracer)]
        results = scan_p.bind(
            *(graph.constants[var] for var in self.traced),
            *(jnp.asarray(f, v.dtype) for f, v in zip(first, self.states, strict=True)),
            *(x.astype(var.aval.dtype, copy=False) for var, x in series.items()),
            results=(
                *(jax.core.ShapedArray(v.shape, v.dtype) for v in self.states),
                *(
                    jax.core.ShapedArray((self.length, *v.shape), v.aval.dtype)
                    for v in self.outputs
                ),
            ),
        )
        last, stacked = results[: len(first)], results[len(first) :]
        return (
            self.length,
            self.recorder,
            jax.tree.unflatten(carry_tree, last),
            jax.tree.unflatten(output_tree, stacked),
        )

    def program(self, outputs: list[Var]) -> Program:
        """The step, which also returns `outputs`. Each constant in `traced` is its `Var`."""
        given, sites = {var: var for var in self.traced}, site_values(self._graph)
        return lift(self._graph, self._inputs, [*self._results, *outputs], given, sites)

    def _name(self, first: Any, carry: Any, step: StepRecorder, initial_sites: Marked) -> None:
        expected: Any = jax.tree.structure(first)
        if expected != jax.tree.structure(carry):
            raise DeclarationError(
                f"The step returns the carry {jax.tree.structure(carry)}, but the scan starts from "
                f"{expected}. Give both the same keys."
            )
        states: list[Variable] = []
        pairs = zip(jax.tree.leaves_with_path(first), jax.tree.leaves(carry), strict=True)
        for (path, old), new in pairs:
            site, initial = _site_of(new, step.sites), _site_of(old, initial_sites)
            reported = (name for name, value in step.deterministic.items() if value is new)
            own_name = site.name if site and not site.observed else next(reported, None)
            name = _name_of(path, own_name, [state.name for state in states])
            if np.shape(old) != np.shape(new):
                raise DeclarationError(
                    f"State '{name}' starts with shape {np.shape(old)}, but the step returns "
                    f"{np.shape(new)}. Broadcast the first carry to that shape."
                )
            if step.deterministic.get(name, new) is not new:
                raise DeclarationError(
                    f"'{name}' names both a state and a different deterministic site. Rename one."
                )
            states.append(_variable(name, new, site, initial))
        self.states = tuple(states)
        self.reports = tuple(
            _variable(name, value, _site_of(value, step.sites))
            for name, value in step.deterministic.items()
            if name not in {state.name for state in states}
        )


def _variable(name: str, value: Any, site: Site | None, initial: Site | None = None) -> Variable:
    variable = Variable.like(name, value)
    return replace(
        variable,
        site=site.name if site else None,
        is_angle=any(source.kind == "angle" for source in (site, initial) if source),
        categories=variable.categories or (site.categories if site else None),
    )


def _row(series: Any) -> Variable:
    return Variable.like("", jax.ShapeDtypeStruct(series.shape[1:], series.dtype))


def _site_of(value: Any, marked: Marked) -> Site | None:
    return next((site for site, site_value in marked if site_value is value), None)


def _name_of(path: tuple[Any, ...], own_name: str | None, taken: list[str]) -> str:
    """Dict keys and field names win; a bare or tuple entry takes its site's name."""
    keys = [getattr(key, "key", getattr(key, "name", None)) for key in path]
    parts = [jax.tree_util.keystr((key,), simple=True) for key in path]
    if any(key is not None for key in keys):
        return "_".join(parts)
    return own_name if own_name and own_name not in taken else "_".join(["state", *parts])


def _length(xs: list[Any], length: int | None) -> int:
    if any(x.ndim == 0 for x in xs):
        raise DeclarationError("Every array in the scan's xs needs time on its first axis.")
    if odd := [x.dtype for x in xs if not jnp.issubdtype(x.dtype, jnp.number) and x.dtype != bool]:
        raise DeclarationError(f"The scan's xs hold an array of type {odd[0]}. Pass numbers.")
    lengths = {len(x) for x in xs} | ({int(length)} if length else set())
    if len(lengths) > 1:
        raise DeclarationError(f"The scan's xs and length disagree: {sorted(lengths)} steps.")
    if not lengths or 0 in lengths:
        raise DeclarationError("The scan has no steps. Pass the data, or a length.")
    return lengths.pop()
