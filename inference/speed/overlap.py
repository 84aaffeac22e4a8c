"""Does Python's work while XLA compiles a method's loop, for which XLA needs no Python.

All that work stays in the caller's thread. Only the compiler runs in another.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, NamedTuple

from cardiozoo.inference.precision import float64
from cardiozoo.inference.speed.switch import is_on


class _Waiting(NamedTuple):
    duties: list[Callable[[], Any]]
    rehearsals: list[Callable[[], Any]]


_waiting: ContextVar[_Waiting | None] = ContextVar("waiting", default=None)


@contextmanager
def overlapping(wanted: bool = True) -> Iterator[None]:
    """Duties are done by the end of the block, and their errors come before its own."""
    waiting = _Waiting([], [])
    token = _waiting.set(waiting if wanted and is_on() else None)
    try:
        yield
    finally:
        _waiting.set(None)
        try:
            _do(waiting.duties)
        finally:
            _waiting.reset(token)


def postpone(duty: Callable[[], Any]) -> None:
    """Outside an `overlapping` block it is done at once."""
    if waiting := _waiting.get():
        waiting.duties.append(duty)
    else:
        duty()


def rehearse(call: Callable[[], Any]) -> None:
    """Offers a dry run, which compiles what is needed later. It may never be made."""
    if waiting := _waiting.get():
        waiting.rehearsals.append(call)


def has_work() -> bool:
    return any(_waiting.get() or ())


def compile_beside_work(lowered: Any) -> Any:
    """The code, which JAX also keeps for the function's next call; None if it failed."""
    waiting = _waiting.get()
    assert waiting is not None
    with overlapping(False), ThreadPoolExecutor(1) as pool:
        code = pool.submit(_compile, lowered)  # an error will recur in that call
        _do(waiting.duties)
        with suppress(Exception):  # any: made-up numbers may fail where the real ones do not
            _do(waiting.rehearsals)
    return None if code.exception() else code.result()


def _compile(lowered: Any) -> Any:
    with float64():
        return lowered.compile()


def _do(calls: list[Callable[[], Any]]) -> None:
    while calls:
        calls.pop(0)()
