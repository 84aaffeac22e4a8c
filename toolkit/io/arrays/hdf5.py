"""Walks an HDF5 file without following it into other files, or into unbounded memory."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from cardiozoo.errors import InputError
from cardiozoo.io import limits, names

MAGIC = b"\x89HDF\r\n\x1a\n"


def open_hdf5(path: Path) -> Any:
    import h5py

    try:
        return h5py.File(path, "r")
    except OSError as error:
        if "truncated" not in str(error):
            raise
        raise InputError("The file is truncated: it is smaller than its header says.") from None


def nodes(file: Any) -> list[tuple[str, Any]]:
    """Each group and dataset once, parents first. Links are not followed."""
    found: list[tuple[str, Any]] = []

    def note(name: str, node: Any) -> bool | None:
        found.append((name, node))
        return len(found) > limits.PARTS or None

    file.visititems(note)
    limits.check_count(len(found), limits.PARTS, "arrays")
    return [(name, checked(node)) for name, node in found]


def is_dataset(node: Any) -> bool:
    return hasattr(node, "shape")


def checked(node: Any) -> Any:
    if is_dataset(node):
        if node.external or node.is_virtual:
            raise InputError(f"Its variable {node.name} is stored in another file.")
        chunk = math.prod(node.chunks or ()) * node.dtype.itemsize
        limits.check_count(chunk, limits.CHUNK_BYTES, "bytes in a chunk")
    return node


def text(value: Any) -> str:
    """An attribute, however its writer stored it."""
    if isinstance(value, np.ndarray):
        value = value.flat[0] if value.size else ""
    return names.decoded(value) if isinstance(value, bytes) else str(value)
