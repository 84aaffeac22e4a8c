"""`vmap` that keeps the particles on the last axis of every intermediate array.

`jax.vmap` moves them to the front, which leaves the CPU with innermost loops of five or ten
elements. Here the innermost loop runs over particles, and vectorizes.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cardiozoo.inference.declaration.axes import ELEMENTWISE
from cardiozoo.inference.declaration.graph import PLAIN_CALLS, Graph, Node
from cardiozoo.inference.speed import fastmath
from cardiozoo.inference.speed.products import (
    COMBINE,
    LONGEST_UNROLLED_SUM,
    can_unroll,
    outer_products,
    unrolled_reduction,
)
from cardiozoo.inference.speed.storing import apart, stored, terms, worth_storing
from cardiozoo.inference.speed.switch import is_on

_FEWEST_LANES = 4
_LEAST_SUM_APART = 16  # terms; fused with all that follows, a long sum would not be vectorized
_FASTER = {"sin": fastmath.sin, "cos": fastmath.cos}


def each_particle(
    function: Callable[..., Any], count: int, alike: Callable[[Any], Any] | None = None
) -> Callable[..., Any]:
    """`jax.vmap(function, in_axes=-1, out_axes=-1, axis_size=count)`, only faster.

    `alike` picks, from the arguments or from the result, an array of a recursion that began the
    same in all particles. If it rests on nothing but its past, it is computed for one alone.
    """
    if not is_on() or count < _FEWEST_LANES:
        return jax.vmap(function, -1, -1, axis_size=count)

    def mapped(*args: Any) -> Any:
        one = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[:-1], a.dtype), args)
        graph, results = Graph.of(function, *one, inline=PLAIN_CALLS)
        inputs, tree = jax.tree.flatten(args)
        if alike:
            old = alike(jax.tree.unflatten(tree, graph.inputs))
            if graph.inputs_behind(alike(results)) <= {old}:
                pairs = zip(graph.inputs, inputs, strict=True)
                inputs = [a[..., 0] if var is old else a for var, a in pairs]
        return jax.tree.unflatten(jax.tree.structure(results), _evaluate(graph, count, *inputs))

    return mapped


def _evaluate(graph: Graph, count: int, *inputs: Any) -> list[Array]:
    """An array that varies by particle has one axis more than its variable."""
    kept = worth_storing(graph, (), outputs_reused=True)

    def bind(node: Node, *operands: Any) -> list[Any]:
        varies = [np.ndim(a) > len(v.shape) for a, v in zip(operands, node.inputs, strict=True)]
        if not any(varies):
            return node.bind(*operands)
        pairs = zip(node.outputs, _apply(node, operands, varies, count), strict=True)
        if terms(node) >= _LEAST_SUM_APART and node.outputs[0].aval.size <= _LEAST_SUM_APART:
            return [apart(a) for _, a in pairs]
        return [stored(a) if var in kept else a for var, a in pairs]

    outputs = graph.evaluate(graph.outputs, dict(zip(graph.inputs, inputs, strict=True)), bind)
    pairs = zip(graph.outputs, outputs, strict=True)
    return [a if np.ndim(a) > len(var.shape) else _spread(a, count) for var, a in pairs]


def take(tree: Any, index: Array) -> Any:
    """The particles at `index`, which is known to be in range."""

    def of_row(row: Array) -> Array:
        return row.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def of(array: Array) -> Array:
        if not is_on() or index.size < _FEWEST_LANES:
            return array[..., index]
        if array.size == array.shape[-1]:
            return of_row(array.ravel()).reshape(array.shape[:-1] + index.shape)
        # Row by row: for whole columns XLA would transpose the array, and then back.
        rows = lax.map(of_row, array.reshape(-1, array.shape[-1]))
        return rows.reshape(array.shape[:-1] + index.shape)

    return jax.tree.map(of, tree)


def particles_first(tree: Any) -> Any:
    return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), tree)


def _apply(node: Node, operands: Any, varies: list[bool], count: int) -> list[Array]:
    """The rules are for what `vmap` would move the particles for, and what has a faster form."""
    name, params, first = node.name, node.params, operands[0]
    shape, pairs = (*node.outputs[0].shape, count), list(zip(operands, varies, strict=True))
    if name in _FASTER and first.dtype == np.float64:
        return [_FASTER[name](first)]
    if name in ELEMENTWISE:
        arrays = (a if own else _spread(a, count) for a, own in pairs)
        return node.bind(*(a if a.shape == shape else jnp.broadcast_to(a, shape) for a in arrays))
    if name == "broadcast_in_dim":
        return [
            lax.broadcast_in_dim(first, shape, (*params["broadcast_dimensions"], len(shape) - 1))
        ]
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return [lax.reshape(first, shape)]
    if name == "transpose":
        return [lax.transpose(first, (*params["permutation"], len(shape) - 1))]
    if name == "concatenate":
        return node.bind(*(a if own else _spread(a, count) for a, own in pairs))
    if name == "dot_general" and can_unroll(node):
        return [
            outer_products(node, [a if own else _spread(a, 1) for a, own in pairs], True, lanes=1)
        ]
    if name in COMBINE and 0 < terms(node) <= LONGEST_UNROLLED_SUM:
        return [unrolled_reduction(node, first)]
    return jax.vmap(node.bind, [-1 if own else None for own in varies], -1)(*operands)


def _spread(array: Any, count: int) -> Array:
    shape = np.shape(array)
    return lax.broadcast_in_dim(array, (*shape, count), tuple(range(len(shape))))
