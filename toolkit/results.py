"""Builds the `xarray.DataTree` that every analysis returns."""

from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cardiozoo.signals import Signal

SCHEMA_VERSION = 1
Columns = Mapping[str, tuple[Any, str]]  # name: (values, units)


def series(times: np.ndarray, columns: Columns) -> xr.Dataset:
    """Variables over `time`, in seconds from the first sample."""
    index = pd.Index(times, copy=False)
    return xr.Dataset(_variables("time", columns), {"time": ("time", index, {"units": "s"})})


def table(columns: Columns, row: str = "beat") -> xr.Dataset:
    dataset = xr.Dataset(_variables(row, columns))
    return dataset.assign_coords({row: np.arange(dataset.sizes[row])})


def drawn_series(times: np.ndarray, name: str, draws: np.ndarray, units: str) -> xr.Dataset:
    """A (draw, time) array as one chain, for ArviZ."""
    variable = ("chain", "draw", "time"), draws[None], {"units": units} if units else {}
    coords = {"chain": [0], "draw": np.arange(len(draws)), "time": ("time", times, {"units": "s"})}
    return xr.Dataset({name: variable}, coords)


def observed(channels: Mapping[str, Signal], name: str) -> xr.Dataset:
    """One variable, which has a second dimension if there are several channels."""
    first, dim = next(iter(channels.values())), "lead" if name == "ecg" else "channel"
    seen = series(first.times, {name: (first.values, first.units)})
    if len(channels) == 1:
        return seen
    values = np.column_stack([own.values for own in channels.values()])
    return seen.assign({name: (("time", dim), values)}).assign_coords({dim: list(channels)})


def analysis_result(
    analysis: str, groups: Mapping[str, xr.Dataset], fs: float, **attrs: Any
) -> xr.DataTree:
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = attrs | {
        "analysis": analysis,
        "fs": fs,
        "cardiozoo_version": version("cardiozoo"),
        "schema_version": SCHEMA_VERSION,
    }
    return tree


def _variables(dim: str, columns: Columns) -> dict[str, Any]:
    return {
        name: (dim, np.asarray(values), {"units": units} if units else {})
        for name, (values, units) in columns.items()
    }
