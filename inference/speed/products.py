"""Small matrix products as sums of outer products, which XLA vectorizes. Large ones go to BLAS."""

from collections.abc import Container, Sequence
from functools import partial, reduce
from math import prod
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cardiozoo.inference.declaration.graph import Bind, Graph, Node, Var
from cardiozoo.inference.speed.storing import stored, terms, worth_storing
import os
LONGEST_UNROLLED_SUM = 48
_SMALLEST_STORED = 100  # elements; the compiler unrolls loops over fewer, and so shares their work
_LEAST_UNROLLED = int(os.environ.get("U",64))  # elements of a result
_LEAST_FOR_BLAS = int(os.environ.get("BL",6000))  # multiplications in one product


def tuned(graph: Graph, in_memory: Container[Var] = ()) -> Bind:
    """Stands in for `Node.bind` in the body of a loop."""
    kept = worth_storing(graph, in_memory, outputs_reused=False)
    kept = {var for var in kept if var.aval.size >= _SMALLEST_STORED}

    def bind(node: Node, *operands: Any) -> Sequence[Any]:
        if node.name == "cond":
            return lax.switch(operands[0], [partial(_run, b) for b in node.params["branches"]], *operands[1:])
        if node.name == "dot_general" and _suits_blas(node):
            return node.bind(*operands)
        results = [outer_products(node, operands)] if node.name == "dot_general" else node.bind(*operands)
        return [stored(a) if var in kept else a for var, a in zip(node.outputs, results, strict=True)]

    return bind


def _run(closed: Any, *operands: Any) -> list[Any]:
    graph = Graph(closed)
    return graph.evaluate(graph.outputs, dict(zip(graph.inputs, operands, strict=True)), tuned(graph))


def can_unroll(node: Node) -> bool:
    is_real = all(var.aval.dtype == np.float64 for var in (*node.inputs, *node.outputs))
    is_simple = len(node.params["dimension_numbers"][0][0]) == 1
    return is_real and is_simple and 0 < terms(node) <= LONGEST_UNROLLED_SUM


def _suits_blas(node: Node) -> bool:
    own = node.outputs[0].shape[len(node.params["dimension_numbers"][1][0]) :]
    return not can_unroll(node) or prod(own) * terms(node) >= _LEAST_FOR_BLAS


def outer_products(node: Node, operands: Any, lanes: int = 0) -> Array:
    """A `dot_general`, whose operands may have so many further axes at their ends."""
    summed, batch = node.params["dimension_numbers"]
    sides, start, rank = [], 1 + len(batch[0]), 1 + len(node.outputs[0].shape) + lanes
    for array, own, shared in zip(map(jnp.asarray, operands), summed, batch, strict=True):
        rest = [axis for axis in range(array.ndim) if axis not in (*own, *shared)]
        array, free = lax.transpose(array, (*own, *shared, *rest)), len(rest) - lanes
        places = *range(1 + len(shared)), *range(start, start + free), *range(rank - lanes, rank)
        sides.append(lax.expand_dims(array, [a for a in range(rank) if a not in places]))
        start += free
    if not lanes and node.outputs[0].aval.size < _LEAST_UNROLLED:
        return lax.reduce_sum(lax.mul(*sides), [0])
    products = (lax.mul(*(lax.index_in_dim(s, k) for s in sides)) for k in range(terms(node)))
    return lax.squeeze(reduce(lax.add, products), [0])
