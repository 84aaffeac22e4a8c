"""Tells a listener, such as a progress bar, how much of an analysis is done."""

import gc
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")
_listener: ContextVar[Callable[[float], None]] = ContextVar("listener", default=lambda _: None)


@contextmanager
def listen(callback: Callable[[float], None]) -> Iterator[None]:
    token = _listener.set(callback)
    try:
        yield
    finally:
        _listener.reset(token)


def tracked(items: Iterable[Item]) -> Iterator[Item]:
    """Yield the items. After each, report the finished share and free what it left behind."""
    pending = list(items)
    for done, item in enumerate(pending, 1):
        yield item
        # A result's tree is a cycle of few objects and large arrays, which the collector puts off.
        if done < len(pending):
            gc.collect(1 if done % 10 else 2)
        _listener.get()(done / len(pending))
