"""`load`: a saved result as an `xarray.DataTree`."""

from pathlib import Path

import numpy as np
import xarray as xr

from cardiozoo.errors import InputError
from cardiozoo.io import limits, names
from cardiozoo.results import SCHEMA_VERSION


def load(path: str | Path) -> xr.DataTree:
    """A result that a command or `result.to_netcdf` saved, whole and in memory."""
    file = Path(path).expanduser()
    if not file.is_file():
        raise InputError(f"{path}: There is no such file.")
    try:
        with xr.open_datatree(
            file, engine="h5netcdf", decode_times=False, decode_timedelta=False
        ) as result:
            _check(result, path)
            result.load()
    except InputError:
        raise
    except Exception as error:  # HDF5 fails in many ways
        raise InputError(
            f"{path}: It is damaged, truncated or not a saved result "
            f"({names.printable(str(error))[:200]}). Recordings are opened with cz.read."
        ) from error
    for node in result.subtree:
        node.attrs = {
            key: value.item() if isinstance(value, np.generic) else value
            for key, value in node.attrs.items()
        }
    return result


def _check(result: xr.DataTree, path: str | Path) -> None:
    schema = result.attrs.get("schema_version")
    if not isinstance(schema, int | np.integer) or schema < 1:
        raise InputError(f"{path}: It is not a cardiozoo result: it has no valid schema_version.")
    if schema > SCHEMA_VERSION:
        raise InputError(
            f"{path}: It has schema_version {schema}, and this release reads up to "
            f"{SCHEMA_VERSION}. Upgrade cardiozoo."
        )
    values = sum(data.size for node in result.subtree for data in node.data_vars.values())
    if values > limits.SAVED_VALUES:
        raise InputError(
            f"{path}: It holds {values:,} values; the limit is {limits.SAVED_VALUES:,}. Open it "
            "in parts with xarray.open_datatree."
        )
