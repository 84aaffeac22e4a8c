"""Opens files that may be packed with gzip, once it is known that they unpack to a sane size."""

import gzip
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

from cardiozoo.errors import InputError
from cardiozoo.io import limits

Opener = Callable[[], IO[bytes]]
GZIP = b"\x1f\x8b"
_STEP = 2**20


def plain_opener(path: Path) -> Opener:
    return lambda: path.open("rb")


def gzip_opener(path: Path) -> Opener:
    """The size in a gzip file's trailer may be false, so the bytes are counted."""

    def opener() -> Any:
        return gzip.open(path)

    packed, unpacked = path.stat().st_size, 0
    try:
        with opener() as file:
            while block := file.read(_STEP):
                unpacked += len(block)
                limits.check_inflation(packed, unpacked, limits.FREE_TEXT_BYTES, "Unpack it first.")
    except EOFError:
        raise InputError("The file is truncated: its gzip stream stops short.") from None
    except (gzip.BadGzipFile, zlib.error):
        raise InputError("The file is damaged: its gzip stream fails its own checks.") from None
    return opener


class Inflating:
    """Reads a zlib stream from the next `size` bytes of a file, never holding much of it."""

    def __init__(self, file: IO[bytes], size: int, window: int = zlib.MAX_WBITS) -> None:
        self._file, self._left, self._stream = file, size, zlib.decompressobj(window)

    def read(self, count: int) -> bytes:
        found = b""
        while len(found) < count and not self._stream.eof:
            if not (packed := self._stream.unconsumed_tail):
                packed = self._file.read(min(self._left, 4096))
                self._left -= len(packed)
            more = self._stream.decompress(packed, count - len(found))
            if not (more or packed):
                break
            found += more
        return found
