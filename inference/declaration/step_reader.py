"""Traces the function that a model hands to `scan`, and names its states."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cardiozoo.inference.declaration.capture import ScanCall, ShapeRecorder, SiteRecorder
from cardiozoo.inference.declaration.declaration import Variable
from cardiozoo.inference.declaration.program import Program, lift
from cardiozoo.inference.declaration.sites import Site
from cardiozoo.inference.errors import DeclarationError

Marked = list[tuple[Site, Array]]


class StepReader:
    """`read` fills the attributes; arrays among them may belong to the trace of the whole model."""

    program: Program
    first_carry: list[Array]
    xs: list[Any]
    length: int
    states: tuple[Variable, ...]
    reports: tuple[Variable, ...]
    inputs: tuple[Variable, ...]

    def read(self, call: ScanCall, initial_sites: Marked) -> tuple[Any, Any]:
        """Returns stand-ins for the scan's last carry and stacked outputs."""
        first, carry_tree = jax.tree.flatten(call.carry)
        if not first:
            raise DeclarationError("The scan's carry is empty. Put the model's state in it.")
        self.length = _length(call)
        series, constant = _split_given(call, self.length)
        self.xs, xs_tree = jax.tree.flatten((call.xs, series))
        self.inputs = tuple(_variable(f"x{i}", np.shape(x)[1:], x) for i, x in enumerate(self.xs))
        types = [_variable("", np.shape(leaf), leaf) for leaf in first]

        def step(*leaves: Array) -> Any:
            x, now = jax.tree.unflatten(xs_tree, leaves[len(first) :])
            given = {name: (v, call.given[name][1]) for name, v in (now | constant).items()}
            with (recorder := SiteRecorder(given)):
                carry, output = call.step(jax.tree.unflatten(carry_tree, leaves[: len(first)]), x)
            self._name(call.carry, carry, recorder, initial_sites)
            reports = [recorder.deterministic[v.name] for v in self.reports]
            return [*jax.tree.leaves(carry), *reports], [v for _, v in recorder.sites], output

        def trace(variables: Any) -> Any:
            shapes = [jax.ShapeDtypeStruct(v.shape, v.dtype) for v in (*variables, *self.inputs)]
            return jax.make_jaxpr(step, return_shape=True)(*shapes)

        closed, (results, sites, output) = trace(types)
        if [v.dtype for v in types] != [v.dtype for v in self.states]:  # as in a first carry of 0
            closed, (results, sites, output) = trace(self.states)
        atoms, count = closed.jaxpr.outvars, len(results)
        self.program = lift(closed.jaxpr, closed.consts, atoms[:count], atoms[count:][: len(sites)])
        self.first_carry = [
            jnp.asarray(f, v.dtype) for f, v in zip(first, self.states, strict=True)
        ]
        stacked = jax.tree.map(lambda y: jnp.zeros((self.length, *y.shape), y.dtype), output)
        return call.carry, stacked

    def _name(self, first: Any, carry: Any, step: SiteRecorder, initial_sites: Marked) -> None:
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
            states.append(_variable(name, np.shape(new), new, site, initial))
        self.states = tuple(states)
        self.reports = tuple(
            _variable(name, np.shape(value), value, _site_of(value, step.sites))
            for name, value in step.deterministic.items()
            if name not in {state.name for state in states}
        )


def _variable(
    name: str, shape: Any, value: Any, site: Site | None = None, initial: Site | None = None
) -> Variable:
    kind = np.dtype(jnp.result_type(value)).kind
    dtype = np.dtype({"f": np.float64, "b": np.bool_}.get(kind, np.int64))
    sources = [source for source in (site, initial) if source]
    is_angle = any(source.kind == "angle" for source in sources)
    categories = 2 if kind == "b" else site.categories if site else None
    return Variable(name, tuple(shape), dtype, site.name if site else None, is_angle, categories)


def _site_of(value: Any, marked: Marked) -> Site | None:
    return next((site for site, site_value in marked if site_value is value), None)


def _name_of(path: tuple[Any, ...], own_name: str | None, taken: list[str]) -> str:
    """Dict keys and field names win; a bare or tuple entry takes its site's name."""
    keys = [getattr(key, "key", getattr(key, "name", None)) for key in path]
    parts = [jax.tree_util.keystr((key,), simple=True) for key in path]
    if any(key is not None for key in keys):
        return "_".join(parts)
    return own_name if own_name and own_name not in taken else "_".join(["state", *parts])


def _length(call: ScanCall) -> int:
    shapes = [np.shape(x) for x in jax.tree.leaves(call.xs)]
    if () in shapes:
        raise DeclarationError("Every array in the scan's xs needs time on its first axis.")
    lengths = {shape[0] for shape in shapes} | ({int(call.length)} if call.length else set())
    if len(lengths) > 1:
        raise DeclarationError(f"The scan's xs and length disagree: {sorted(lengths)} steps.")
    if not lengths or 0 in lengths:
        raise DeclarationError("The scan has no steps. Pass the data, or a length.")
    return lengths.pop()


def _split_given(call: ScanCall, length: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """Values that outer handlers give to the step's sites: series over time, and constants."""
    if not call.given:
        return {}, {}

    def run(xs: Any) -> None:
        call.step(call.carry, jax.tree.map(lambda x: x[0], xs))

    with (recorder := ShapeRecorder()):
        jax.eval_shape(run, call.xs)
    series, constant = {}, {}
    for name in sorted(call.given.keys() & recorder.shapes.keys()):
        value, shape = call.given[name][0], recorder.shapes[name]
        if np.ndim(value) <= len(shape):
            constant[name] = value
        elif np.shape(value)[0] == length:
            series[name] = value
        else:
            raise DeclarationError(
                f"Site '{name}' is given {np.shape(value)[0]} values for {length} steps. Give one "
                "a step, with NaN where it is missing."
            )
    return series, constant
