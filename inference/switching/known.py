"""Evaluates a function of which some inputs are unknown, to find the outputs that they cannot move.

The analysis is sound for finite inputs: an element counts as known only by a rule listed here.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cardiozoo.inference.declaration.axes import ELEMENTWISE
from cardiozoo.inference.declaration.dependence import MOVES
from cardiozoo.inference.declaration.graph import Graph, Node

_CALLS = ("jit", "pjit", "custom_jvp_call")


class Partial(NamedTuple):
    value: Any  # one where it is not known, which absorbs nothing
    known: Any  # a boolean array, or True for all of it


def partly_evaluate(function: Callable[..., Any], args: Any, known: Sequence[bool]) -> Any:
    """`function(*args)` and, in the same tree, which elements are certain. `known` is by leaf."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    inputs = [
        Partial(leaf, True) if flag else _unknown(leaf)
        for leaf, flag in zip(jax.tree.leaves(args), known, strict=True)
    ]
    outputs, tree = _evaluate(closed, inputs), jax.tree.structure(shapes)
    values, masks = [output.value for output in outputs], map(_mask, outputs)
    return jax.tree.unflatten(tree, values), jax.tree.unflatten(tree, masks)


def _evaluate(closed: Any, inputs: Sequence[Partial]) -> list[Partial]:
    graph = Graph(closed, _CALLS)
    seeds = dict(zip(graph.inputs, inputs, strict=True))
    values = graph.propagate(seeds, lambda constant: Partial(constant, True), _apply)
    return [values[var] for var in graph.outputs]


def _apply(node: Node, operands: list[Partial]) -> list[Partial]:
    name = node.name
    if all(operand.known is True for operand in operands):
        return [Partial(value, True) for value in node.bind(*[o.value for o in operands])]
    if name == "while":  # might never end on stand-ins
        return [_unknown(var.aval) for var in node.outputs]
    values = node.bind(*[operand.value for operand in operands])
    masks = _known_outputs(node, operands)
    return [
        Partial(jnp.where(mask, value, jnp.ones_like(value)), mask)
        for value, mask in zip(values, masks, strict=True)
    ]


def _known_outputs(node: Node, operands: list[Partial]) -> list[Any]:
    name, masks = node.name, [_mask(operand) for operand in operands]
    values = [operand.value for operand in operands]
    if name in ("scatter", "scatter-add"):
        doubts = [(~masks[k]).astype(node.inputs[k].aval.dtype) for k in (0, 2)]
        return [(node.bind(*[doubts[0], values[1], doubts[1]])[0] == 0) & masks[1].all()]
    if name in MOVES:
        count = len(operands[MOVES[name]])
        flags = [m.astype(v.aval.dtype) for m, v in zip(masks[:count], node.inputs, strict=False)]
        placed = _all(masks[count:])
        return [(moved == 1) & placed for moved in node.bind(*[*flags, *values[count:]])]
    if name == "reduce_sum":
        return [masks[0].all(node.params["axes"])]
    if name == "dot_general":
        live, doubted = [value != 0 for value in values], [~mask for mask in masks]
        dims = node.params["dimension_numbers"]
        pairs = (live[0], doubted[1]), (doubted[0], live[1])
        return [sum(jax.lax.dot_general(1.0 * a, 1.0 * b, dims) for a, b in pairs) == 0]
    if name == "select_n":
        agree = [mask & (value == values[1]) for mask, value in zip(masks, values, strict=True)]
        chosen = jax.lax.select_n(values[0], *masks[1:])
        return [(masks[0] & chosen) | reduce(jnp.logical_and, agree[1:])]
    if name in ELEMENTWISE:
        return [reduce(jnp.logical_and, masks) | _absorbed(name, values)]
    return [_all(masks)] * len(node.outputs)


def _absorbed(name: str, values: list[Any]) -> Any:
    """Where one operand settles the result. Stand-ins are ones, so they never do."""
    if name == "mul":
        return (values[0] == 0) | (values[1] == 0)
    if name == "div":
        return values[0] == 0
    if name in ("add", "sub"):
        return jnp.isinf(values[0]) | jnp.isinf(values[1])
    return False


def _unknown(like: Any) -> Partial:
    return Partial(jnp.ones(like.shape, like.dtype), jnp.zeros(like.shape, bool))


def _mask(item: Partial) -> Array:
    return jnp.broadcast_to(item.known, np.shape(item.value))


def _all(masks: Sequence[Array]) -> Any:
    return jnp.array([mask.all() for mask in masks], bool).all()
