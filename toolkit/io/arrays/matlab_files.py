"""MAT files. SciPy or h5py reads plain arrays, and mat-io, if installed, also objects."""

import errno
import os
import subprocess
import sys
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from cardiozoo.errors import InputError
from cardiozoo.io import extras, foreign, limits
from cardiozoo.io.arrays import hdf5, labchart, mat_to_npz
from cardiozoo.io.arrays.mat_sizes import Sizes, measure
from cardiozoo.io.arrays.numpy_files import npz_variables, open_zip
from cardiozoo.io.arrays.variables import NO_ARRAYS, Stored, Variables, variables_source
from cardiozoo.io.source import Source

_NUMERIC = {"double", "single", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))}
_NESTED = "Arrays of cells or of structs are passed over, so save signals as plain arrays."
_TEXT_CHARACTERS = 2**16


def open_matlab(path: Path, magic: bytes, fs: float | None) -> Source:
    with ExitStack() as stack:
        if magic.startswith(b"MATLAB 7.3") or hdf5.MAGIC in (magic[:8], magic[512:520]):
            variables, sizes = _version_7_3(stack.enter_context(hdf5.open_hdf5(path)))
        else:
            variables, sizes = None, measure(path)
        unread = ""
        if sizes.has_objects and not find_spec("matio"):
            unread = extras.advice("matlab", "MATLAB's strings, dates and tables")
        elif sizes.has_objects and (rich := _copied(path, "matio", sizes, stack)):
            variables = rich
        elif sizes.has_objects:
            unread = "If a signal is in one, save it as a plain array."
        if variables is None and (variables := _copied(path, "scipy", sizes, stack)) is None:
            raise InputError(foreign.UNREADABLE)
        unread = unread and f"Its objects were not read. {unread}"
        if not any(s.dtype.kind in "iuf" and s.extent[0] for s in variables.values()):
            raise InputError(f"{NO_ARRAYS} {unread or _NESTED}")
        held = sum(stored.size for stored in variables.values())
        if not sizes.has_objects and sizes.values > 10 * held + 1000:
            unread = f"Most of its values were not read. {_NESTED}"
        source = labchart.open_export(variables, fs) or variables_source("MAT", variables, fs)
    return replace(source, notes=(*source.notes, unread)) if unread else source


def _copied(path: Path, reader: str, sizes: Sizes, stack: ExitStack) -> Variables | None:
    limits.check_values(sizes.values)
    limits.check_count(sizes.arrays, limits.PARTS, "arrays, cells and fields")
    copy = Path(stack.enter_context(TemporaryDirectory()), "arrays.npz")
    if not _run_reader(path, copy, reader, sizes):
        return None
    return npz_variables(stack.enter_context(open_zip(copy)))


def _run_reader(path: Path, copy: Path, reader: str, sizes: Sizes) -> bool:
    memory = 2**30 + 48 * sizes.values + 2000 * sizes.arrays
    command = [sys.executable, "-P", mat_to_npz.__file__, str(path), str(copy), reader, str(memory)]
    seconds = 120 + sizes.values / 1e6 + sizes.arrays / 1e3
    alone = os.environ | {"OPENBLAS_NUM_THREADS": "1"}  # each thread would reserve memory
    try:
        done = subprocess.run(command, capture_output=True, env=alone, timeout=seconds)
    except subprocess.TimeoutExpired:
        return False
    if b"[Errno %d]" % errno.ENOSPC in done.stderr:
        raise InputError("There is no space for its arrays in the folder for temporary files.")
    return not done.returncode


def _version_7_3(file: Any) -> tuple[Variables, Sizes]:
    """An object's own dataset holds six numbers that point into "#subsystem#"."""
    variables, sizes, skipped = {}, Sizes(), set()
    for name, node in hdf5.nodes(file):
        category = hdf5.text(node.attrs.get("MATLAB_class", ""))
        is_array = hdf5.is_dataset(node)
        sizes.values += (node.size or 0) if is_array else 0
        sizes.arrays += (node.size or 0) if is_array and node.dtype.kind == "O" else 1
        is_object = "MATLAB_object_decode" in node.attrs or (
            category not in (*_NUMERIC, "", "struct", "cell", "char", "logical", "canonical empty")
        )
        sizes.has_objects |= is_object
        hidden = name.startswith("#") or name.rpartition("/")[0] in skipped
        if hidden or is_object or {"MATLAB_sparse", "MATLAB_empty"} & set(node.attrs):
            skipped.add(name)
        elif is_array and node.shape is not None:
            if category in ("char", "cell"):
                if (strings := _strings(node, category)) is not None:
                    variables[name.replace("/", ".")] = Stored.of(np.array(strings, str))
            elif node.dtype.kind in "iuf":
                stored = Stored(node.shape[::-1], node.dtype, partial(_transposed, node))
                variables[name.replace("/", ".")] = stored
    return variables, sizes


def _transposed(node: Any) -> np.ndarray:
    return np.asarray(node[()]).T


def _strings(node: Any, category: str) -> list[str] | None:
    """The rows of a small array of characters, or the texts in a small cell array."""
    if category == "char" and "MATLAB_empty" in node.attrs:
        return [""]
    if category == "char" and node.size <= _TEXT_CHARACTERS and node.dtype.kind in "iu":
        codes = np.atleast_2d(_transposed(node)).astype("<u2")
        return [row.tobytes().decode("utf-16-le", "replace") for row in codes]
    if category != "cell" or node.size > limits.CHANNELS or node.dtype.kind != "O":
        return None
    strings = []
    for reference in _transposed(node).flat:
        cell = node.file[reference]
        is_text = hdf5.text(cell.attrs.get("MATLAB_class", "")) == "char"
        if not (is_text and cell.size < 1000 and (rows := _strings(hdf5.checked(cell), "char"))):
            return None
        strings.append("".join(rows))
    return strings
