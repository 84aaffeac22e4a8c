"""Finds what a step looks up by the time, as in `y[t]`, and makes it a series like any other."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cardiozoo.inference.declaration.capture import row_p
from cardiozoo.inference.declaration.graph import Graph, Node, Var
from cardiozoo.inference.declaration.program import site_p
from cardiozoo.inference.errors import DeclarationError

_CONSTANT, _BY_INDEX, _OTHER = range(3)


def series_looked_up(graph: Graph, xs: dict[Var, Any], length: int) -> dict[Var, Any]:
    """For each such variable of the step, its values at all steps."""
    rows = [node for node in graph.nodes if node.primitive is row_p]
    indices = {v for v in xs if not v.shape and jnp.issubdtype(v.aval.dtype, jnp.integer)}
    if not rows and not indices:
        return {}
    lookups: list[Var] = []

    def rule(node: Node, kinds: list[int]) -> list[int]:
        kind = max(kinds, default=_CONSTANT)
        if node.primitive is row_p and kind != _CONSTANT:
            raise DeclarationError(
                f"The series that a handler gives to site '{node.params['name']}' depends on the "
                "step's own values. Give one value a step, or a fixed series."
            )
        # A remainder indexes a short table, such as a season's.
        if node.primitive in (site_p, row_p) or (kind and "rem" in _label(node)):
            kind = _OTHER
        elif kind == _BY_INDEX and _is_lookup(node, kinds, length):
            lookups.append(node.outputs[0])
            kind = _OTHER
        return [kind] * len(node.outputs)

    seeds = {var: _BY_INDEX if var in indices else _OTHER for var in graph.inputs}
    graph.propagate(seeds, lambda _: _CONSTANT, rule)
    used = {var for node in graph.nodes for var in node.inputs}.union(graph.outputs)
    found = {
        node.outputs[0]: _padded(graph.evaluate(node.inputs, {})[0], length)
        for node in rows
        if node.outputs[0] in used
    }
    if lookups:
        given = {var: jnp.asarray(xs[var], var.aval.dtype) for var in xs if var in indices}
        values = jax.vmap(lambda *now: graph.evaluate(lookups, dict(zip(given, now, strict=True))))
        found |= zip(lookups, values(*given.values()), strict=True)
    return found


def _label(node: Node) -> str:
    return node.params.get("name", node.name) if node.name == "jit" else node.name


def _is_lookup(node: Node, kinds: list[int], length: int) -> bool:
    """Whether the node takes one row of a table that is about as long as the series."""
    tables = [var for var, kind in zip(node.inputs, kinds, strict=True) if kind == _CONSTANT]
    return len(node.outputs) == 1 and any(
        length / 2 <= size <= 2 * length + 8 and node.outputs[0].aval.size * size == table.aval.size
        for table in tables
        for size in table.shape
    )


def _padded(series: Any, length: int) -> Any:
    """Steps beyond the data have none."""
    if len(series) == length:
        return series
    library = jnp if isinstance(series, jax.core.Tracer) else np
    return library.concatenate([series, np.full((length - len(series), *series.shape[1:]), np.nan)])
