"""Computes each part of a function no more often than it must, which XLA does not do on the CPU.

So a constant Jacobian is found once for all steps, a hidden chain's likelihoods for all steps side
by side, and a particle's prediction once for all the discrete values that it tries.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from cardiozoo.inference.declaration.graph import PLAIN_CALLS, Bind, Graph, Node, Var
from cardiozoo.inference.speed.products import tuned
from cardiozoo.inference.speed.switch import is_on

Tune = Callable[[Graph, set[Var]], Bind]
"""From a loop's body, and the variables that are in memory before it, to its way to bind."""

_NOW, _EARLY, _LATE = range(3)
# Repeating these costs nothing, whereas their results may be large.
_FREE = frozenset("broadcast_in_dim iota reshape squeeze convert_element_type".split())


def staged(
    function: Callable[[Any, Any], Any], early: Any, late: Any, tune: Tune | None = None
) -> tuple[Callable[[Any], Any], Callable[[Any, Any], Any], Any]:
    """`prepare` and `finish`, with `finish(prepare(early), late) == function(early, late)`.

    What rests on neither argument is computed now. Only the arguments' shapes count here, and those
    of the result are returned too.
    """
    if not is_on():
        return (
            lambda early: early,
            function,
            jax.eval_shape(lambda *both: function(*both), early, late),
        )
    graph, results = Graph.of(function, early, late, inline=PLAIN_CALLS)
    count = len(jax.tree.leaves(early))
    firsts, lasts = graph.inputs[:count], graph.inputs[count:]
    seeds = dict.fromkeys(firsts, _EARLY) | dict.fromkeys(lasts, _LATE)
    levels = graph.propagate(seeds, lambda _: _NOW, _level)
    between = [var for var in _frontier(graph, levels, _LATE) if levels[var] == _EARLY]
    once = _frontier(graph, levels, _EARLY)
    known = dict(zip(once, graph.evaluate(once, {}, Node.bind), strict=True))
    bind = tune(graph, {*known, *between}) if tune else Node.bind

    def prepare(early: Any) -> list[Any]:
        given = zip(firsts, jax.tree.leaves(early), strict=True)
        return graph.evaluate(between, known | dict(given), Node.bind)

    def finish(prepared: list[Any], late: Any) -> Any:
        given = zip((*between, *lasts), (*prepared, *jax.tree.leaves(late)), strict=True)
        outputs = graph.evaluate(graph.outputs, known | dict(given), bind)
        return jax.tree.unflatten(jax.tree.structure(results), outputs)

    return prepare, finish, jax.tree.map(lambda var: var.aval, results)


def hoisted(step: Any, context: Any, carry: Any, xs: Any, tune: Tune = tuned) -> tuple[Any, Any, Any]:
    """A function of `(carry, x)` and its `xs`, to stand for `step`; and the shapes of its results.

    If the step has the attribute `side_by_side`, what rests on no carry is done for all steps first.
    """
    x = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), xs)
    if getattr(step, "side_by_side", False) and jax.tree.leaves(xs):
        prepare, finish, shapes = staged(lambda x, carry: step(context, carry, x), x, carry, tune)
        return lambda carry, x: finish(x, carry), jax.vmap(prepare)(xs), shapes
    prepare, finish, shapes = staged(lambda _, both: step(context, *both), (), (carry, x), tune)
    return lambda carry, x: finish(prepare(()), (carry, x)), xs, shapes


def each_branch(function: Any, starts: Any, source: np.ndarray, choices: Any) -> Any:
    """`vmap(function)(starts[source], choices)`, with what rests on no choice done once a start."""
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), (starts, choices))
    prepare, finish, _ = staged(function, *shapes)
    return jax.vmap(finish)(jax.tree.map(lambda a: a[source], jax.vmap(prepare)(starts)), choices)


def _level(node: Node, levels: list[int]) -> list[int]:
    return [max(levels, default=_NOW)] * len(node.outputs)


def _frontier(graph: Graph, levels: dict[Var, int], level: int) -> list[Var]:
    """The variables below `level` that the rest is computed from directly."""
    found, seen, pending = [], set(), list(graph.outputs)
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
