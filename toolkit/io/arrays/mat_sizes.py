"""Measures the arrays in a MAT file of version 4 to 7, at any depth, without loading them."""

import math
import struct
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from cardiozoo.errors import InputError
from cardiozoo.io import limits
from cardiozoo.io.packing import Inflating

_MATRIX, _COMPRESSED = 14, 15  # types of element
_CELL, _STRUCT, _OBJECT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 5, 16, 17  # classes of array
_NUMERIC_TYPES = (*range(1, 8), 9, 12, 13, 16, 17, 18)
_STEP = 2**20
_NAME_BYTES = 2**22
_BROKEN = "The file is damaged or truncated: its arrays are not laid out as in a MAT file."


@dataclass
class Sizes:
    values: int = 0
    arrays: int = 0
    has_objects: bool = False

    def add(self, shape: tuple[int, ...]) -> None:
        if min(shape, default=0) < 0:
            raise InputError(_BROKEN)
        self.values += math.prod(shape)
        limits.check_values(self.values)
        limits.check_size(max(shape, default=0), mend="Save a part of it.")

    def expect(self, arrays: int) -> None:
        self.arrays += arrays
        limits.check_count(self.arrays, limits.PARTS, "arrays, cells and fields")


def measure(path: Path) -> Sizes:
    sizes, end = Sizes(), path.stat().st_size
    with path.open("rb") as file:
        head = file.read(128)
        try:
            if 0 in head[:4]:
                _measure_version_4(file, end, sizes)
            elif head[126:] in (b"IM", b"MI"):
                _measure_version_5(file, end, sizes, "<" if head[126:] == b"IM" else ">")
            else:
                raise InputError("It is not a MAT file. From Octave, save it with -v7.")
        except (struct.error, zlib.error):
            raise InputError(_BROKEN) from None
    return sizes


def _measure_version_4(file: IO[bytes], end: int, sizes: Sizes) -> None:
    at = 0
    while at + 20 <= end:
        file.seek(at)
        head = file.read(20)
        order = "<" if int.from_bytes(head[:4], "little") < 5000 else ">"
        kind, rows, columns, is_complex, name = struct.unpack(f"{order}5I", head)
        sizes.expect(1)
        sizes.add((rows, columns))
        width = (8, 4, 4, 2, 2, 1)[min(kind // 10 % 10, 5)]
        at += 20 + name + rows * columns * width * (1 + bool(is_complex))
    if at != end:
        raise InputError(_BROKEN)


def _measure_version_5(file: IO[bytes], end: int, sizes: Sizes, order: str) -> None:
    while (at := file.tell()) < end:
        kind, size = struct.unpack(f"{order}2I", file.read(8))
        if at + 8 + size > end:
            raise InputError("The file is truncated: it ends inside an array.")
        if kind != _COMPRESSED:
            file.seek(at)
        sizes.expect(1)
        _Walk(Inflating(file, size) if kind == _COMPRESSED else file, order, sizes).array(0)
        file.seek(at + 8 + size)


class _Walk:
    """Goes through one variable in the order in which a reader would."""

    def __init__(self, stream: Any, order: str, sizes: Sizes) -> None:
        self._stream, self._order, self._sizes = stream, order, sizes
        self._unread = 0  # skipped only when more is needed, so a lone matrix is never unpacked

    def array(self, depth: int) -> None:
        limits.check_count(depth, limits.NESTING, "levels of nesting")
        kind, size = struct.unpack(f"{self._order}2I", self._read(8))
        if kind != _MATRIX:
            raise InputError(_BROKEN)
        if not size:
            return
        flags = struct.unpack(f"{self._order}4I", self._read(16))[2]
        category, parts = flags & 0xFF, 2 if flags & 0x800 else 1
        shape = () if category == _OPAQUE else self._integers()
        self._skip()  # the name
        if category in (_CELL, _STRUCT, _OBJECT, _FUNCTION, _OPAQUE):
            self._sizes.add(shape)
            self._sizes.expect(members := self._members(category, math.prod(shape)))
            for _ in range(members):
                self.array(depth + 1)
        elif category == _SPARSE:
            for _ in range(2 + parts):
                self._sizes.add((self._skip(2**32) // 4,))
        else:
            self._sizes.add(shape)
            for _ in range(parts):
                self._skip(8 * math.prod(shape) + 8)

    def _members(self, category: int, count: int) -> int:
        for _ in range({_OPAQUE: 2, _OBJECT: 1}.get(category, 0)):
            self._skip()  # the names of its class
        self._sizes.has_objects |= category == _OPAQUE
        if category in (_STRUCT, _OBJECT):
            width = max((*self._integers(), 1))
            fields = self._skip() // width
            self._sizes.expect(0 if fields and count else fields + count)
            return count * fields
        return count if category == _CELL else 1

    def _read(self, count: int) -> bytes:
        while self._unread:
            if not (skipped := len(self._stream.read(min(self._unread, _STEP)))):
                raise InputError(_BROKEN)
            self._unread -= skipped
        return self._stream.read(count)

    def _tag(self) -> tuple[int, bytes | None]:
        """An element's size, and its data if they are so few as to share the tag."""
        tag = self._read(8)
        kind, size = struct.unpack(f"{self._order}2I", tag)
        if kind & 0xFFFF not in _NUMERIC_TYPES:
            raise InputError(_BROKEN)
        return (kind >> 16, tag[4:][: kind >> 16]) if kind >> 16 else (size, None)

    def _skip(self, most: int = _NAME_BYTES) -> int:
        size, data = self._tag()
        if size > most:
            raise InputError(_BROKEN)
        if data is None:
            self._unread = size + -size % 8
        return size

    def _integers(self) -> tuple[int, ...]:
        size, data = self._tag()
        if size > 4 * limits.NESTING:
            raise InputError(_BROKEN)
        data = self._read(size + -size % 8) if data is None else data
        return struct.unpack_from(f"{self._order}{size // 4}i", data)
