"""The recursions in a model: its scan, and what amounts to one.

Those are `GaussianRandomWalk`, `GaussianStateSpace`, and a `cumsum` or `lax.scan` over noise.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from cardiozoo.inference.declaration.capture import refuse_scaled
from cardiozoo.inference.declaration.declaration import Variable
from cardiozoo.inference.declaration.graph import Graph, Node, Var
from cardiozoo.inference.declaration.influence import reached
from cardiozoo.inference.declaration.program import Program, mark_site
from cardiozoo.inference.declaration.sites import (
    Observation,
    Site,
    describe_site,
    unwrap,
    value_passed_on,
)
from cardiozoo.inference.declaration.survey import Survey

Body = Callable[[list[Any], list[Any], list[Any]], list[Any]]
"""`(constants, carry, rows) -> the new carry, then the reports, then the outputs`."""


@dataclass(eq=False)
class Loop:
    length: int
    body: Body
    constants: list[Var]
    first: list[Var | np.ndarray]
    series: list[tuple[Var, int]]  # each with its time axis
    states: tuple[Variable, ...]
    stacked: dict[Var, tuple[int, int]]  # each output's place among the results, and its time axis
    last: dict[Var, int] = field(default_factory=dict)
    reports: tuple[Variable, ...] = ()
    site: str | None = None  # the site outside the scan that this loop draws
    program: Program | None = None  # the body, where that is a plain replay


def scan_loop(survey: Survey) -> Loop:
    step, node = survey.step, survey.scan
    assert step is not None and node is not None
    count, traced = len(step.states), len(step.traced)
    first, xs = node.inputs[traced : traced + count], node.inputs[traced + count :]
    used = {var for other in survey.graph.nodes for var in other.inputs}.union(survey.graph.outputs)
    pairs = zip(node.outputs[count:], step.outputs, strict=True)
    outputs = {outer: inner for outer, inner in pairs if outer in used}
    program, outer = (
        step.program([*outputs.values()]),
        dict(zip(step.traced, node.inputs, strict=False)),
    )
    constants = [outer[c] for c in program.constants if isinstance(c, Var)]
    wrapped = {
        (name, kind): _by_step(array, survey, site)
        for site in program.sites
        for name in [site.name]
        for kind, array in zip(("mask", "power"), survey.wrappings[name][1:], strict=True)
        if array is not None
    }
    varying = {key: var for key, (var, has_time) in wrapped.items() if has_time}
    steady = {key: var for key, (var, has_time) in wrapped.items() if not has_time}
    dropped = _inputs_in_disguise(survey, program, constants, [*first, *xs])

    def body(values: list[Any], carry: list[Any], rows: list[Any]) -> list[Any]:
        keys, arrays = [*steady, *varying], [*values[len(constants) :], *rows[len(xs) :]]
        now = dict(zip(keys, arrays, strict=True))

        def choose(site: Site, distribution: Any, data: Observation | None) -> Any:
            if data is not None and site.name in dropped:
                return data.value
            return _wrapped(
                site, distribution, data, *(now.get((site.name, k)) for k in ("mask", "power"))
            )

        return filled(program, values).replay(choose, [*carry, *rows[: len(xs)]])

    before = count + len(step.reports)
    return Loop(
        step.length,
        body,
        [*constants, *steady.values()],
        list(first),
        [(var, 0) for var in (*xs, *varying.values())],
        step.states,
        {var: (before + place, 0) for place, var in enumerate(outputs)},
        {var: place for place, var in enumerate(node.outputs[:count])},
        step.reports,
        program=None if wrapped or dropped else program,
    )


def filled(program: Program, values: list[Any]) -> Program:
    """A step's program, with these values for the constants that the whole model computes."""
    remaining = iter(values)
    constants = [next(remaining) if isinstance(c, Var) else c for c in program.constants]
    return Program(constants, program.code)


def _by_step(array: Var, survey: Survey, site: Site) -> tuple[Var, bool]:
    assert survey.step is not None
    return array, len(array.shape) > len(site.shape) and array.shape[0] == survey.step.length


def _wrapped(site: Site, distribution: Any, data: Observation | None, mask: Any, power: Any) -> Any:
    """Mark a site of the step as the handlers round the scan leave it."""

    def spread(array: Any) -> Any:
        return jnp.broadcast_to(array, (1, *site.shape))[0]

    if mask is not None:
        site = replace(site, is_masked=True)
        distribution = distribution.mask(spread(mask).all(range(-distribution.event_dim, 0)))
    if data is None:
        if power is not None:
            raise refuse_scaled(site)
        return mark_site(site, distribution, None)
    if site.is_imputed:  # its own mask marks gaps, but this one leaves the data as they are
        data = data._replace(value=jnp.where(data.present, data.value, jnp.nan))
        site = replace(site, is_imputed=False)
    if mask is not None:
        data = data._replace(present=data.present & spread(mask))
    if power is not None:
        data = data._replace(power=spread(power) * (1.0 if data.power is None else data.power))
    value = mark_site(site, distribution, data)
    return value if mask is None else value_passed_on(site, data, value)


def _inputs_in_disguise(
    survey: Survey, program: Program, constants: list[Var], inputs: list[Var]
) -> set[str]:
    """The sites given by `handlers.substitute` whose density says nothing of any unknown."""
    assert survey.step is not None
    if not (fixed := survey.step.recorder.fixed):
        return set()

    def is_open(var: Var) -> bool:
        nodes = survey.graph.behind([var])
        return any("site" in n.params and not n.params["site"].observed for n in nodes)

    code = program.code
    traced = [
        s for s, c in zip(code.constants, program.constants, strict=True) if isinstance(c, Var)
    ]
    slots = zip((*traced, *code.inputs), (*constants, *inputs), strict=True)
    seeds = {slot for slot, var in slots if is_open(var)}
    seeds |= {slot for site, slot in code.site_slots.items() if not site.observed}
    return fixed - reached(code, seeds, len(survey.step.states))


def other_loops(survey: Survey, is_latent: Callable[[Var], bool]) -> Iterator[Loop]:
    names = {var: name for name, var in survey.deterministic.items()}
    for node in survey.graph.nodes:
        if not node.outputs or not is_latent(node.outputs[-1]):
            continue
        family = getattr(node.params.get("site"), "family", None)
        if family in _WALKS and not node.params["site"].observed:
            outer = survey.sites[node.params["site"].name]
            if not outer.is_scaled and not outer.site.is_masked:
                yield _WALKS[family](node)
        elif node.name == "cumsum" and not node.params["reverse"]:
            yield _running_sum(node, names)
        elif node.name == "scan" and not node.params["reverse"]:
            loop = _lax_scan(node, names)
            if any(is_latent(var) for var, _ in loop.series):
                yield loop


def _walk(node: Node, time: int, parts: list[Var], first: Any, move: Callable[..., Any]) -> Loop:
    """A site that is a whole path, as one site a step. `time` counts from the end."""
    whole, axis = node.params["site"], len(node.outputs[0].shape) + time
    shape = (*whole.shape[:axis], *whole.shape[axis + 1 :])

    def body(constants: list[Any], carry: list[Any], _: list[Any]) -> list[Any]:
        distribution = move(*constants, jnp.broadcast_to(carry[0], shape))
        site = describe_site(whole.name, distribution, shape, False)
        plates = tuple((name, place + 1) for name, place in whole.plates)
        value = mark_site(replace(site, units=whole.units, plates=plates), distribution, None)
        return [value, value]

    return Loop(
        whole.shape[axis],
        body,
        parts,
        [np.zeros(shape) if first is None else first],
        [],
        (Variable(whole.name, shape, whole.dtype, whole.name),),
        {node.outputs[0]: (1, axis)},
        site=whole.name,
    )


def _declared(node: Node) -> Any:
    """The site's distribution, with each array's `Var` in its place."""
    return unwrap(node.params["tree"].unflatten(node.inputs)[0])


def _random_walk(node: Node) -> Loop:
    return _walk(node, -1, [_declared(node).scale], None, lambda s, last: dist.Normal(last, s))


def _state_space(node: Node) -> Loop:
    def move(matrix: Any, scale_tril: Any, last: Any) -> Any:
        return dist.MultivariateNormal(last @ matrix.T, scale_tril=scale_tril)

    own = _declared(node)
    return _walk(node, -2, [own.transition_matrix, own.scale_tril], own._initial_value, move)


_WALKS = {"GaussianRandomWalk": _random_walk, "GaussianStateSpace": _state_space}


def _running_sum(node: Node, names: dict[Var, str]) -> Loop:
    (output,), axis = node.outputs, node.params["axis"]
    zeros = np.zeros((*output.shape[:axis], *output.shape[axis + 1 :]), output.aval.dtype)
    state = Variable.like(names.get(output, "sum"), zeros)

    def body(_: list[Any], carry: list[Any], rows: list[Any]) -> list[Any]:
        return [carry[0] + rows[0]] * 2

    series = [(node.inputs[0], axis)]
    return Loop(output.shape[axis], body, [], [zeros], series, (state,), {output: (1, axis)})


def _lax_scan(node: Node, names: dict[Var, str]) -> Loop:
    inner = Graph(node.params["jaxpr"])
    # Only a series has an axis more outside the body than inside it.
    series = [v for v, own in zip(node.inputs, inner.inputs, strict=True) if v.shape != own.shape]
    count = sum(v.shape == own.shape for v, own in zip(node.outputs, inner.outputs, strict=True))
    start = len(node.inputs) - len(series) - count
    stacked = {var: (place, 0) for place, var in enumerate(node.outputs) if place >= count}
    shown = {
        inner.outputs[place]: names[var] for var, (place, _) in stacked.items() if var in names
    }
    states = [
        Variable.like(shown.get(var, f"carry_{place}" if count > 1 else "carry"), var.aval)
        for place, var in enumerate(inner.outputs[:count])
    ]

    def body(constants: list[Any], carry: list[Any], rows: list[Any]) -> list[Any]:
        values = [*constants, *carry, *rows]
        typed = {v: jnp.asarray(a, v.aval.dtype) for v, a in zip(inner.inputs, values, strict=True)}
        return inner.evaluate(inner.outputs, typed, Node.bind)

    return Loop(
        node.params["length"],
        body,
        list(node.inputs[:start]),
        list(node.inputs[start : start + count]),
        [(var, 0) for var in series],
        tuple(states),
        stacked,
        {var: place for place, var in enumerate(node.outputs[:count])},
    )
