"""Runs a step function over a series in chunks of one shape, so a new length compiles nothing.

Within a trace, as when a path is drawn for each draw of the parameters, it is a plain scan.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from math import gcd
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cardiozoo.inference.speed.compiling import LOOP, compiled, is_traced
from cardiozoo.inference.speed.fusion import fused, tuned_and_fused
from cardiozoo.inference.speed.staging import hoisted, side_by_side
from cardiozoo.inference.speed.switch import is_on

Step = Callable[[Any, Any, Any], tuple[Any, Any]]
"""`(context, carry, x) -> (carry, record)`. Compiled code is reused for steps that compare equal,
so use a module's function or a frozen dataclass, never a closure. A forward step with the attribute
`side_by_side` has what rests on no carry done for many steps at once."""

CHUNK = 2048
_CHUNK_NUMBERS = 2**19
_TILE = 128  # steps that are prepared side by side; their arrays stay in the cache
TAPE_BYTES = 2**28  # a backward pass recomputes the chunks that do not fit in this

_on_progress: ContextVar[Callable[[float], None]] = ContextVar("progress", default=lambda _: None)
_tape_share: ContextVar[float] = ContextVar("tape share", default=1.0)


@contextmanager
def progress(callback: Callable[[float], None]) -> Iterator[None]:
    """Call `callback` with the finished share of each run started inside the block."""
    token = _on_progress.set(callback)
    try:
        yield
    finally:
        _on_progress.reset(token)


@contextmanager
def less_tape(share: float) -> Iterator[None]:
    """Backward passes in the block keep only this share of `TAPE_BYTES`, and recompute more."""
    token = _tape_share.set(share)
    try:
        yield
    finally:
        _tape_share.reset(token)


def report_progress(share: float) -> None:
    _on_progress.get()(share)


def chunk_holding(numbers: int, longest: int = CHUNK) -> int:
    """Steps in a chunk if each records so many numbers, so that a chunk stays in the cache."""
    return int(np.clip(_CHUNK_NUMBERS // max(numbers, 1), 16, longest))


def scan(
    step: Step, context: Any, carry: Any, xs: Any, length: int, reverse: bool = False
) -> tuple[Any, Any]:
    """`lax.scan`, for traced code."""
    return lax.scan(hoisted(step, context, carry, xs)[0], carry, xs, length, reverse)


def run_forward(
    step: Step, context: Any, carry: Any, xs: Any, length: int, chunk: int = CHUNK
) -> tuple[Any, Any]:
    """The last carry, and the records stacked over time as NumPy arrays."""
    if is_traced((context, carry, xs)):
        return scan(step, context, carry, xs, length)
    context, records = jax.device_put(context) if length > chunk else context, _Stack(length)
    for start, stop in _spans(length, chunk):
        carry, part = _run(step, context, carry, _pad(xs, start, stop, chunk), stop - start, chunk)
        records.write(start, stop, part)
        report_progress(stop / length)
    return carry, records.arrays


def run_forward_backward(
    forward: Step,
    backward: Step,
    turn: Callable[[Any], Any],
    context: Any,
    carry: Any,
    xs: Any,
    length: int,
    chunk: int = CHUNK,
) -> tuple[Any, Any, Any]:
    """Both passes' stacked records and the last backward carry, in bounded memory.

    `forward` records `(record, tape)`. `backward` runs from the end over `(record, tape, x)`,
    starting from `turn(last forward carry)`.
    """
    if is_traced((context, carry, xs)):
        carry, (records, tape) = scan(forward, context, carry, xs, length)
        carry, later = scan(backward, context, turn(carry), (records, tape, xs), length, True)
        return records, later, carry
    context = jax.device_put(context) if length > chunk else context
    first, second = _Stack(length), _Stack(length)

    def advance(carry: Any, start: int, stop: int) -> tuple[Any, Any]:
        return _run(forward, context, carry, _pad(xs, start, stop, chunk), stop - start, chunk)

    saved, held, room = [], 0, TAPE_BYTES * _tape_share.get()
    for start, stop in _spans(length, chunk):
        before, (carry, part) = carry, advance(carry, start, stop)
        first.write(start, stop, part[0])
        held += sum(leaf.nbytes for leaf in jax.tree.leaves(part))
        saved.append((start, stop, before, part if held <= room else None))
        report_progress(stop / length / 2)
    carry = turn(carry)
    while saved:
        start, stop, before, part = saved.pop()
        taped = (*(part or advance(before, start, stop)[1]), _pad(xs, start, stop, chunk))
        carry, part = _run(backward, context, carry, taped, stop - start, chunk, reverse=True)
        second.write(start, stop, part)
        report_progress(1 - start / length / 2)
    return first.arrays, second.arrays, carry


class _Stack:
    """Copies each chunk's records one chunk late, so that XLA computes while Python prepares."""

    def __init__(self, length: int) -> None:
        self._length = length
        self._arrays: Any = None
        self._waiting: list[tuple[int, int, Any]] = []

    def write(self, start: int, stop: int, part: Any) -> None:
        self._flush()
        self._waiting.append((start, stop, part))

    @property
    def arrays(self) -> Any:
        self._flush()
        return self._arrays

    def _flush(self) -> None:
        if not self._waiting:
            return
        start, stop, part = self._waiting.pop()
        if self._arrays is None:
            self._arrays = jax.tree.map(
                lambda a: np.empty((self._length, *a.shape[1:]), a.dtype), part
            )
        for whole, piece in zip(jax.tree.leaves(self._arrays), jax.tree.leaves(part), strict=True):
            whole[start:stop] = np.asarray(piece)[: stop - start]


def _spans(length: int, chunk: int) -> list[tuple[int, int]]:
    return [(start, min(start + chunk, length)) for start in range(0, length, chunk)]


def _pad(xs: Any, start: int, stop: int, chunk: int) -> Any:
    def cut(series: Any) -> np.ndarray:
        part = np.asarray(series)[start:stop]
        if len(part) == chunk:
            return part
        return np.concatenate([part, np.zeros((chunk - len(part), *part.shape[1:]), part.dtype)])

    return jax.tree.map(cut, xs)


def _kind(step: Step, context: Any, *_: Any, **__: Any) -> Any:
    return step, jax.tree.structure(context)


@partial(compiled, options=LOOP, kind=_kind, static=("step", "chunk", "reverse"))
def _run(
    step: Step, context: Any, carry: Any, xs: Any, count: Any, chunk: int, reverse: bool = False
) -> tuple[Any, Any]:
    """Run the first `count` steps of a chunk."""
    tile = gcd(chunk, _TILE)
    is_tiled = is_on() and getattr(step, "side_by_side", False) and jax.tree.leaves(xs)
    if is_tiled:
        prepare, advance, shapes = side_by_side(step, context, carry, xs, tuned_and_fused)
    else:
        advance, shapes = hoisted(step, context, carry, xs, tuned_and_fused)

    def run_steps(state: Any, xs: Any, count: Any, first: Any = 0) -> tuple[Any, Any]:
        def body(i: Any, state: tuple[Any, Any]) -> tuple[Any, Any]:
            t = (count - 1 - i if reverse else i).astype(jnp.uint32)  # unsigned: no wrap-around
            x = jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, t, keepdims=False), xs)
            carry, record = advance(state[0], x)
            write = partial(lax.dynamic_update_index_in_dim, index=first + t, axis=0)
            return carry, jax.tree.map(write, state[1], record)

        return lax.fori_loop(0, count, body, state)

    def run_tile(i: Any, state: Any) -> tuple[Any, Any]:
        first = (i * tile).astype(jnp.uint32)
        own = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, first, tile), xs)
        return run_steps(state, prepare(own), jnp.minimum(count - i * tile, tile), first)

    def loop(carry: Any) -> tuple[Any, Any]:
        state = carry, jax.tree.map(lambda r: jnp.zeros((chunk, *r.shape), r.dtype), shapes[1])
        if is_tiled:
            return lax.fori_loop(0, -(-count // tile), run_tile, state)
        return run_steps(state, xs, count)

    return fused(loop, carry)
