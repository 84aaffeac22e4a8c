"""`vmap` that keeps the particles on the last axis of every intermediate array.

`jax.vmap` moves them to the front, which leaves the CPU with innermost loops of five or ten
elements. Here the innermost loop runs over particles, and vectorizes.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cardiozoo.inference.declaration.graph import Graph, Node
from cardiozoo.inference.speed import fastmath
from cardiozoo.inference.speed.switch import is_on

_LONGEST_UNROLLED_SUM = 48
_SMALLEST_STORED = 32  # elements; fewer cost less to repeat than a loop costs to compile
_ELEMENTWISE = frozenset(
    "add add_any sub mul div rem pow max min atan2 and or xor eq ne lt le gt ge select_n clamp "
    "nextafter shift_left shift_right_logical shift_right_arithmetic".split()
)
_FASTER = {"sin": fastmath.sin, "cos": fastmath.cos}


class _Value(NamedTuple):
    array: Any
    varies: bool  # by particle, along a last axis


def each_particle(function: Callable[..., Any], count: int) -> Callable[..., Any]:
    """`jax.vmap(function, in_axes=-1, out_axes=-1, axis_size=count)`, only faster."""
    if not is_on():
        return jax.vmap(function, -1, -1, axis_size=count)

    def mapped(*args: Any) -> Any:
        one = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[:-1], a.dtype), args)
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*one)
        outputs = _evaluate(closed, [_Value(leaf, True) for leaf in jax.tree.leaves(args)], count)
        leaves = [_spread(value, count) for value in outputs]
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

    return mapped


def take(tree: Any, index: Array) -> Any:
    """The particles at `index`, which is known to be in range."""

    def of_row(row: Array) -> Array:
        return row.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def of(array: Array) -> Array:
        if not is_on():
            return array[..., index]
        if array.ndim == 1:
            return of_row(array)
        # Row by row: for whole columns XLA would transpose the array, and then back.
        rows = lax.map(of_row, array.reshape(-1, array.shape[-1]))
        return rows.reshape(array.shape[:-1] + index.shape)

    return jax.tree.map(of, tree)


@jax.custom_jvp
def stored(array: Array) -> Array:
    """`array`, computed once and kept in memory.

    XLA otherwise repeats its whole computation inside each use, for each element that reads it.
    It does so across `optimization_barrier` too, but not across a loop, even one that never runs.
    """
    if array.size < _SMALLEST_STORED or not is_on():
        return array
    never = lax.optimization_barrier(jnp.array(False))
    return lax.while_loop(lambda s: s[0], lambda s: (~s[0], s[1] * s[1]), (never, array))[1]


stored.defjvp(lambda primals, tangents: (stored(*primals), tangents[0]))


def particles_first(tree: Any) -> Any:
    return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), tree)


def _evaluate(closed: Any, inputs: Sequence[_Value], count: int) -> list[_Value]:
    graph = Graph(closed)
    seeds, rule = dict(zip(graph.inputs, inputs, strict=True)), partial(_apply, count=count)
    values = graph.propagate(seeds, lambda constant: _Value(constant, False), rule)
    return [values[var] for var in graph.outputs]


def _apply(node: Node, operands: list[_Value], count: int) -> list[_Value]:
    name, bind, arrays = node.name, node.bind, [operand.array for operand in operands]
    if not any(operand.varies for operand in operands):
        return [_Value(array, False) for array in bind(*arrays)]
    if name == "jit":
        return _evaluate(node.params["jaxpr"], operands, count)
    if name in _ELEMENTWISE:
        shape = (*node.outputs[0].aval.shape, count)
        results = bind(*(_widen(value, shape) for value in operands))
    elif (result := _by_rule(node, operands, count)) is not None:
        results = [result]
    else:
        results = jax.vmap(bind, [-1 if operand.varies else None for operand in operands], -1)(
            *arrays
        )
    return [_Value(array, True) for array in results]


def _by_rule(node: Node, operands: list[_Value], count: int) -> Array | None:
    """The operations for which `vmap` would move the particles, or that have a faster form."""
    name, params, first = node.name, node.params, operands[0].array
    shape, dtype = (*node.outputs[0].aval.shape, count), node.outputs[0].aval.dtype
    if name in _FASTER and dtype == np.float64:
        return stored(_FASTER[name](first))
    if name == "broadcast_in_dim":
        first = _for_reuse(first, shape)
        return lax.broadcast_in_dim(first, shape, (*params["broadcast_dimensions"], len(shape) - 1))
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return first.reshape(shape)
    if name == "transpose":
        return first.transpose(*params["permutation"], len(shape) - 1)
    if name == "concatenate":
        return lax.concatenate([_spread(value, count) for value in operands], params["dimension"])
    if name == "dot_general":
        return _product(node, operands, shape)
    if name == "reduce_sum":
        axes = params["axes"]
        if 0 < prod(sizes := [first.shape[axis] for axis in axes]) <= _LONGEST_UNROLLED_SUM:
            terms = (_pick(first, dict(zip(axes, at, strict=True))) for at in np.ndindex(*sizes))
            return reduce(lax.add, terms).reshape(shape)
    return None


def _product(node: Node, operands: list[_Value], shape: tuple[int, ...]) -> Array | None:
    """A matrix product as a sum of outer products."""
    summed, batch = node.params["dimension_numbers"]
    if batch[0] or len(summed[0]) != 1 or any(v.aval.dtype != np.float64 for v in node.inputs):
        return None
    if not 0 < (length := node.inputs[0].aval.shape[summed[0][0]]) <= _LONGEST_UNROLLED_SUM:
        return None
    left, right = (
        jnp.moveaxis(
            _for_reuse(v.array, shape, length) if v.varies else v.array[..., None], axis, 0
        )
        for v, (axis,) in zip(operands, summed, strict=True)
    )
    left = left.reshape(*left.shape[:-1], *(1,) * (right.ndim - 2), left.shape[-1])
    return reduce(lax.add, (left[j] * right[j] for j in range(length)))


def _widen(value: _Value, shape: tuple[int, ...]) -> Array:
    array = _for_reuse(value.array, shape) if value.varies else _spread(value, shape[-1])
    return jnp.broadcast_to(array, shape)


def _for_reuse(array: Array, shape: tuple[int, ...], terms: int = 1) -> Array:
    is_reused = array.size < prod(shape) * terms and jnp.issubdtype(array.dtype, jnp.floating)
    return stored(array) if is_reused else array


def _pick(array: Array, places: dict[int, int]) -> Array:
    starts = [places.get(axis, 0) for axis in range(array.ndim)]
    stops = [places[axis] + 1 if axis in places else n for axis, n in enumerate(array.shape)]
    return lax.slice(array, starts, stops)


def _spread(value: _Value, count: int) -> Array:
    if value.varies:
        return value.array
    shape = np.shape(value.array)
    return lax.broadcast_in_dim(value.array, (*shape, count), tuple(range(len(shape))))
