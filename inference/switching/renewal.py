"""Cuts a series where the model begins afresh, as at each beat of `switching_waves`.

The parts are independent. So each can be smoothed alone, with no step recomputed, and on any core.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cardiozoo.inference.declaration.declaration import Declaration, Reading
from cardiozoo.inference.declaration.graph import PLAIN_CALLS, Graph, Node
from cardiozoo.inference.declaration.program import mark_site, site_values
from cardiozoo.inference.loop import report_progress, run_forward
from cardiozoo.inference.precision import float64

_MOST_THREADS = 4


def renewals(reading: Reading, spacing: int) -> list[int]:
    """Steps that rest on no earlier one, at least `spacing` apart. The first is zero."""
    starts = [0]
    for t in np.flatnonzero(run_forward(_is_renewal, reading.declaration, (), *reading[1:3])[1]):
        starts += [int(t)] * bool(t - starts[-1] >= spacing)
    return starts


def in_parts(run: Callable[[Reading], Any], reading: Reading, starts: list[int]) -> Any:
    """The arrays over time that `run` gives for each part, joined."""

    def part(start: int, stop: int) -> Any:
        with float64():
            return run(reading.between(start, stop))

    stops, found = [*starts[1:], reading.length], []
    run(reading.between(0, 1))  # or each thread would compile it
    with ThreadPoolExecutor(min(_MOST_THREADS, os.cpu_count() or 1)) as pool:
        for stop, own in zip(stops, pool.map(part, starts, stops), strict=True):
            found.append(own)
            report_progress(stop / reading.length)
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *found)


def _is_renewal(declaration: Declaration, _: Any, x: Any) -> tuple[Any, Any]:
    """Only a `where` on the inputs alone counts as cutting off the old state."""
    old = {v.name: v.abstract for v in declaration.states}
    graph, _ = Graph.of(lambda old: declaration.step(old, x, mark_site), old, inline=PLAIN_CALLS)

    def rule(node: Node, reached: list[Any]) -> list[Any]:
        if node.name == "select_n" and (which := node.inputs[0]) not in graph.varying:
            [case] = graph.evaluate([which], {})
            reached = [own & jnp.any(case == k) for k, own in enumerate(reached[1:])]
        return [reduce(lambda a, b: a | b, reached, False)] * len(node.outputs)

    reached = graph.propagate(dict.fromkeys(graph.inputs, True), lambda _: False, rule)
    return (), ~jnp.array([reached[var] for var in (*graph.outputs, *site_values(graph))]).any()
