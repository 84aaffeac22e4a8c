"""Loads code from the shelf before it is asked for, in the order that the same job asked last time.

XLA links a function's code without Python's lock, so a second core can do it beside the work.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from cardiozoo.inference.precision import float64
from cardiozoo.inference.speed import shelf

Code = Callable[..., Any]

_coming: dict[str, Future[Code | None]] = {}
_asked: dict[str, None] = {}  # a set that keeps its order


@contextmanager
def loading_ahead(job: str) -> Iterator[None]:
    """Import the models first: loading would import them too, and two threads could deadlock."""
    if (order := shelf.place_for("order", job)) is None:
        yield
        return
    pool, names = ThreadPoolExecutor(1), []
    with suppress(OSError, UnicodeError):
        names = [name for name in order.read_text().split() if name.isalnum()]
    _asked.clear()
    _coming.update({name: pool.submit(_load, order.with_name(name)) for name in names})
    try:
        yield
    finally:
        pool.shutdown(cancel_futures=True)
        _coming.clear()
    if list(_asked) != names:
        shelf.put(order, " ".join(_asked).encode())


def code_at(place: Path) -> Code | None:
    """What the thread has not begun is loaded here, as waiting for its turn would be slower."""
    _asked[place.name] = None
    coming = _coming.pop(place.name, None)
    return coming.result() if coming and not coming.cancel() else shelf.code_at(place)


def _load(place: Path) -> Code | None:
    with float64():
        return shelf.code_at(place)
