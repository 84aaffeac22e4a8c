"""Chooses the arrays that are computed once and kept in memory.

XLA otherwise repeats an array's whole computation inside each use, for each element that reads it.
That costs time both to compile and to run.
"""

from collections import defaultdict
from collections.abc import Container
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cardiozoo.inference.declaration.axes import ELEMENTWISE, REDUCTIONS
from cardiozoo.inference.declaration.dependence import REARRANGEMENTS
from cardiozoo.inference.declaration.graph import Graph, Node, Var
from cardiozoo.inference.speed.compiling import BEFORE_0_12
from cardiozoo.inference.speed.switch import is_on

_SMALLEST_STORED = 32  # elements
_LARGEST_REUSED = 256  # elements; a larger result is a covariance, which only the next step reads
_LEAST_STORED_COST = 6  # operations; fewer are cheaper to repeat
_COSTS = {"sin": 30, "cos": 30, "concatenate": 2, "gather": 2, "pad": 2}
_FUSED = ELEMENTWISE | REARRANGEMENTS | REDUCTIONS | {"dot_general", "gather", "dynamic_slice"}


@jax.custom_jvp
def stored(array: Array) -> Array:
    """Before JAX 0.12, XLA fuses across a barrier, but not across a division or a reduction."""
    if array.size < _SMALLEST_STORED or not is_on():
        return array
    if not BEFORE_0_12:
        return lax.optimization_barrier(array)
    if array.dtype == np.float64:
        return lax.div(array, _ones(array))
    return _read_twice(array)


@stored.defjvp
def _stored_with_tangent(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (array,), (tangent,) = primals, tangents
    is_divided = BEFORE_0_12 and array.dtype == np.float64
    return stored(array), lax.div(tangent, _ones(array)) if is_divided else tangent


def apart(array: Array) -> Array:
    """Stored even if it has one reader, at the cost of a copy."""
    is_divided = BEFORE_0_12 and array.dtype == np.float64 and array.size >= _SMALLEST_STORED
    return _read_twice(stored(array)) if is_divided else stored(array)


def computed_once(array: Array) -> Array:
    """`apart`, for an array of any size."""
    if not is_on():
        return array
    return (
        _read_twice(lax.div(array, _ones(array)))
        if BEFORE_0_12
        else lax.optimization_barrier(array)
    )


def _read_twice(array: Array) -> Array:
    twice = lax.broadcast(array, (2,))
    return lax.select(lax.optimization_barrier(np.True_), twice, jnp.zeros_like(twice)).max(0)


def _ones(like: Array) -> Array:
    """Which XLA cannot tell to be ones."""
    return lax.max(lax.min(like, 1.0), 1.0)


def terms(node: Node) -> int:
    """How many elements of its first operand go into each of its result."""
    if node.name == "dot_general":
        return prod(node.inputs[0].shape[axis] for axis in node.params["dimension_numbers"][0][0])
    return (
        prod(node.inputs[0].shape[axis] for axis in node.params["axes"])
        if node.name in REDUCTIONS
        else 1
    )


def worth_storing(graph: Graph, in_memory: Container[Var], outputs_reused: bool) -> set[Var]:
    """What is costly, and is read by several loops or several times by one."""
    nodes, costs = graph.behind(graph.outputs, in_memory), defaultdict[Var, int](int)
    for node in nodes:
        if node.name in _FUSED and node.outputs[0] not in in_memory:
            own = _COSTS.get(node.name, 0 if node.name in REARRANGEMENTS else 2 * terms(node) - 1)
            inherited = (costs[var] for var in node.inputs if not _is_spread(var, node))
            costs.update(dict.fromkeys(node.outputs, min(own + sum(inherited), 99)))
    readers, spread, found = defaultdict[Var, set[object]](set), set[Var](), set[Var]()
    for var in graph.outputs:
        readers[var] |= (
            {var, None} if outputs_reused and var.aval.size <= _LARGEST_REUSED else {var}
        )
    for node in reversed(nodes):
        loops, is_view = set[object](), node.name in REARRANGEMENTS and node.name not in _COSTS
        for var in node.outputs:
            is_repeated = len(readers[var]) > 1 and costs[var] >= _LEAST_STORED_COST
            is_kept = (is_repeated or (var in spread and costs[var] > 0)) and not is_view
            found |= {var} if is_kept and isinstance(var.aval.dtype, np.dtype) else set()
            loops |= {var} if is_kept or node.name not in _FUSED else readers[var]
        for var in node.inputs:
            readers[var] |= loops
            is_passed_on = is_view and not spread.isdisjoint(node.outputs)
            spread |= {var} if is_passed_on or _is_spread(var, node) else set()
    return found


def _is_spread(var: Var, node: Node) -> bool:
    is_spreading = node.name in ELEMENTWISE or node.name in ("dot_general", "broadcast_in_dim")
    return is_spreading and var.aval.size < node.outputs[0].aval.size * terms(node)
