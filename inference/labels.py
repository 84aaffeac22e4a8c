"""`labelled=True`: plates name their dimensions, and the data's index is the `time` coordinate."""

import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import xarray as xr

from cardiozoo.inference.declaration.survey import is_labelled
from cardiozoo.inference.result import Groups

_LONGEST_HEAD = 64  # rows of the data that a model may use up before its first step


def with_labels(groups: Groups, plates: dict[str, dict[str, str]], data: Any) -> Groups:
    """`data` is a tree of the model's arguments; `plates` renames each group's dimensions."""
    tables = [
        table for leaf in jax.tree.leaves(data) if is_labelled(leaf) for table in _tables(leaf)
    ]
    groups = {name: _renamed(group, plates.get(name, {})) for name, group in groups.items()}
    seen = groups["observed_data"]
    index, offset = _time_index(tables, seen)
    offset -= int(seen["time"][0]) if "time" in seen.dims else 0
    sizes = {
        dim: group.sizes[dim]
        for name, group in groups.items()
        for dim in group.dims
        if dim in plates.get(name, {}).values()
    }
    members = {dim: labels for dim in sizes if (labels := _members(tables, dim, sizes)) is not None}

    def coords(group: xr.Dataset) -> dict[Any, Any]:
        found = {dim: labels for dim, labels in members.items() if dim in group.dims}
        for dim in group.dims if index is not None else ():
            if dim == "time" or str(dim).endswith("_time"):
                found |= _at(index, dim, group[dim].values + offset)
        return found

    return {name: group.assign_coords(coords(group)) for name, group in groups.items()}


def labels_after(index: Any, count: int) -> dict[Any, Any]:
    return _at(index, "time", len(index) + np.arange(count))


def _tables(item: Any) -> Iterator[xr.DataArray]:
    """Each pandas or xarray object as arrays whose labelled axes have coordinates."""
    if isinstance(item, xr.Dataset):
        yield from item.data_vars.values()
    elif isinstance(item, xr.DataArray):
        yield item
    elif hasattr(item, "axes"):
        dims = ["time", str(getattr(getattr(item, "columns", None), "name", None) or "columns")]
        pairs = [
            (dim, axis.to_flat_index().rename(dim))
            for dim, axis in zip(dims, item.axes, strict=False)
        ]
        yield xr.DataArray(np.asarray(item), dict(pairs), dims[: item.ndim])


def _renamed(group: xr.Dataset, plates: dict[Any, str]) -> xr.Dataset:
    sizes, names = dict(group.sizes), dict[Any, Any]()
    for dim, size in group.sizes.items():
        if dim in plates and sizes.setdefault(plates[dim], size) == size:
            names[dim] = plates[dim]
    variables = {}
    for name, variable in group.data_vars.items():
        dims = [names.get(dim, dim) for dim in variable.dims]
        variables[name] = (
            (dims if len({*dims}) == len(dims) else variable.dims),
            variable.values,
            variable.attrs,
        )
    used = {dim for dims, *_ in variables.values() for dim in dims}
    coords = {d: group[d].values if d in group.coords else np.arange(sizes[d]) for d in used}
    return xr.Dataset(variables, coords)


def _time_index(tables: list[xr.DataArray], seen: xr.Dataset) -> tuple[Any, int]:
    """The index that the steps follow, and the place in it of the first step."""
    length, options = seen.sizes.get("time", 0), list[Any]()
    series = [
        v.values.reshape(length, -1)[:, 0]
        for v in seen.data_vars.values()
        if "time" in v.dims and v.size
    ]
    for table in tables:
        for dim in ["time"] if "time" in table.dims else table.dims:
            if (
                dim in table.indexes
                and length / 2 <= (rows := table.sizes[dim]) <= length + _LONGEST_HEAD
            ):
                columns = table.transpose(dim, ...).values.reshape(rows, -1)
                usual = _usual_offset(columns, series, length)
                offsets = [usual, *range(min(rows, _LONGEST_HEAD + 1))]
                found = next(
                    (o for o in offsets if any(_matches(s, columns[o:]) for s in series)), None
                )
                rank = found is None, abs(rows - length), len(options)
                options.append((rank, table.indexes[dim], usual if found is None else found))
    return min(options)[1:] if options else (None, 0)


def _usual_offset(columns: np.ndarray, series: list[np.ndarray], length: int) -> int:
    """For data that the model has transformed: its last datum comes from the table's last."""
    last_row = np.flatnonzero((columns == columns).any(1)).max(initial=0)
    last_step = max((np.flatnonzero(s == s).max(initial=0) for s in series), default=length - 1)
    offset = int(last_row - last_step)
    is_near = 0 <= offset <= min(_LONGEST_HEAD, 1 + max(len(columns) - length, 0))
    return offset if is_near else max(len(columns) - length, 0)


def _matches(series: np.ndarray, columns: np.ndarray) -> bool:
    is_seen = ~np.isnan(series)
    if is_seen[len(columns) :].any() or not is_seen.any():
        return False
    steps = np.flatnonzero(is_seen)
    return bool((columns[steps] == series[steps, None]).all(0).any())


def _at(index: Any, dim: Any, places: np.ndarray) -> dict[Any, Any]:
    """The labels at `places`, which may lie beyond either end: at the index's usual spacing."""
    inside = np.clip(places, 0, len(index) - 1)
    labels = index[inside]
    if (beyond := places - inside).any():
        try:
            spacing = getattr(index, "freq", None) or _spacing(index)
            labels = [
                label + int(n) * spacing if n else label
                for label, n in zip(labels, beyond, strict=True)
            ]
        except (TypeError, IndexError):
            warnings.warn(
                f"The data's index cannot be extended, so '{dim}' counts steps.", stacklevel=6
            )
            return {}
        labels = index[:0].reindex(labels)[0]
    return {dim: labels.rename(dim)}


def _spacing(index: Any) -> Any:
    if (
        hasattr(type(index), "inferred_freq")
        and len(index) > 2
        and (own := type(index)(index, freq="infer").freq)
    ):
        return own
    gaps = (index[1:] - index[:-1]).sort_values()
    return gaps[len(gaps) // 2]


def _members(tables: list[xr.DataArray], plate: Any, sizes: dict[Any, int]) -> Any:
    """The labels of a dimension of that name, or else the columns of a table that wide."""
    is_unique = list(sizes.values()).count(sizes[plate]) == 1
    for dim in (plate, "columns") if is_unique else (plate,):
        for table in tables:
            if dim in table.indexes and table.sizes[dim] == sizes[plate]:
                return table.indexes[dim].rename(plate)
    return None
