"""Builds the `xarray.DataTree` that every analysis returns."""

from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cardiozoo.analyses.common.signals import Signal

SCHEMA_VERSION = 1
Columns = Mapping[str, tuple[Any, str]]  # name: (values, units)


def series(times: np.ndarray, columns: Columns) -> xr.Dataset:
    """Variables over `time`, in seconds from the first sample."""
    index = pd.Index(times, copy=False)
    return xr.Dataset(_variables("time", columns), {"time": ("time", index, {"units": "s"})})


def table(columns: Columns, row: str = "beat") -> xr.Dataset:
    dataset = xr.Dataset(_variables(row, columns))
    return dataset.assign_coords({row: np.arange(dataset.sizes[row])})


def drawn(columns: Columns, dim: str, coordinate: Any = None) -> xr.Dataset:
    """Arrays over (draw,), (draw, `dim`) or (draw, `dim`, lead) as one chain, for ArviZ."""
    dims, variables = ("chain", "draw", dim, "lead"), {}
    for name, (values, units) in columns.items():
        variables[name] = dims[: 1 + values.ndim], values[None], {"units": units} if units else {}
    found = xr.Dataset(variables)
    counted = {name: np.arange(found.sizes[name]) for name in dims[:3] if name in found.sizes}
    return found.assign_coords(counted | ({} if coordinate is None else {dim: coordinate}))


def drawn_series(times: np.ndarray, columns: Columns) -> xr.Dataset:
    return drawn(columns, "time", ("time", pd.Index(times, copy=False), {"units": "s"}))


def observed(channels: Mapping[str, Signal], name: str, times: Any = None) -> xr.Dataset:
    """One variable, which has a second dimension if there are several channels."""
    first, dim = next(iter(channels.values())), "lead" if name == "ecg" else "channel"
    times = first.times if times is None else times
    if len(channels) == 1:
        return series(times, {name: (first.values, first.units)})
    values = np.column_stack([own.values for own in channels.values()])
    seen = series(times, {name: (values, first.units)})
    return seen.rename_dims({} if dim == "lead" else {"lead": dim}).assign_coords(
        {dim: list(channels)}
    )


def by_lead(group: xr.Dataset) -> xr.Dataset:
    """With one variable for each lead: `ecg_sd` becomes `ecg_II_sd`, and so on."""
    if "lead" not in group.dims:
        return group
    each = {
        str(name).replace("ecg", f"ecg_{lead}"): group[name].sel(lead=lead, drop=True)
        for lead in group["lead"].values
        for name in group
        if "lead" in group[name].dims
    }
    return xr.Dataset(each).merge(group.drop_dims("lead"))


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
        name: (
            (dim, "lead")[: np.ndim(values)],
            np.asarray(values),
            {"units": units} if units else {},
        )
        for name, (values, units) in columns.items()
    }
