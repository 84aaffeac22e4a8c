"""The backend's one view of a jaxpr: a flat list of nodes that can be walked and evaluated."""

from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.extend import core

from cardiozoo.inference.speed.host import on_host

Fact = TypeVar("Fact")
Bind = Callable[..., Sequence[Any]]  # (node, *operands) -> results
PLAIN_CALLS = frozenset(["jit", "pjit", "closed_call", "remat2"])
CALLS = PLAIN_CALLS | {"custom_jvp_call", "custom_vjp_call"}
MARKS: set[core.Primitive] = set()  # the backend's own primitives, which stand for statements


class Var:
    __slots__ = ("aval", "literal")

    def __init__(self, aval: Any, literal: core.Literal | None = None) -> None:
        self.aval, self.literal = aval, literal

    @property
    def shape(self) -> tuple[int, ...]:
        return self.aval.shape


class Node(NamedTuple):
    primitive: core.Primitive
    params: dict[str, Any]
    inputs: tuple[Var, ...]
    outputs: tuple[Var, ...]

    @property
    def name(self) -> str:
        return self.primitive.name

    def bind(self, *operands: Any, **changed: Any) -> list[Any]:
        params = self.primitive.get_bind_params(self.params | changed)
        results = self.primitive.bind(*operands, **params)
        return results if self.primitive.multiple_results else [results]


class Graph:
    """`inline` names the calls to open up; those that rest on no input and no mark stay whole."""

    def __init__(self, closed: Any, inline: Container[str] = ()) -> None:
        self.nodes: list[Node] = []
        self.constants: dict[Var, Any] = {}
        self.inputs = [Var(var.aval) for var in opened(closed).invars]
        self._inline = inline
        self.varying = set(self.inputs)  # the variables that rest on an input or a mark
        self.outputs = self._add(closed, self.inputs)
        self.producer = {var: node for node in self.nodes for var in node.outputs}

    @classmethod
    def of(
        cls, function: Callable[..., Any], *args: Any, inline: Container[str] = ()
    ) -> tuple["Graph", Any]:
        """The graph of `function(*args)`, and the function's result as a tree of `Var`."""
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        graph = cls(closed, inline)
        return graph, jax.tree.unflatten(jax.tree.structure(shapes), graph.outputs)

    def _add(self, closed: Any, inputs: Sequence[Var]) -> list[Var]:
        jaxpr = opened(closed)
        own = dict(zip(jaxpr.invars, inputs, strict=True))
        for var, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            own[var] = Var(var.aval)
            self.constants[own[var]] = np.asarray(value) if isinstance(value, np.ndarray) else value

        def fetch(atom: Any) -> Var:
            if not isinstance(atom, core.Literal):
                return own[atom]
            self.constants[var := Var(atom.aval, atom)] = atom.val
            return var

        for eqn in jaxpr.eqns:
            operands = tuple(map(fetch, eqn.invars))
            varies = eqn.primitive in MARKS or not self.varying.isdisjoint(operands)
            if varies and eqn.primitive.name in self._inline:
                results = self._add(next(inner_jaxprs(eqn.params)), operands)
            else:
                results = [Var(var.aval) for var in eqn.outvars]
                self.nodes.append(Node(eqn.primitive, eqn.params, operands, tuple(results)))
                self.varying.update(results if varies else ())
            own.update(zip(eqn.outvars, results, strict=True))
        return list(map(fetch, jaxpr.outvars))

    def behind(self, outputs: Iterable[Var], given: Container[Var] = ()) -> list[Node]:
        """The nodes that compute `outputs` from the `given` variables, in order."""
        live, kept = {var for var in outputs if var not in given}, []
        for node in reversed(self.nodes):
            if not live.isdisjoint(node.outputs):
                kept.append(node)
                live.update(var for var in node.inputs if var not in given)
        return kept[::-1]

    def inputs_behind(self, output: Var) -> set[Var]:
        used = {output, *(var for node in self.behind([output]) for var in node.inputs)}
        return used.intersection(self.inputs)

    def propagate(
        self,
        seeds: Mapping[Var, Fact],
        of_constant: Callable[[Any], Fact],
        rule: Callable[[Node, list[Fact]], Sequence[Fact]],
    ) -> dict[Var, Fact]:
        """A fact about each variable, from the facts about its node's operands."""
        facts = {var: of_constant(value) for var, value in self.constants.items()} | dict(seeds)
        for node in self.nodes:
            if node.outputs and node.outputs[0] not in seeds:
                results = rule(node, [facts[var] for var in node.inputs])
                facts.update(zip(node.outputs, results, strict=True))
        return facts

    def evaluate(
        self, outputs: Sequence[Var], given: Mapping[Var, Any], bind: Bind | None = None
    ) -> list[Any]:
        """By default, what needs no tracer is computed at once, so it is a number even in `jit`."""
        values = self.constants | dict(given)
        for node in self.behind(outputs, given):
            results = (bind or eagerly)(node, *(values[var] for var in node.inputs))
            values.update(zip(node.outputs, results, strict=True))
        return [_typed(values[var], var) for var in outputs]


def eagerly(node: Node, *operands: Any) -> list[Any]:
    if any(isinstance(operand, jax.core.Tracer) for operand in operands):
        return node.bind(*operands)
    if len(node.outputs) == 1:
        result = on_host(node.name, node.params, operands, node.outputs[0].aval.dtype)
        if result is not None:
            return [result]
    with jax.core.eval_context():
        return node.bind(*operands)


def opened(jaxpr: Any) -> core.Jaxpr:
    return getattr(jaxpr, "jaxpr", jaxpr)


def inner_jaxprs(params: dict[str, Any]) -> Iterator[Any]:
    for value in params.values():
        for item in value if isinstance(value, tuple | list) else [value]:
            if isinstance(item, core.Jaxpr | core.ClosedJaxpr):
                yield item


def primitives_in(jaxpr: Any) -> set[str]:
    """The names of its primitives at any depth. A custom reverse rule hides what it covers."""
    found = set()
    for eqn in opened(jaxpr).eqns:
        found.add(eqn.primitive.name)
        if eqn.primitive.name != "custom_vjp_call":
            found.update(*map(primitives_in, inner_jaxprs(eqn.params)))
    return found


def _typed(value: Any, var: Var) -> Any:
    return value if isinstance(value, jax.Array) else np.asarray(value, var.aval.dtype)
