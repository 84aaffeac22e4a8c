"""A saved stream: an NPZ file of the filter's arrays, with a header in JSON."""

import json
import math
import os
import zlib
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile, ZipInfo

import numpy as np
from numpy.lib import format as npy

from cardiozoo.inference.carries import FORMAT_VERSION, Arrays

Header = dict[str, Any]
_SMALL_BYTES = 2**26
_FIELDS: dict[str, Any] = {
    "method": str,
    "options": dict,
    "steps": int,
    "log_evidence": int | float,
    "seed": object,
}


def write_stream(path: str | Path, header: Header, arrays: Arrays) -> None:
    """An earlier file is replaced only by a whole one."""
    members: dict[str, Any] = {"header": json.dumps(header)} | arrays
    partial = Path(f"{path}.partial")
    try:
        with partial.open("wb") as file:
            np.savez(file, **members)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def read_stream(path: str | Path) -> tuple[Header, Arrays]:
    """Streams are saved uncompressed, so the file's own size limits what is allocated."""
    most = max(os.path.getsize(path), _SMALL_BYTES)
    refusal = f"{path} is not a saved stream"
    try:
        with ZipFile(path) as archive:
            if (declared := sum(member.file_size for member in archive.infolist())) > most:
                refusal += f": it unpacks to {declared:,} bytes, and the limit is {most:,}"
                raise ValueError(refusal)
            arrays = {
                member.filename.removesuffix(".npy"): _read_array(archive, member)
                for member in archive.infolist()
            }
        header = json.loads(str(arrays.pop("header")))
        is_newer = header["format_version"] > FORMAT_VERSION
        if not is_newer and not all(isinstance(header[k], kind) for k, kind in _FIELDS.items()):
            raise ValueError("A field of the header has the wrong type.")
    except (
        BadZipFile,
        EOFError,
        KeyError,
        RuntimeError,
        TypeError,
        ValueError,
        zlib.error,
    ) as error:
        raise ValueError(f"{refusal}.") from error
    if is_newer:
        raise ValueError(f"{path} was saved by a newer cardiozoo. Upgrade to restore it.")
    return header, arrays


def _read_array(archive: ZipFile, member: ZipInfo) -> np.ndarray:
    with archive.open(member) as file:
        is_first_version = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
        if not 0 <= math.prod(shape) * max(dtype.itemsize, 1) <= member.file_size:
            raise ValueError(f"{member.filename} declares more values than it holds.")
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)
