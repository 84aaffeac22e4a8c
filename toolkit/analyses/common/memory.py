"""Frees what one part of a long recording leaves behind, before the next is begun."""

import ctypes
import gc
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:  # `cardiozoo --help` comes by here
    import xarray as xr

Item = TypeVar("Item")
_M_ARENA_MAX = -8
CROWDING_SAMPLES = 2**23  # longer signals are kept in single precision


def groups_of(result: "xr.DataTree") -> dict[str, "xr.Dataset"]:
    """Takes the tree apart. It is a cycle with large arrays, which the collector would put off."""
    groups = {name: node.to_dataset() for name, node in result.children.items()}
    result.children = {}
    return groups


def tidily(items: Iterable[Item]) -> Iterator[Item]:
    for done, item in enumerate(items):
        if done % 10 == 9:
            release()
        elif done:
            gc.collect(1)
        yield item


def release() -> None:
    """glibc keeps what small arrays have freed, though no large array can use it."""
    gc.collect()
    with suppress(AttributeError, OSError, TypeError):  # any other C library
        ctypes.CDLL(None).malloc_trim(0)


def share_one_heap() -> None:
    """glibc gives each thread a heap of its own, and what one frees the others cannot use."""
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)
