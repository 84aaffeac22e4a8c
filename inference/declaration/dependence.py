"""How each output of a function depends on its inputs: not at all, affinely, or otherwise.

The analysis is sound: an operation counts as affine only if it is listed here.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from cardiozoo.inference.declaration.graph import CALLS, Fact, Graph, Node, inner_jaxprs

Sources = frozenset[Any]

REARRANGEMENTS = frozenset(
    "broadcast_in_dim reshape squeeze expand_dims transpose rev slice concatenate stack unstack "
    "split pad tile copy copy_p device_put".split()
)
# These only move the elements of some operands about; the others are indices.
MOVES = dict.fromkeys(REARRANGEMENTS - {"device_put"}, slice(None)) | {
    "gather": slice(0, 1),
    "dynamic_slice": slice(0, 1),
    "dynamic_update_slice": slice(0, 2),
    "scatter": slice(0, 3, 2),
}
PRODUCTS = frozenset(["mul", "dot_general", "conv_general_dilated"])
_SUMS = frozenset("add add_any sub neg reduce_sum cumsum real imag complex conj fft".split())
_AFFINE = REARRANGEMENTS | PRODUCTS | _SUMS
# Affine in these operands while the others (indices, predicates, divisors) are held fixed.
_AFFINE_OPERANDS = MOVES | {
    "div": slice(0, 1),
    "scatter-add": slice(0, 3, 2),
    "select_n": slice(1, None),
    "triangular_solve": slice(1, 2),
}


class Dependence(NamedTuple):
    sources: Sources = frozenset()
    bent: frozenset[tuple[Any, str]] = frozenset()  # (source, the nonlinear operation it met)
    products: frozenset[tuple[Sources, Sources]] = frozenset()  # affine in either side, not both


def dependence(closed: Any, inputs: Sequence[Hashable | None]) -> list[Dependence]:
    """`inputs` labels each input of the jaxpr with its source, or None for a constant."""
    seeds = [Dependence(frozenset([] if label is None else [label])) for label in inputs]
    return facts_of_outputs(closed, seeds, lambda _: Dependence(), _rule)


def facts_of_outputs(
    closed: Any,
    inputs: Sequence[Fact],
    of_constant: Callable[[Any], Fact],
    rule: Callable[[Node, list[Fact]], Fact],
    leaving: Callable[[Node, list[Fact], Fact], Fact] = lambda node, operands, fact: fact,
) -> list[Fact]:
    """`Graph.propagate` through calls. To the rule, a `cond` is a choice among its branches.

    `leaving` may revise a fact as it comes out of a call.
    """

    def outputs_of(node: Node, facts: list[Fact]) -> list[Fact]:
        if node.name in CALLS:
            inner = facts_of_outputs(next(inner_jaxprs(node.params)), facts, of_constant, rule)
            return [leaving(node, facts, fact) for fact in inner]
        if node.name != "cond":
            return [rule(node, facts)] * len(node.outputs)
        branches = (
            facts_of_outputs(b, facts[1:], of_constant, rule) for b in node.params["branches"]
        )
        return [
            rule(Node(lax.select_n_p, {}, (), (var,)), [facts[0], *options])
            for var, *options in zip(node.outputs, *branches, strict=True)
        ]

    graph = Graph(closed)
    facts = graph.propagate(dict(zip(graph.inputs, inputs, strict=True)), of_constant, outputs_of)
    return [facts[var] for var in graph.outputs]


def _rule(node: Node, operands: list[Dependence]) -> Dependence:
    if not any(operand.sources for operand in operands):
        return Dependence()
    if node.name in PRODUCTS and all(operand.sources for operand in operands):
        pair = (operands[0].sources, operands[1].sources)
        shared = frozenset((source, "a square") for source in pair[0] & pair[1])
        return _join([*operands, Dependence(bent=shared, products=frozenset([pair]))])
    affine = range(len(operands))[affine_operands(node)]
    return _join([o if i in affine else _bend(o, node.name) for i, o in enumerate(operands)])


def affine_operands(node: Node) -> slice:
    name = node.name
    if not jnp.issubdtype(node.outputs[0].aval.dtype, jnp.inexact):
        return slice(0)
    is_identity = name == "convert_element_type" or (
        name == "integer_pow" and node.params["y"] == 1
    )
    return slice(None) if name in _AFFINE or is_identity else _AFFINE_OPERANDS.get(name, slice(0))


def _bend(operand: Dependence, operation: str) -> Dependence:
    straight = operand.sources - {source for source, _ in operand.bent}
    return operand._replace(bent=operand.bent | {(source, operation) for source in straight})


def _join(parts: Sequence[Dependence]) -> Dependence:
    return Dependence(*(frozenset().union(*sets) for sets in zip(*parts, strict=True)))
