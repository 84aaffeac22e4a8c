"""Writes a result as netCDF-4, laid out as xarray does.

It goes to HDF5 directly. xarray's writer looks every variable up again for each one that it adds,
which for a short recording takes half as long as the analysis.
"""

import io
import json
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from cardiozoo.io.writing import as_text

_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable.{:10}"  # the format's words


def write_tree(result: xr.DataTree, path: Path) -> None:
    # In a thread, since Ctrl-C within one of HDF5's calls to the file would be a failed write.
    with _NeverFailing(path, "w+") as file, ThreadPoolExecutor(1) as thread:
        try:
            thread.submit(_write_groups, result, file).result()
        finally:
            if file.failure:
                raise file.failure


class _NeverFailing(io.FileIO):
    """Keeps its first error for later: after a failed write, HDF5 crashes as it closes the file."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size, start = len(rest), self.tell()
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        self.seek(start + size)
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


def _write_groups(result: xr.DataTree, file: io.FileIO) -> None:
    with h5py.File(file, "w", track_order=True) as root:
        for node in result.subtree:
            group = root if node is result else root.create_group(node.path, track_order=True)
            _write_group(node.to_dataset(), group)


def _write_group(data: xr.Dataset, group: h5py.Group) -> None:
    """A dimension is an HDF5 dimension scale: its coordinate, or else an unwritten array."""
    labels = " ".join(str(name) for name in data.coords if name not in data.dims)
    _write_attributes(data.attrs | ({"coordinates": labels} if labels else {}), group)
    stored = {name: _write_variable(str(name), own, group) for name, own in data.variables.items()}
    for dim, size in data.sizes.items():
        if dim in stored:
            stored[dim].make_scale(str(dim))
        else:
            stored[dim] = group.create_dataset(str(dim), (size,), ">f4", track_order=True)
            stored[dim].make_scale(_BARE_DIMENSION.format(size))
    for name, variable in data.variables.items():
        for axis, dim in enumerate(variable.dims if name not in data.dims else ()):
            stored[name].dims[axis].attach_scale(stored[dim])


def _write_variable(name: str, variable: xr.Variable, group: h5py.Group) -> h5py.Dataset:
    if "/" in name:
        raise ValueError(f"netCDF allows no '/' in a variable's name, as in '{name}'.")
    values, attrs, fill = variable.values, dict(variable.attrs), None
    if values.dtype.kind == "b":
        values, attrs["dtype"] = values.astype("i1"), "bool"
    elif values.dtype.kind == "f":
        attrs["_FillValue"] = fill = np.full(1, np.nan, values.dtype)
    elif values.dtype.kind in "OUT":
        values = _strings(values)
    elif values.dtype.kind not in "iu":
        raise ValueError(f"'{name}' cannot be saved: it holds {values.dtype}.")
    stored = group.create_dataset(name, data=values, fillvalue=fill, track_order=True)
    _write_attributes(attrs, stored)
    return stored


def _write_attributes(attrs: Mapping[Any, Any], target: h5py.HLObject) -> None:
    for key, value in attrs.items():
        array = np.asarray(_storable(value))
        target.attrs[key] = _strings(array) if array.dtype.kind == "U" else np.atleast_1d(array)


def _strings(values: np.ndarray) -> np.ndarray:
    texts = [as_text(text) for text in values.ravel().tolist()]
    return np.array(texts, h5py.string_dtype()).reshape(values.shape)


def _storable(value: Any) -> Any:
    """netCDF has no attribute for a truth value, a mapping, None or an integer over 64 bits."""
    if isinstance(value, bool | np.bool_):
        return int(value)
    too_large = isinstance(value, int) and value.bit_length() > 63
    return json.dumps(value) if value is None or too_large or isinstance(value, dict) else value
