"""MAT, NPY and NPZ files: named arrays, of which the long ones are channels."""

import math
import re
import subprocess
import sys
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from cardiozoo.errors import InputError
from cardiozoo.io import limits, mat_to_npz, names
from cardiozoo.io.columns import HEAD_ROWS, Column, Table, table_source
from cardiozoo.io.source import BLOCK, Source, Span, pieces
from cardiozoo.io.text.preamble import RATE_KEY

Variables = Mapping[str, np.ndarray]
_LABELS = re.compile(r"((ch|channels?|sig|signal|lead) ?)?(labels?|names?)|channels|leads|columns")
_SAVE_LESS = "Save a part of it, or save it as NPY, which can be read in parts."


def open_numpy(path: Path, magic: bytes, fs: float | None) -> Source:
    if magic.startswith(b"\x93NUMPY"):
        with path.open("rb") as file:
            if _npy_header(file)[1].hasobject:
                raise InputError("It holds pickled objects, which could run code. Save numbers.")
        return _source("NPY", {"": np.load(path, mmap_mode="r", allow_pickle=False)}, fs)
    if not magic.startswith(b"PK"):
        raise InputError("It is not an NPY or NPZ file. If it is a pickle, save plain arrays.")
    if not (variables := _npz_variables(path)):
        raise InputError("It holds no plain arrays. Pickled objects are never loaded.")
    return _source("NPZ", variables, fs)


def open_matlab(path: Path, magic: bytes, fs: float | None) -> Source:
    from scipy.io import whosmat

    if magic.startswith(b"MATLAB 7.3"):
        return _source("MAT", _hdf5_variables(path), fs)
    _check_total(sum(math.prod(shape) for _, shape, _ in whosmat(path, appendmat=False)))
    with TemporaryDirectory() as folder:
        copy = Path(folder, "arrays.npz")
        command = [sys.executable, "-P", mat_to_npz.__file__, str(path), str(copy)]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
        if done.returncode:
            cause = names.printable(done.stderr.strip().rpartition("\n")[2])[:200]
            raise InputError(f"The file is damaged or truncated ({cause or 'SciPy crashed'}).")
        return _source("MAT", _npz_variables(copy), fs)


def _npz_variables(path: Path) -> Variables:
    sizes, variables = {}, {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    shape, dtype = _npy_header(file)
                if not dtype.hasobject:
                    sizes[member] = math.prod(shape) * max(dtype.itemsize // 8, 1)
        _check_total(sum(sizes.values()))
        for member in sizes:
            with archive.open(member) as file:
                variables[member[:-4]] = np.lib.format.read_array(file, allow_pickle=False)
    return variables


def _npy_header(file: Any) -> tuple[tuple[int, ...], np.dtype]:
    npy = np.lib.format
    old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    return shape, dtype


def _check_total(values: int) -> None:
    if values > limits.VALUES:
        raise InputError(
            f"It holds {values:,} values; the limit is {limits.VALUES:,}. {_SAVE_LESS}"
        )


def _hdf5_variables(path: Path) -> Variables:
    import h5py

    found = {}

    def note(name: str, node: Any) -> None:
        numeric = isinstance(node, h5py.Dataset) and node.dtype.kind in "iuf"
        if numeric and name[0] != "#" and node.attrs.get("MATLAB_class") != b"char":
            if node.external or node.is_virtual:
                raise InputError(f"Its variable {name} is stored in another file.")
            found[name.replace("/", ".")] = node

    with h5py.File(path, "r") as file:
        file.visititems(note)
        _check_total(sum(node.size for node in found.values()))
        return {name: np.asarray(node[()]).T for name, node in found.items()}


def _source(format: str, variables: Variables, fs: float | None) -> Source:
    """The longest arrays are the channels. Shorter ones count only if named like a signal."""
    rates, labels, units, arrays = set(), [], [], {}
    for name, array in _fields(variables):
        key = names.words(name.rpartition(".")[2])
        if array.dtype.kind in "US" and _LABELS.fullmatch(key):
            labels = [label.strip() for label in array.astype(str).flat]
        elif array.dtype.kind in "US" and key in ("unit", "units"):
            units = [unit.strip() for unit in array.astype(str).flat]
        elif array.dtype.kind in "iuf" and re.fullmatch(rf"(\w+ )?({RATE_KEY})( hz)?", key):
            rates |= set(array.flat[: limits.CHANNELS].astype(float).tolist())
        elif array.dtype.kind in "iuf" and array.size > 1 and array.squeeze().ndim <= 2:
            table = np.atleast_2d(array.squeeze())
            arrays[name] = table.T if table.shape[0] >= table.shape[1] else table
    if not arrays:
        raise InputError("It is empty: it holds no vector or matrix of real numbers.")
    rows = max(array.shape[1] for array in arrays.values())
    kept = {n: a for n, a in arrays.items() if a.shape[1] == rows or names.kind_of(n)}
    limits.check_channels(sum(len(array) for array in kept.values()))
    columns, vectors = [], []
    for name, array in kept.items():
        stem = "" if re.fullmatch(r"arr_\d+", name) else name
        own = [f"{stem} {k + 1}" if stem and len(array) > 1 else stem for k in range(len(array))]
        described = not names.is_familiar(name) or len(array) > 1
        own = labels if described and len(labels) == len(array) else own
        for k, (label, vector) in enumerate(zip(own, array, strict=True)):
            unit = units[k] if len(units) == len(array) and not names.is_time(name) else ""
            columns.append(Column(label, unit, np.array(vector[:HEAD_ROWS], float)))
            vectors.append(vector)

    def blocks(indices: list[int], span: Span | None) -> Iterator[tuple[int, list[np.ndarray]]]:
        for first, last in pieces(span or (0, rows), BLOCK):
            yield first, [np.array(vectors[index][first:last], float) for index in indices]

    columns = [replace(c, shortfall=rows - len(v)) for c, v in zip(columns, vectors, strict=True)]
    return table_source(Table(format, columns, blocks, lambda: rows, rates), fs)


def _fields(variables: Variables) -> Iterator[tuple[str, np.ndarray]]:
    for name, array in variables.items():
        if array.dtype.names:
            yield from ((field, array[field]) for field in array.dtype.names)
        else:
            yield name, array
