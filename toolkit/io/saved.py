"""`load`: a saved result as an `xarray.DataTree`."""

import math
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
import xarray as xr

from cardiozoo.errors import InputError
from cardiozoo.io import limits
from cardiozoo.results import SCHEMA_VERSION

_MOST_MEMBERS = 10_000  # groups and variables
_BEST_COMPRESSION = 2000  # deflate reaches 1,032, and a bare dimension is declared but not stored
_SMALL_BYTES = 2**26
_IN_PARTS = "Open it in parts with xarray.open_datatree."


def load(path: str | Path) -> xr.DataTree:
    """Open a result that a command or `result.to_netcdf` saved.

    Args:
        path: The `.nc` file.

    Returns:
        The result, whole and in memory.

    Example:
        >>> found = cz.find_beats(cz.example_recording().sel(time=slice(0, 10)))
        >>> found.to_netcdf("beats.nc", engine="h5netcdf")
        >>> cz.load("beats.nc").identical(found)
        True
    """
    file = Path(path).expanduser()
    if not file.is_file():
        raise InputError(f"{path}: There is no such file.")
    try:
        with h5py.File(file, "r") as stored:  # xarray would load the coordinates as it opens it
            _check_schema(stored.attrs.get("schema_version"))
            _check_size(stored, file.stat().st_size)
        with xr.open_datatree(
            file, engine="h5netcdf", decode_times=False, decode_timedelta=False
        ) as result:
            # A variable on an unlimited dimension is padded to the longest one there.
            arrays = [own for node in result.subtree for own in node.variables.values()]
            _check_totals([(own.size, own.dtype.itemsize) for own in arrays], file.stat().st_size)
            result.load()
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except MemoryError:
        raise InputError(f"{path}: It does not fit in memory. {_IN_PARTS}") from None
    except PermissionError as error:
        raise InputError(f"{path}: There is no permission to read it.") from error
    except Exception as error:  # HDF5 fails in many ways
        raise InputError(
            f"{path}: It is damaged, truncated or not a saved result. Recordings are opened with "
            "cz.read."
        ) from error
    for node in result.subtree:
        node.attrs = {
            key: value.item() if isinstance(value, np.generic) else value
            for key, value in node.attrs.items()
        }
    return result


def _check_schema(stored: object) -> None:
    schema = np.asarray(stored)
    if schema.size != 1 or schema.dtype.kind not in "iu" or schema.item() < 1:
        raise InputError("It is not a cardiozoo result: it has no valid schema_version.")
    if schema.item() > SCHEMA_VERSION:
        raise InputError(
            f"It has schema_version {schema.item()}, and this release reads up to "
            f"{SCHEMA_VERSION}. Upgrade cardiozoo."
        )


def _check_size(root: h5py.Group, file_bytes: int) -> None:
    """An empty array still sets its other dimensions' lengths, and a chunk is unpacked whole."""
    arrays = []
    for array in _arrays_in(root):
        values = math.prod(max(length, 1) for length in array.shape or ())
        arrays.append((max(values, math.prod(array.chunks or ())), array.dtype.itemsize))
    _check_totals(arrays, file_bytes)


def _check_totals(arrays: list[tuple[int, int]], file_bytes: int) -> None:
    """`arrays` has the count of values in each, and the bytes of one value."""
    if (values := sum(count for count, _ in arrays)) > limits.SAVED_VALUES:
        raise InputError(
            f"It holds {values:,} values; the limit is {limits.SAVED_VALUES:,}. {_IN_PARTS}"
        )
    declared = sum(count * each for count, each in arrays)
    if declared > max(_BEST_COMPRESSION * file_bytes, _SMALL_BYTES):
        raise InputError(
            f"It is damaged: it declares {declared:,} bytes of values in a file of {file_bytes:,}."
        )


def _arrays_in(root: h5py.Group) -> Iterator[h5py.Dataset]:
    """Links could lead round in a circle or into other files, and no result has any."""
    groups, seen = [root], {root.id}
    while groups:
        for name in (group := groups.pop()):
            is_plain = isinstance(group.get(name, getlink=True), h5py.HardLink)
            member = group[name] if is_plain else None
            is_array = isinstance(member, h5py.Dataset)
            if member is None or member.id in seen or (is_array and _lies_elsewhere(member)):
                raise InputError("It is not a cardiozoo result: it holds links to other data.")
            seen.add(member.id)
            if len(seen) > _MOST_MEMBERS:
                raise InputError(f"It has over {_MOST_MEMBERS:,} variables. {_IN_PARTS}")
            if is_array:
                yield member
            elif isinstance(member, h5py.Group):
                groups.append(member)


def _lies_elsewhere(array: h5py.Dataset) -> bool:
    return bool(array.is_virtual or array.external)
