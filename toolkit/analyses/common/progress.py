"""Tells a listener, such as a progress bar, how much of an analysis is done."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import TypeVar

from cardiozoo.analyses.common.memory import tidily

Item = TypeVar("Item")
Result = TypeVar("Result")
_MOST_WORKERS = 4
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
    for done, item in enumerate(tidily(pending), 1):
        yield item
        _listener.get()(done / len(pending))


def side_by_side(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """`map(function, tracked(items))` on a few cores. The first runs alone, as it compiles."""
    pending = list(items)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    workers = min(cores or 1, _MOST_WORKERS)
    pool, running = ThreadPoolExecutor(workers), deque[Future[Result]]()
    try:
        for done, item in enumerate(tracked(pending)):
            ahead = pending[done + len(running) : done + 2 * workers] if done else []
            running.extend(pool.submit(copy_context().run, function, own) for own in ahead)
            yield running.popleft().result() if done else function(item)
    finally:
        pool.shutdown(cancel_futures=True)
