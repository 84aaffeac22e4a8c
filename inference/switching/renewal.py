"""Cuts a series where the model begins afresh, as at each beat of `switching_waves`.

The parts are independent. So each can be smoothed alone, with no step recomputed, and on any core.
At a renewal one old mode can also stand for all, which spares the branches that serve only there.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cardiozoo.inference.declaration.declaration import Declaration, Layout, Reading
from cardiozoo.inference.declaration.graph import PLAIN_CALLS, Graph, Node
from cardiozoo.inference.declaration.influence import influence
from cardiozoo.inference.declaration.program import mark_site, site_values
from cardiozoo.inference.loop import Step, report_progress, run_forward
from cardiozoo.inference.many import usable_cores
from cardiozoo.inference.precision import float64
from cardiozoo.inference.switching import graph as branching
from cardiozoo.inference.switching.conditional import discrete_sites, step_odds

_MOST_THREADS = 4


class Renewals(NamedTuple):
    begins: np.ndarray  # (time,) whether the step rests on no earlier one
    graph: branching.Graph  # the branches that are needed, if mode 0 stands for all at those steps


def find_renewals(reading: Reading, graph: branching.Graph) -> Renewals:
    found = run_forward(_Look(graph), reading.declaration, (), reading.xs, reading.length)
    begins, is_possible = found[1]
    is_needed = is_possible[~begins].any(0) | is_possible.any(0) & (graph.steps.source == 0)
    return Renewals(begins, graph.keeping(is_needed))


def in_parts(
    run: Callable[[Reading, Step, Step], Any],
    forward: Step,
    backward: Step,
    reading: Reading,
    begins: np.ndarray,
    spacing: int,
) -> Any:
    """The arrays over time that `run` gives for parts of at least `spacing` steps, joined."""
    flagged = reading._replace(xs=[*reading.xs, begins, np.append(begins[1:], False)])

    def part(start: int, stop: int) -> Any:
        with float64():
            return run(flagged.between(start, stop), _FromFirstMode(forward), _UpToAnEnd(backward))

    starts, found = [0], []
    for t in np.flatnonzero(begins).tolist():
        starts += [t] * (t - starts[-1] >= spacing)
    stops = [*starts[1:], reading.length]
    part(0, 1)  # or each thread would compile it
    with ThreadPoolExecutor(min(_MOST_THREADS, usable_cores())) as pool:
        for stop, own in zip(stops, pool.map(part, starts, stops), strict=True):
            found.append(own)
            report_progress(stop / reading.length)
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *found)


@dataclass(frozen=True)
class _FromFirstMode:
    forward: Step

    def __call__(self, declaration: Declaration, old: Any, flagged: Any) -> tuple[Any, Any]:
        *x, begins, _ = flagged
        certain = np.where(np.arange(len(old.log_weight)) == 0, 0.0, -np.inf)
        logs = {
            n: jnp.where(begins, certain, getattr(old, n)) for n in ("log_weight", "path_score")
        }
        return self.forward(declaration, old._replace(**logs), x)


@dataclass(frozen=True)
class _UpToAnEnd:
    """Before a renewal, later data add nothing to the filter's probabilities."""

    backward: Step

    def __call__(self, declaration: Declaration, later: Any, taped: Any) -> tuple[Any, Any]:
        filtered, _, (*_, ends) = taped
        probability = jnp.where(ends, filtered.probability, later.probability)
        return self.backward(declaration, later._replace(probability=probability), taped)


@dataclass(frozen=True)
class _Look:
    """Whether a step is a renewal, and which branches are possible in it."""

    graph: branching.Graph

    def __call__(self, declaration: Declaration, _: Any, x: Any) -> tuple[Any, Any]:
        source, choice, _ = self.graph.steps
        mean = jnp.zeros(Layout.of(v for v in declaration.states if not v.is_discrete).size)
        each = jax.vmap(
            lambda mode, own: step_odds(declaration, mode, own, mean, x).log_prior.sum()
        )
        is_possible = each(self.graph.modes[source], choice) != -jnp.inf
        return (), (_is_renewal(declaration, x), is_possible | _odds_are_uncertain(declaration))


def _odds_are_uncertain(declaration: Declaration) -> bool:
    code = declaration.transition.code
    states = zip(declaration.states, code.inputs, strict=False)
    continuous = {slot for v, slot in states if not v.is_discrete}
    continuous |= {slot for site, slot in code.site_slots.items() if site.kind != "discrete"}
    causes = influence(code).distributions
    return any(causes[site.name] & continuous for site in discrete_sites(declaration.transition))


def _is_renewal(declaration: Declaration, x: Any) -> jax.Array:
    """Only a `where` on the inputs alone counts as cutting off the old state."""
    old = {v.name: v.abstract for v in declaration.states}
    graph, _ = Graph.of(lambda old: declaration.step(old, x, mark_site), old, inline=PLAIN_CALLS)

    def rule(node: Node, reached: list[Any]) -> list[Any]:
        if node.name == "select_n" and (which := node.inputs[0]) not in graph.varying:
            [case] = graph.evaluate([which], {})
            reached = [own & jnp.any(case == k) for k, own in enumerate(reached[1:])]
        return [reduce(lambda a, b: a | b, reached, False)] * len(node.outputs)

    reached = graph.propagate(dict.fromkeys(graph.inputs, True), lambda _: False, rule)
    return ~jnp.array([reached[var] for var in (*graph.outputs, *site_values(graph))]).any()
