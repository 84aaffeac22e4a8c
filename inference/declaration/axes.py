"""How each operation treats one axis, such as time or a plate.

The tables are sound: an operation keeps an axis's elements apart only if it is listed here.
"""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cardiozoo.inference.declaration.distribution_axes import MixesError, leaf_axes
from cardiozoo.inference.declaration.graph import CALLS, Graph, Node, Var, inner_jaxprs
from cardiozoo.inference.declaration.outline import NOWHERE
from cardiozoo.inference.declaration.program import site_p

Axes = list[int | None]

ELEMENTWISE = frozenset(
    "abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil "
    "clamp convert_element_type copy copy_p cos cosh digamma div eq erf erf_inv erfc exp exp2 "
    "expm1 floor ge gt igamma igammac integer_pow is_finite le lgamma log log1p log2 logistic lt "
    "max min mul ne neg nextafter not or polygamma pow reduce_precision "
    "rem round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh "
    "sqrt square stop_gradient sub tan tanh xor zeta regularized_incomplete_beta".split()
)
REDUCTIONS = frozenset(
    "reduce_sum reduce_prod reduce_max reduce_min reduce_and reduce_or argmax argmin".split()
)
# These act along the axes that a parameter names, and leave the others alone.
_ACTS_ALONG = dict.fromkeys("cumsum cumprod cummax cummin cumlogsumexp split".split(), "axis") | {
    "concatenate": "dimension",
    "sort": "dimension",
    "rev": "dimensions",
}


class Move(NamedTuple):
    """Elements of an output's axis that are copies of elements of an operand's axis."""

    operand: int
    axis: int
    source: np.ndarray  # for each output element, or NOWHERE


def aligned(node: Node, axis: int) -> Axes | None:
    """Each operand's axis whose element i alone makes element i of the outputs' `axis`.

    An operand that every element uses whole has None. If there are no such axes, so is the answer.
    """
    name, params, shape = node.name, node.params, node.outputs[0].shape
    first, rest = node.inputs[0].shape if node.inputs else (), [None] * (len(node.inputs) - 1)
    if node.primitive is site_p:
        try:
            return leaf_axes(node, axis)
        except MixesError:
            return None
    if is_pointwise(node):
        return [axis if v.shape and v.shape[axis] == shape[axis] else None for v in node.inputs]
    if name == "broadcast_in_dim":
        kept = list(params["broadcast_dimensions"])
        return [
            kept.index(axis) if axis in kept and first[kept.index(axis)] == shape[axis] else None
        ]
    if name == "reshape" and params["dimensions"] is None:
        place = shape[axis], prod(shape[:axis])
        same = [a for a, size in enumerate(first) if (size, prod(first[:a])) == place]
        return [same[0]] if same else None
    if name in REDUCTIONS or name in ("squeeze", "unstack"):
        gone = np.ravel(params.get("axes", params.get("dimensions", params.get("axis", ()))))
        return [[a for a in range(len(first)) if a not in gone][axis]]
    if name == "transpose":
        return [params["permutation"][axis]]
    if name == "stack":
        return (
            None if axis == params["axis"] else [axis - (axis > params["axis"])] * len(node.inputs)
        )
    if name in _ACTS_ALONG:
        return None if axis in np.ravel(params[_ACTS_ALONG[name]]) else [axis] * len(node.inputs)
    if name in ("slice", "dynamic_slice", "tile"):
        return [axis, *rest] if first[axis] == shape[axis] else None
    if name == "pad":
        return None if any(params["padding_config"][axis]) else [axis, None]
    if name == "dynamic_update_slice":
        return [axis, axis, *rest[1:]] if node.inputs[1].shape[axis] == shape[axis] else None
    if name in ("cholesky", "triangular_solve"):
        return [axis] * len(node.inputs) if axis < len(shape) - 2 else None
    if name == "dot_general":
        return _product_axes(node, axis)
    if name == "gather":
        return _gather_axes(node, axis)
    return _scatter_axes(node, axis) if name.startswith("scatter") else None


def on_one_element(node: Node, axis: int, axes: Axes, *operands: Any) -> list[Any]:
    """Apply an `aligned` node to operands whose `axes` have been cut to one element."""

    def one(sizes: Sequence[int], at: int | None, value: int = 1) -> tuple[int, ...]:
        return tuple(value if a == at else size for a, size in enumerate(sizes))

    name, params = node.name, node.params
    if name in CALLS:
        return _pointwise_call(node, one(node.outputs[0].shape, axis), *operands)
    changed: dict[str, Any] = {}
    for key in {"shape", "new_sizes"} & params.keys():
        changed[key] = one(params[key], axis)
    for key in {"limit_indices", "slice_sizes"} & params.keys():
        is_batch = axes[0] in getattr(params.get("dimension_numbers"), "operand_batching_dims", ())
        changed[key] = params[key] if is_batch else one(params[key], axes[0])
    results = node.bind(*operands, **changed)
    if name in ELEMENTWISE:
        return [jnp.broadcast_to(results[0], one(node.outputs[0].shape, axis))]
    return results


def moved(node: Node, output: Var, axis: int, number: Callable[[Var], Any]) -> list[Move] | None:
    """For an operation that shifts, joins or picks elements along `axis`.

    `number` gives a variable's value if that is known now, and otherwise None.
    """
    name, params, places = node.name, node.params, np.arange(output.shape[axis])
    if name == "slice":
        stride = (params["strides"] or [1] * (axis + 1))[axis]
        return [Move(0, axis, params["start_indices"][axis] + stride * places)]
    if name == "dynamic_slice" and (start := number(node.inputs[1 + axis])) is not None:
        return [Move(0, axis, np.clip(start, 0, node.inputs[0].shape[axis] - len(places)) + places)]
    if name == "rev":
        return [Move(0, axis, places[::-1])]
    if name == "split":
        return [Move(0, axis, sum(params["sizes"][: node.outputs.index(output)]) + places)]
    if name == "concatenate":
        ends = np.cumsum([0, *(var.shape[axis] for var in node.inputs)])
        inside = [(ends[i] <= places) & (places < ends[i + 1]) for i in range(len(node.inputs))]
        return [
            Move(i, axis, np.where(own, places - ends[i], NOWHERE)) for i, own in enumerate(inside)
        ]
    if name == "gather" and (indices := number(node.inputs[1])) is not None:
        return _picked(node, axis, np.asarray(indices))
    return None


def on_moved_element(node: Node, move: Move, element: Any, *others: Any) -> Any:
    """The output's element, from the element that `move` names and the node's other operands."""
    params = node.params

    def put(sizes: Sequence[int], value: int) -> tuple[int, ...]:
        return tuple(value if a == move.axis else size for a, size in enumerate(sizes))

    if node.name == "slice":
        bounds = put(params["start_indices"], 0), put(params["limit_indices"], 1)
        return lax.slice(element, *bounds, params["strides"])
    if node.name == "dynamic_slice":
        return node.bind(element, *others, slice_sizes=put(params["slice_sizes"], 1))[0]
    if node.name == "gather":
        columns = np.array(params["dimension_numbers"].start_index_map)
        return node.bind(element, others[0][:1] * (columns != move.axis).astype(others[0].dtype))[0]
    return node.bind(element)[0] if node.name == "rev" else element


def is_pointwise(node: Node) -> bool:
    if node.name not in CALLS or node.name == "custom_vjp_call":
        return node.name in ELEMENTWISE
    shapes = {(), node.outputs[0].shape}
    graph = Graph(next(inner_jaxprs(node.params)))
    return all(var.shape in shapes for var in (*node.inputs, *graph.constants)) and all(
        is_pointwise(inner) or (inner.name == "broadcast_in_dim" and not inner.inputs[0].shape)
        for inner in graph.nodes
    )


def _pointwise_call(node: Node, shape: tuple[int, ...], *operands: Any) -> list[Any]:
    """A pointwise call, such as softplus, on arrays of a new shape and with its own derivative."""

    def run(graph: Graph, *arrays: Any) -> list[Any]:
        def rule(inner: Node, values: list[Any]) -> list[Any]:
            if inner.name in CALLS:
                return _pointwise_call(inner, shape, *values)
            if inner.name == "broadcast_in_dim":
                return [jnp.broadcast_to(values[0], shape if inner.outputs[0].shape else ())]
            return inner.bind(*values)

        values = graph.propagate(dict(zip(graph.inputs, arrays, strict=True)), jnp.asarray, rule)
        return [values[var] for var in graph.outputs]

    def primal(*arrays: Any) -> list[Any]:
        return run(Graph(next(inner_jaxprs(node.params))), *arrays)

    if node.name != "custom_jvp_call":
        return primal(*operands)
    types = [jax.ShapeDtypeStruct(var.shape, var.aval.dtype) for var in node.inputs]
    smooth = [i for i, t in enumerate(types) if jnp.issubdtype(t.dtype, jnp.floating)]

    def pushed(arrays: list[Any], tangents: list[Any]) -> Any:
        def call(*varied: Any) -> list[Any]:
            return node.bind(
                *(dict(enumerate(arrays)) | dict(zip(smooth, varied, strict=True))).values()
            )

        return jax.jvp(call, [arrays[i] for i in smooth], tangents)[1]

    def rule(arrays: Any, tangents: Any) -> Any:
        graph, _ = Graph.of(pushed, types, [types[i] for i in smooth])
        results: Any = function(*arrays)
        slopes = run(graph, *arrays, *(tangents[i] for i in smooth))
        return results, [jnp.broadcast_to(s, r.shape) for s, r in zip(slopes, results, strict=True)]

    function: Any = jax.custom_jvp(primal)
    function.defjvp(rule)
    return function(*operands)


def _product_axes(node: Node, axis: int) -> Axes:
    summed, batch = node.params["dimension_numbers"]
    left, right = (
        [a for a in range(len(var.shape)) if a not in (*summed[i], *batch[i])]
        for i, var in enumerate(node.inputs)
    )
    options: list[Axes] = [list(pair) for pair in zip(*batch, strict=True)]
    return [*options, *([a, None] for a in left), *([None, a] for a in right)][axis]  # type: ignore[return-value]


def _gather_axes(node: Node, axis: int) -> Axes | None:
    numbers, shape = node.params["dimension_numbers"], node.inputs[0].shape
    if axis in numbers.offset_dims:
        gone = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
        own = [a for a in range(len(shape)) if a not in gone][numbers.offset_dims.index(axis)]
        return [own, None] if node.params["slice_sizes"][own] == shape[own] else None
    own = axis - sum(a < axis for a in numbers.offset_dims)
    paired = zip(numbers.start_indices_batching_dims, numbers.operand_batching_dims, strict=True)
    return [dict(paired).get(own), own]


def _scatter_axes(node: Node, axis: int) -> Axes | None:
    numbers, (array, _, updates) = node.params["dimension_numbers"], node.inputs
    gone = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    if axis in gone or axis in numbers.scatter_dims_to_operand_dims:
        return None
    own = numbers.update_window_dims[axis - sum(a < axis for a in gone)]
    return [axis, None, own] if updates.shape[own] == array.shape[axis] else None


def _picked(node: Node, axis: int, indices: np.ndarray) -> list[Move] | None:
    """A gather with one list of indices, which vary along one axis of the array."""
    numbers = node.params["dimension_numbers"]
    if indices.ndim != 2 or axis in numbers.offset_dims or numbers.operand_batching_dims:
        return None
    varying = np.flatnonzero((indices != indices[0]).any(0))
    column = int(varying[0]) if len(varying) else 0
    own, source = numbers.start_index_map[column], indices[:, column].astype(int)
    is_inside = source.min() >= 0 and source.max() < node.inputs[0].shape[own]
    is_simple = len(varying) <= 1 and node.params["slice_sizes"][own] == 1
    return [Move(0, own, source)] if is_inside and is_simple else None
