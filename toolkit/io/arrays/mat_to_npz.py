"""A script that copies a MAT file's arrays into an NPZ file.

    mat_to_npz.py SOURCE TARGET scipy|matio MOST_BYTES

It runs in a process of its own, because a faulty file can crash either reader outright.
"""

import sys
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

Named = Iterator[tuple[str, np.ndarray]]


def copy_arrays(source: str, target: str, reader: str) -> None:
    with warnings.catch_warnings(action="ignore"):
        if reader == "matio":
            from matio import load_from_mat

            variables = load_from_mat(source, add_table_attrs=True)
        else:
            from scipy.io import loadmat

            variables = loadmat(source, appendmat=False)
    variables = {name: value for name, value in variables.items() if not name.startswith("__")}
    taken = set(variables)
    with zipfile.ZipFile(target, "w") as archive:
        for variable, value in variables.items():
            for name, array in _flatten(variable, value, taken):
                with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                    np.lib.format.write_array(file, array, allow_pickle=False)


def _flatten(name: str, value: Any, taken: set[str]) -> Named:
    if hasattr(value, "columns"):
        yield from _table(name, value, taken)
    elif not isinstance(value, np.ndarray) or "Opaque" in type(value).__name__:
        return
    elif value.dtype.names:
        for field in value.dtype.names if value.size == 1 else ():
            yield from _flatten(f"{name}.{field}", value[field].flat[0], taken)
    elif value.dtype.kind == "T":
        yield name, np.array([str(cell) for cell in value.flat], str)
    elif value.dtype.kind != "O":
        yield name, np.asarray(value)
    elif value.size == 1:
        yield from _flatten(name, value.flat[0], taken)
    elif all(map(_is_text, value.flat)):
        yield name, np.array(["".join(cell.flat) for cell in value.flat], str)


def _is_text(cell: Any) -> bool:
    return isinstance(cell, np.ndarray) and cell.dtype.kind == "U" and cell.size <= 1


def _table(name: str, table: Any, taken: set[str]) -> Named:
    """Columns go by their own names where they can, so that a lead's is recognised."""
    if table.index.dtype.kind in "mM":
        yield f"{name}.time", table.index.values
    units = table.attrs.get("VariableUnits") or table.attrs.get("varUnits") or []
    for k, (label, column) in enumerate(table.items()):
        if column.dtype.kind in "iufmM":
            taken.add(label := f"{name}.{label}" if label in taken else label)
            yield label, column.values
            if len(units) == table.shape[1]:
                yield f"{label}#unit", np.array([units[k]], str)


if __name__ == "__main__":
    # The sizes inside an object cannot be checked beforehand. Not every system has this limit.
    with suppress(ImportError, ValueError, OSError):
        import resource

        most_bytes = int(sys.argv[4])
        resource.setrlimit(resource.RLIMIT_DATA, (most_bytes, most_bytes))
    copy_arrays(*sys.argv[1:4])
