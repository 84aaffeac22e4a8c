"""Computes each part of a function no more often than it must, which XLA does not do on the CPU.

So a constant Jacobian is found once for all steps, a hidden chain's likelihoods for all steps side
by side, and a particle's prediction once for all the discrete values that it tries.
"""

from collections.abc import Callable
from functools import partial
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cardiozoo.inference.declaration.graph import PLAIN_CALLS, Bind, Graph, Node, Var
from cardiozoo.inference.speed.lanes import each_particle
from cardiozoo.inference.speed.products import tuned
from cardiozoo.inference.speed.switch import is_on

Tune = Callable[[Graph, set[Var]], Bind]
"""From a loop's body, and the variables that are in memory before it, to its way to bind."""

_NOW, _EARLY, _LATE = range(3)
_FEW_COLUMNS = 8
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


def hoisted(step: Any, context: Any, carry: Any, xs: Any, tune: Tune = tuned) -> tuple[Any, Any]:
    """A function of `(carry, x)` to stand for `step`, and the shapes of its results."""
    prepare, finish, shapes = staged(
        lambda _, both: step(context, *both), (), (carry, _one(xs)), tune
    )
    return lambda carry, x: finish(prepare(()), (carry, x)), shapes


def side_by_side(step: Any, context: Any, carry: Any, xs: Any, tune: Tune) -> tuple[Any, Any, Any]:
    """As `hoisted`, after a function that does what rests on no carry for many steps at once."""
    prepare, finish, shapes = staged(
        lambda x, carry: step(context, carry, x), _one(xs), carry, tune
    )
    return (
        partial(_for_all_steps, prepare),
        lambda carry, x: finish([jnp.asarray(a) for a in x], carry),
        shapes,
    )


def each_branch(function: Any, starts: Any, source: np.ndarray, choices: Any) -> Any:
    """`vmap(function)(starts[source], choices)`, with what rests on no choice done once a start."""
    prepare, finish, _ = staged(function, *_one((starts, choices)))
    return jax.vmap(finish)(jax.tree.map(lambda a: a[source], jax.vmap(prepare)(starts)), choices)


def _one(stacked: Any) -> Any:
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), stacked)


def _for_all_steps(prepare: Callable[[Any], list[Any]], xs: Any) -> list[Any]:
    """XLA vectorizes the innermost loop alone. So short vectors are made with time innermost."""
    whole = jax.eval_shape(jax.vmap(prepare), xs)
    if any(a.ndim > 2 or not 0 < prod(a.shape[1:]) < _FEW_COLUMNS for a in whole):
        return jax.vmap(prepare)(xs)
    time_last = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), xs)
    found = each_particle(prepare, len(jax.tree.leaves(xs)[0]))(time_last)
    return [list(a) if a.ndim == 2 else a for a in found]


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
