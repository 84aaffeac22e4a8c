"""Small matrix products as sums of outer products, which XLA vectorizes. Large ones go to BLAS."""

from collections.abc import Container, Sequence
from functools import reduce
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cardiozoo.inference.declaration.graph import Bind, Graph, Node, Var, primitives_in
from cardiozoo.inference.speed.storing import stored, terms, worth_storing

LONGEST_UNROLLED_SUM = 48
COMBINE = {"reduce_sum": lax.add, "reduce_max": lax.max}
_SMALLEST_STORED = 100  # elements; the compiler unrolls loops over fewer, and so shares their work
_LEAST_UNROLLED = 8  # elements of a result for each term of its sums
_LEAST_FOR_BLAS = 16000  # multiplications in one product


def tuned(graph: Graph, in_memory: Container[Var] = (), is_rare: bool = False) -> Bind:
    """Stands in for `Node.bind` in the body of a loop. What `is_rare` is kept short to compile."""
    kept = worth_storing(graph, in_memory, outputs_reused=False)
    kept = {var for var in kept if var.aval.size >= _SMALLEST_STORED}

    def bind(node: Node, *operands: Any) -> Sequence[Any]:
        if node.name == "cond" and any(
            "dot_general" in primitives_in(b) for b in node.params["branches"]
        ):
            return node.bind(*operands, branches=tuple(map(_retraced, node.params["branches"])))
        if node.name == "scan" and "dot_general" in primitives_in(node.params["jaxpr"]):
            return node.bind(*operands, jaxpr=_retraced(node.params["jaxpr"]))
        if node.name == "dot_general" and _suits_blas(node):
            return node.bind(*operands)
        if node.name == "dot_general":
            size = node.outputs[0].aval.size
            results = [
                outer_products(
                    node, operands, not is_rare and size >= _LEAST_UNROLLED * terms(node)
                )
            ]
        else:
            results = node.bind(*operands)
        return [
            stored(a) if var in kept else a for var, a in zip(node.outputs, results, strict=True)
        ]

    return bind


def _retraced(closed: Any) -> Any:
    graph = Graph(closed)

    def run(*operands: Any) -> list[Any]:
        return graph.evaluate(
            graph.outputs,
            dict(zip(graph.inputs, operands, strict=True)),
            tuned(graph, is_rare=True),
        )

    return jax.make_jaxpr(run)(*(var.aval for var in graph.inputs))


def unrolled_reduction(node: Node, array: Array) -> Array:
    """The array may have further axes at its end."""
    axes = node.params["axes"]

    def part(places: tuple[int, ...]) -> Array:
        at = dict(zip(axes, places, strict=True))
        stops = [at[axis] + 1 if axis in at else n for axis, n in enumerate(array.shape)]
        return lax.slice(array, [at.get(axis, 0) for axis in range(array.ndim)], stops)

    parts = map(part, np.ndindex(*(array.shape[axis] for axis in axes)))
    return lax.squeeze(reduce(COMBINE[node.name], parts), axes)


def can_unroll(node: Node) -> bool:
    is_real = all(var.aval.dtype == np.float64 for var in (*node.inputs, *node.outputs))
    is_simple = len(node.params["dimension_numbers"][0][0]) == 1
    return is_real and is_simple and 0 < terms(node) <= LONGEST_UNROLLED_SUM


def _suits_blas(node: Node) -> bool:
    own = node.outputs[0].shape[len(node.params["dimension_numbers"][1][0]) :]
    return not can_unroll(node) or prod(own) * terms(node) >= _LEAST_FOR_BLAS


def outer_products(node: Node, operands: Any, unrolled: bool, lanes: int = 0) -> Array:
    """A `dot_general`, whose operands may have so many further axes at their ends."""
    summed, batch = node.params["dimension_numbers"]
    sides, start, rank = [], 1 + len(batch[0]), 1 + len(node.outputs[0].shape) + lanes
    for array, own, shared in zip(map(jnp.asarray, operands), summed, batch, strict=True):
        rest = [axis for axis in range(array.ndim) if axis not in (*own, *shared)]
        array, free = lax.transpose(array, (*own, *shared, *rest)), len(rest) - lanes
        places = *range(1 + len(shared)), *range(start, start + free), *range(rank - lanes, rank)
        sides.append(lax.expand_dims(array, [a for a in range(rank) if a not in places]))
        start += free
    if not unrolled:
        return lax.reduce_sum(lax.mul(*sides), [0])
    products = (lax.mul(*(lax.index_in_dim(s, k) for s in sides)) for k in range(terms(node)))
    return lax.squeeze(reduce(lax.add, products), [0])
