"""Which entries of a step's Jacobians are zero, whatever the states, the inputs and the noise are.

The analysis is sound for finite values: an entry counts as zero only by a rule listed here.
"""

from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cardiozoo.inference.declaration.axes import ELEMENTWISE
from cardiozoo.inference.declaration.declaration import Declaration, Layout
from cardiozoo.inference.declaration.dependence import MOVES
from cardiozoo.inference.declaration.graph import PLAIN_CALLS, Graph, Node, Var, eagerly
from cardiozoo.inference.declaration.noise_form import FromNoise

# Colours for each column, in the states and in the noise, beyond which dense products are faster.
_DENSEST = 1 / 4, 1 / 2
_KEEP_ZEROS = frozenset("add add_any sub neg convert_element_type copy copy_p".split())


@dataclass(frozen=True)
class Pattern:
    """Columns that share no row share a colour, and one derivative (Curtis, Powell & Reid 1974)."""

    colours: tuple[int, ...]  # of each column
    columns: tuple[tuple[int, ...], ...]  # for each row and colour, the one that may be nonzero


Sparsity = tuple[Pattern | None, Pattern | None]
"""Of the new states' Jacobians in the old states and in the noise; None where it is dense."""


def find_sparsity(declaration: Declaration, states: Layout, noise: Layout) -> Sparsity:
    def essence(leaf: Any) -> bytes | None:
        if isinstance(leaf, jax.core.Tracer):
            return None
        leaf = np.asarray(leaf)
        return (leaf != 0 if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf).tobytes()

    if not states.size:
        return None, None
    leaves, tree = jax.tree.flatten(declaration)
    types = tuple(jax.ShapeDtypeStruct(np.shape(a), jnp.result_type(a)) for a in leaves)
    is_key = [jax.dtypes.issubdtype(t.dtype, jax.dtypes.prng_key) for t in types]
    numbers = tuple(None if key else essence(a) for a, key in zip(leaves, is_key, strict=True))
    return _analyse(tree, types, numbers, states, noise)


@lru_cache(maxsize=64)
def _analyse(tree: Any, types: Any, numbers: Any, states: Layout, noise: Layout) -> Sparsity:
    """Each element gets a row of flags: whether it may be nonzero, then the causes it rests on."""

    def step(model: Declaration, old: Any, draws: Any, others: Any, x: Any, sites: Any) -> Any:
        rule = FromNoise(
            dict(zip(dict(noise.shapes), draws, strict=True)), lambda s, *_: sites[s.name]
        )
        new, _ = model.step(others | dict(zip(dict(states.shapes), old, strict=True)), x, rule)
        return [new[name] for name, _ in states.shapes]

    model = jax.tree.unflatten(tree, types)
    causes = [[jax.ShapeDtypeStruct(s, float) for _, s in own.shapes] for own in (states, noise)]
    others, x = {v.name: v.abstract for v in model.states}, [v.abstract for v in model.inputs]
    sites = {s.name: jax.ShapeDtypeStruct(s.shape, s.dtype) for s in model.transition.sites}
    graph, _ = Graph.of(step, model, *causes, others, x, sites, inline=PLAIN_CALLS)
    width, start = 1 + states.size + noise.size, 1
    free, indices = np.arange(width) == 0, dict[Var, np.ndarray]()
    seeds = {var: np.broadcast_to(free, (*var.shape, width)) for var in graph.inputs}
    for var, data in zip(graph.inputs, numbers, strict=False):
        if data is not None:
            is_real = _is_smooth(var)
            value = np.frombuffer(data, bool if is_real else var.aval.dtype).reshape(var.shape)
            seeds[var] = (value != 0)[..., None] & free
            indices |= {} if is_real else {var: value}
    for var in graph.inputs[len(types) :][: len(states.shapes) + len(noise.shapes)]:
        own = np.eye(var.aval.size, width, start, bool) | free
        seeds[var], start = own.reshape(*var.shape, width), start + var.aval.size

    def rule(node: Node, flags: list[np.ndarray]) -> list[np.ndarray]:
        found = _flags(node, flags, lambda var: _constant(graph, var, indices))
        anywhere = reduce(np.logical_or, (f.reshape(-1, width).any(0) for f in flags), free)
        return [
            np.broadcast_to(f if _is_smooth(var) else free, (*var.shape, width))
            for var, f in zip(node.outputs, found or [anywhere] * len(node.outputs), strict=True)
        ]

    facts = graph.propagate(seeds, lambda c: np.broadcast_to(free, (*np.shape(c), width)), rule)
    table = np.concatenate([facts[var].reshape(-1, width) for var in graph.outputs])
    by_state, by_noise = map(_coloured, np.split(table[:, 1:], [states.size], 1), _DENSEST)
    return by_state, by_noise


def _is_smooth(var: Var) -> bool:
    return jnp.issubdtype(var.aval.dtype, jnp.inexact)


def _flags(node: Node, flags: list[np.ndarray], constant: Any) -> list[np.ndarray] | None:
    name, params, shape = node.name, node.params, node.outputs[0].shape
    if name == "mul":
        return [(flags[0] | flags[1]) & flags[0][..., :1] & flags[1][..., :1]]
    if name in ELEMENTWISE:
        may_leave_zero = (np.arange(flags[0].shape[-1]) == 0) & (name not in _KEEP_ZEROS)
        return [reduce(np.logical_or, flags) | may_leave_zero]
    if name == "dot_general" and not params["dimension_numbers"][1][0]:
        summed, (left, right) = (
            params["dimension_numbers"][0],
            (f.astype(np.float32) for f in flags),
        )
        through_left = np.tensordot(left, right[..., 0], summed)
        through_left = np.moveaxis(through_left, left.ndim - 1 - len(summed[0]), -1)
        return [through_left + np.tensordot(left[..., 0], right, summed) > 0]
    if name == "broadcast_in_dim":
        new = tuple(set(range(len(shape))) - set(params["broadcast_dimensions"]))
        return [np.expand_dims(flags[0], new)]
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return [flags[0].reshape(*shape, flags[0].shape[-1])]
    if name not in MOVES or node.outputs[0].aval.dtype != np.float64:
        return None
    # Numbered elements show where each one goes. One that an operation fills in is NaN.
    moved, operands, count = range(len(flags))[MOVES[name]], [], 1
    for place, var in enumerate(node.inputs):
        numbered = np.arange(count, count + var.aval.size, dtype=float).reshape(var.shape)
        operands.append(numbered if place in moved else constant(var))
        count += var.aval.size * (place in moved)
    if any(operand is None for operand in operands) or params.get("fill_value") is not None:
        return None
    width = flags[0].shape[-1]
    rows = np.concatenate(
        [np.eye(1, width, dtype=bool), *(flags[i].reshape(-1, width) for i in moved)]
    )
    return [rows[np.nan_to_num(np.asarray(a)).astype(int)] for a in eagerly(node, *operands)]


def _constant(graph: Graph, var: Var, given: dict[Var, Any]) -> Any:
    """None unless it follows from the model's whole numbers alone."""
    sources = {var, *(v for node in graph.behind([var]) for v in node.inputs)}
    return graph.evaluate([var], given)[0] if sources & set(graph.inputs) <= given.keys() else None


def _coloured(nonzero: np.ndarray, densest: float) -> Pattern | None:
    (rows, width), colours, columns = nonzero.shape, [], list[np.ndarray]()
    for column, own in enumerate(nonzero.T):
        colour = next(
            (k for k, taken in enumerate(columns) if (taken[own] < 0).all()), len(columns)
        )
        if colour == len(columns):
            columns.append(np.full(rows, -1))
        columns[colour][own] = column
        colours.append(colour)
    if not 0 < len(columns) <= max(1, densest * width):
        return None
    table = np.stack(columns, 1)
    table = np.where(table < 0, np.minimum(np.arange(rows), width - 1)[:, None], table)
    return Pattern(tuple(colours), tuple(map(tuple, table.tolist())))
