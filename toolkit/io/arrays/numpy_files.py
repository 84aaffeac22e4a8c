"""NPY and NPZ files. Nothing is unpickled, and a member is loaded only once it is needed."""

import io
import math
import zipfile
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import IO

import numpy as np

from cardiozoo.errors import InputError
from cardiozoo.io import limits
from cardiozoo.io.arrays.variables import Stored, Variables, variables_source
from cardiozoo.io.source import Source

NPY = b"\x93NUMPY"
_HEADER_BYTES = 2**16


def open_numpy(path: Path, magic: bytes, fs: float | None) -> Source:
    if magic.startswith(NPY):
        with path.open("rb") as file:
            shape, dtype = _header(file)
        if dtype.hasobject:
            raise InputError("It holds pickled objects, which could run code. Save numbers.")
        _require_bytes(shape, dtype, path.stat().st_size)
        array = np.load(path, mmap_mode="r", allow_pickle=False)
        fields = {name: array[name] for name in dtype.names or ()} or {"": array}
        return variables_source("NPY", {n: Stored.of(a) for n, a in fields.items()}, fs)
    if not magic.startswith(b"PK"):
        raise InputError("It is not an NPY or NPZ file. If it is a pickle, save plain arrays.")
    with open_zip(path) as archive:
        if not (variables := npz_variables(archive)):
            raise InputError("It holds no plain arrays. Pickled objects are never loaded.")
        return variables_source("NPZ", variables, fs)


def open_zip(path: Path) -> zipfile.ZipFile:
    try:
        archive = zipfile.ZipFile(path)
    except zipfile.BadZipFile:
        raise InputError("The file is truncated: its list of contents is missing.") from None
    # Python unpacks the other methods with no bound on the size of a block.
    if any(m.compress_type > zipfile.ZIP_DEFLATED or m.flag_bits & 1 for m in archive.infolist()):
        archive.close()
        raise InputError("It is a zip archive with a password or an unusual packing. Unpack it.")
    return archive


def npz_variables(archive: zipfile.ZipFile) -> Variables:
    limits.check_count(len(archive.infolist()), limits.PARTS, "arrays")

    def load(member: zipfile.ZipInfo, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        limits.check_values(math.prod(shape) * max(dtype.itemsize // 8, len(dtype.names or "_")))
        _require_bytes(shape, dtype, member.file_size)
        with archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    variables = {}
    for member in archive.infolist():
        if member.filename.endswith(".npy"):
            with archive.open(member) as file:
                shape, dtype = _header(file)
            if dtype.hasobject:
                continue
            whole = cache(partial(load, member, shape, dtype))
            for name in dtype.names or ():
                own = dtype[name]
                variables[name] = Stored(shape + own.shape, own.base, partial(_field, whole, name))
            if not dtype.names:
                variables[member.filename[:-4]] = Stored(shape, dtype, whole)
    return variables


def _field(whole: Callable[[], np.ndarray], name: str) -> np.ndarray:
    return whole()[name]


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    npy, head = np.lib.format, io.BytesIO(file.read(_HEADER_BYTES))  # its length may be false
    try:
        old = npy.read_magic(head) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(head)
    except ValueError:
        shape = (-1,)
    if min(shape, default=0) < 0:
        raise InputError("The header of an array is broken, or over the limit of NumPy's reader.")
    return shape, dtype


def _require_bytes(shape: tuple[int, ...], dtype: np.dtype, held: int) -> None:
    if math.prod(shape) * dtype.itemsize > held:
        raise InputError("The file is truncated: it is smaller than the array it promises.")
