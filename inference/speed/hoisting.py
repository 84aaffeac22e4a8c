"""Takes out of a loop what does not rest on its carry, which XLA does not do on the CPU.

What rests on the context alone, such as a constant Jacobian, is computed once. What rests on the
inputs too, such as a hidden chain's likelihoods, can be computed for all steps side by side.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax

from cardiozoo.inference.declaration.graph import PLAIN_CALLS, Graph, Node, Var
from cardiozoo.inference.speed.switch import is_on

_CONTEXT, _INPUTS, _CARRY = range(3)
# Repeating these costs nothing, whereas their results may be large.
_FREE = frozenset("broadcast_in_dim iota reshape squeeze convert_element_type".split())


def hoisted(
    step: Callable[[Any, Any, Any], Any], context: Any, carry: Any, xs: Any
) -> tuple[Callable[[Any, Any, Any], Any], Any, Any]:
    """Another `(step, context, xs)` that gives the same results.

    A step asks for this by its attribute `hoists`: "context", or "inputs" for both kinds.
    """
    if not is_on() or (wish := getattr(step, "hoists", None)) is None:
        return step, context, xs
    x = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), xs)
    graph, results = Graph.of(lambda *args: step(*args), context, carry, x, inline=PLAIN_CALLS)
    own = jax.tree.unflatten(jax.tree.structure((context, carry, x)), graph.inputs)
    fixed, carried, varying = map(jax.tree.leaves, own)
    seeds = dict.fromkeys(fixed, _CONTEXT) | dict.fromkeys(carried, _CARRY)
    seeds |= dict.fromkeys(varying, _INPUTS if wish == "inputs" else _CARRY)
    levels = graph.propagate(seeds, lambda _: _CONTEXT, _level)
    by_step = [v for v in _frontier(graph, graph.outputs, levels, _CARRY) if levels[v] == _INPUTS]
    by_step = by_step if wish == "inputs" else varying
    once = _frontier(graph, graph.outputs, levels, _INPUTS, frozenset(by_step))
    given = dict(zip(fixed, jax.tree.leaves(context), strict=True))

    evaluate = partial(graph.evaluate, eagerly=False)

    def at(*rows: Any) -> list[Any]:
        return evaluate(by_step, given | dict(zip(varying, rows, strict=True)))

    def inner(values: list[Any], carry: Any, rows: list[Any]) -> Any:
        known = zip(
            (*once, *carried, *by_step), (*values, *jax.tree.leaves(carry), *rows), strict=True
        )
        return jax.tree.unflatten(jax.tree.structure(results), evaluate(graph.outputs, dict(known)))

    series = jax.tree.leaves(xs)
    with_inputs = wish == "inputs" and series
    return inner, evaluate(once, given), jax.vmap(at)(*series) if with_inputs else series


def _level(node: Node, levels: list[int]) -> list[int]:
    return [max(levels, default=_CONTEXT)] * len(node.outputs)


def _frontier(
    graph: Graph,
    outputs: list[Var],
    levels: dict[Var, int],
    level: int,
    given: frozenset[Var] = frozenset(),
) -> list[Var]:
    """The variables below `level` that the `outputs` are computed from directly."""
    found, seen, pending = [], set(given), list(outputs)
    while pending:
        if (var := pending.pop()) in seen or var in graph.constants:
            continue
        seen.add(var)
        node = graph.producer.get(var)
        if node and (levels[var] >= level or node.name in _FREE):
            pending += node.inputs
        elif levels[var] < level:
            found.append(var)
    return found
