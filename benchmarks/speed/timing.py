"""One way of timing for every row."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax


class Timed(NamedTuple):
    name: str
    seconds: float  # the best of the repeats
    compile_seconds: float  # what the first call took beyond that
    result: Any = None


class Row(NamedTuple):
    work: str
    steps: int
    ours: Timed
    peers: list[Timed]
    agreement: str


def timed(name: str, run: Callable[[], Any], repeats: int = 3) -> Timed:
    spent = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(run())
        spent.append(time.perf_counter() - start)
    return Timed(name, min(spent[1:]), max(spent[0] - min(spent[1:]), 0), result)


def require(holds: Any, finding: str) -> str:
    if not holds:
        raise SystemExit(f"The results differ, so their times do not compare: {finding}")
    return finding


def same_number(what: str, ours: Timed, peers: list[Timed]) -> str:
    gap = max(abs(float(peer.result / ours.result) - 1) for peer in peers)
    return require(gap < 1e-6, f"{what} to a relative {gap:.0e}")
