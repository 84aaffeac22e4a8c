"""Calls one compiled function many times over, on all cores, as samplers of parameters must."""

import hashlib
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from cardiozoo.inference.loop import report_progress
from cardiozoo.inference.precision import float64
from cardiozoo.inference.speed.compiling import LOOP
from cardiozoo.inference.speed.fusion import with_fused_loops
from cardiozoo.inference.speed.switch import is_on

Result = TypeVar("Result")
_MOST_WORKERS, _LONGEST_BATCH = 8, 16
_KEPT_PROGRAMS = 16
_LARGEST_LITERAL = 1  # elements; larger arrays are arguments, so that other data share the code
_programs: dict[bytes, Future[Any]] = {}


class Compiled:
    """`function` for arguments like the `examples`. XLA compiles it while Python goes on."""

    def __init__(self, function: Callable[..., Any], *examples: Any) -> None:
        with float64():
            closed, shapes = jax.make_jaxpr(with_fused_loops(function), return_shape=True)(
                *examples
            )
            lifted = {i: c for i, c in enumerate(closed.consts) if np.size(c) > _LARGEST_LITERAL}

            def run(given: dict[int, Any], *leaves: Any) -> Any:
                constants = [given.get(i, c) for i, c in enumerate(closed.consts)]
                return jax.core.eval_jaxpr(closed.jaxpr, constants, *leaves)

            self._constants, self._tree = jax.device_put(lifted), jax.tree.structure(shapes)
            lowered = jax.jit(run, keep_unused=True).lower(lifted, *jax.tree.leaves(examples))
        self.shapes, self._program = shapes, _program(lowered, str(sorted(lifted)))

    def __call__(self, *args: Any) -> Any:
        """The results as NumPy arrays."""
        with float64():
            results = self._program.result()(self._constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(self._tree, map(np.asarray, results))


def _program(lowered: Any, signature: str) -> Future[Any]:
    def compile_it(options: Any) -> Any:
        with float64():
            return lowered.compile(options)

    text = lowered.as_text()
    # A callback's text does not say which Python function it calls.
    digest = hashlib.sha256(f"{signature}{id(lowered) * ('callback' in text)}{text}".encode())
    if (found := _programs.pop(name := digest.digest(), None)) is None:
        pool = ThreadPoolExecutor(1)
        found = pool.submit(compile_it, LOOP if is_on() and LOOP else None)
        pool.shutdown(wait=False)
    _programs[name] = found
    while len(_programs) > _KEPT_PROGRAMS:
        del _programs[next(iter(_programs))]
    return found


def usable_cores() -> int:
    """A process may be pinned to fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def each(function: Callable[..., Result], *columns: Sequence[Any] | np.ndarray) -> Iterator[Result]:
    """`map` in threads, which XLA does not hold up. The order and the results stay the same."""
    rows = list(zip(*columns, strict=True))
    workers = min(usable_cores(), _MOST_WORKERS)
    size = int(np.clip(len(rows) // (4 * workers), 1, _LONGEST_BATCH))
    batches = [rows[start : start + size] for start in range(0, len(rows), size)]
    pool = ThreadPoolExecutor(workers)
    try:
        for results in pool.map(lambda batch: [function(*row) for row in batch], batches):
            yield from results
    finally:
        pool.shutdown(cancel_futures=True)


def generator(key: Array) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def seeds(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.integers(2**63, size=shape)


def gathered(draws: Iterator[tuple[Any, Any]], count: int) -> tuple[Any, np.ndarray]:
    """Single paths side by side, with no second copy in memory, and their log evidences.

    The paths' axis is the second, after time.
    """
    whole, evidences = None, []
    for place, (drawn, log_evidence) in enumerate(draws):
        if whole is None:
            whole = jax.tree.map(
                lambda a: np.empty((count, len(a), *a.shape[2:]), a.dtype).swapaxes(0, 1), drawn
            )
        for array, own in zip(jax.tree.leaves(whole), jax.tree.leaves(drawn), strict=True):
            array[:, place] = own[:, 0]
        evidences.append(log_evidence)
        report_progress((place + 1) / count)
    assert whole is not None
    return whole, np.array(evidences)


def kept_paths(drawn: Any, places: np.ndarray) -> Any:
    """It overwrites `drawn`, one array at a time."""
    for array in jax.tree.leaves(drawn):
        array.swapaxes(0, 1)[: len(places)] = array.swapaxes(0, 1)[places]
    return jax.tree.map(lambda array: array[:, : len(places)], drawn)
