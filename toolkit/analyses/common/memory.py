"""Frees what one part of a long recording leaves behind, before the next is begun."""

import ctypes
import gc
import mmap
import platform
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:  # `cardiozoo --help` comes by here
    import xarray as xr

Item = TypeVar("Item")
# For `mallopt`: the heaps' number, and the bytes by which one shrinks, grows, and is bypassed.
_HEAP_OPTIONS = {-8: 1, -1: 2**26, -2: 2**24, -3: 2**25}
_BLOCK, _HUGE_BLOCKS = 2**24, 16  # about the heap of a short analysis
_MADV_HUGEPAGE, _MADV_NOHUGEPAGE = 14, 15
CROWDING_SAMPLES = 2**23  # longer signals are kept in single precision

_huge: list[tuple[ctypes.c_void_p, ctypes.c_size_t]] = []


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
        while _huge:  # or the kernel would fill the freed pages in again
            ctypes.CDLL(None).madvise(*_huge.pop(), _MADV_NOHUGEPAGE)
        ctypes.CDLL(None).malloc_trim(0)


def share_one_heap() -> None:
    """glibc gives each thread a heap of its own, and what one frees the others cannot use. It also
    hands small amounts back to the kernel, which must then fault them in again."""
    with suppress(AttributeError, OSError, TypeError):
        for option, value in _HEAP_OPTIONS.items():
            ctypes.CDLL(None).mallopt(option, value)


def start_on_huge_pages() -> None:
    """Grows the heap ahead of need, and asks Linux for large pages there: most faults are spared.
    Nothing is taken until it is used. Call it after `share_one_heap`."""
    if platform.libc_ver()[0] != "glibc":
        return
    libc = ctypes.CDLL(None)
    libc.malloc.restype, libc.free.argtypes = ctypes.c_void_p, [ctypes.c_void_p]
    # The last is kept, so that the heap cannot shrink back.
    *blocks, last = (libc.malloc(ctypes.c_size_t(_BLOCK)) for _ in range(_HUGE_BLOCKS + 1))
    if all(blocks) and last and 0 < (size := last - blocks[0]) < (_HUGE_BLOCKS + 1) * _BLOCK:
        span = ctypes.c_void_p(blocks[0] - blocks[0] % mmap.PAGESIZE), ctypes.c_size_t(size)
        libc.madvise(*span, _MADV_HUGEPAGE)
        _huge.append(span)
    for block in blocks:
        libc.free(block)
