"""Builds the `xarray.DataTree` that every method returns."""

import json
from collections.abc import Mapping
from functools import cache, lru_cache
from importlib.metadata import version
from typing import Any

import jax
import numpy as np
import xarray as xr

from cardiozoo.inference.declaration.declaration import Declaration
from cardiozoo.inference.errors import InferenceError

SCHEMA_VERSION = 1
DRAWS = ("chain", "draw", "time")
DRAW_GROUPS = ("posterior", "latent", "posterior_predictive", "log_likelihood")
# These hold sites; the others, states and reports. "latent" becomes part of "posterior".
SITE_GROUPS = ("latent", "observed_data", "posterior_predictive", "log_likelihood", "sample_stats")
Groups = dict[str, xr.Dataset]


def dataset(arrays: Mapping[str, Any], dims: tuple[str, ...] = ("time",)) -> xr.Dataset:
    """Arrays whose leading axes are `dims`. `x`, `x_sd` and `x_prob` share their other axes."""
    values = {name: np.asarray(array) for name, array in arrays.items()}
    blank = _blank(tuple((name, array.shape) for name, array in values.items()), dims)
    return blank.copy(data=values)


@lru_cache(maxsize=16)
def _blank(shapes: tuple[tuple[str, tuple[int, ...]], ...], dims: tuple[str, ...]) -> xr.Dataset:
    """xarray fills a copy several times as fast as it builds a dataset."""
    variables = {}
    coords: dict[str, int] = {}
    for name, shape in shapes:
        stem = stem_of(name)
        own = [f"{stem}_dim_{axis}" for axis in range(len(shape) - len(dims))]
        if name.endswith("_prob") and own:
            own[-1] = f"{stem}_category"
        if any(coords.get(d, n) != n for d, n in zip(own, shape[len(dims) :], strict=True)):
            own = [f"{name}_dim_{axis}" for axis in range(len(own))]  # as a site "x_sd" beside "x"
        variables[name] = (*dims, *own), np.broadcast_to(0.0, shape)
        coords |= dict(zip((*dims, *own), shape, strict=True))
    return xr.Dataset(variables, _counters(tuple(coords.items())))


def stem_of(name: str) -> str:
    stem, _, suffix = name.rpartition("_")
    return stem if suffix in ("sd", "prob", "innovation") else name


def merged(first: xr.Dataset, *others: xr.Dataset) -> xr.Dataset:
    """All their variables. One whose own dimension clashes with an earlier one's gets another."""
    for other in filter(len, others):
        clashes = [d for d, size in other.sizes.items() if first.sizes.get(d, size) != size]
        first = first.assign(other.rename({d: f"{d}_" for d in clashes}).data_vars)
    return first


@lru_cache(maxsize=4)
def _counters(sizes: tuple[tuple[str, int], ...]) -> xr.Coordinates:
    """A result's groups share their indexes, which spares xarray from building each."""
    return xr.Coordinates({dim: np.arange(size) for dim, size in sizes})


def moments(means: Mapping[str, Any], variances: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """`x` and `x_sd` for each name."""
    arrays = {}
    for name, mean in means.items():
        arrays[name] = np.asarray(mean)
        arrays[f"{name}_sd"] = np.sqrt(np.maximum(variances[name], 0))
    return arrays


def require_finite(records: Any) -> None:
    """Raise at the first time step with a NaN or an infinity in any array over time."""
    firsts = [
        int(np.argmin(np.isfinite(array).reshape(len(array), -1).all(1)))
        for array in jax.tree.leaves(records)
        if not np.isfinite(array).all()
    ]
    if firsts:
        raise InferenceError(
            f"The estimate stops being finite at time step {min(firsts)}. Look there for an "
            "infinite observation, one outside its distribution's support, a NaN among the inputs "
            "or parameters, or dynamics that blow up."
        )


def describe_variables(groups: Groups, declaration: Declaration) -> None:
    """Attach the units that sites declare, and say what the pointwise densities are given."""
    units = {site.name: site.units for site in declaration.transition.sites}
    units |= {
        v.name: units.get(v.site or "", "") for v in (*declaration.states, *declaration.reports)
    }
    for group, data in groups.items():
        for name, variable in data.variables.items():
            if group == "log_likelihood" and name in data.data_vars:
                variable.attrs["long_name"] = "log density of the datum given the drawn states"
            elif name == "log_evidence_increment":
                variable.attrs["long_name"] = "one-step predictive log density (not leave-one-out)"
            elif unit := units.get(str(name).removesuffix("_sd")):
                variable.attrs["units"] = unit


def assemble(groups: Groups, attrs: dict[str, Any]) -> xr.DataTree:
    tree = xr.DataTree()
    tree.children = {name: xr.DataTree(_without_slashes(g)) for name, g in groups.items()}
    tree.attrs = attrs | {"versions": _versions(), "schema_version": SCHEMA_VERSION}
    return tree


def _without_slashes(data: xr.Dataset) -> xr.Dataset:
    """`handlers.scope` puts them in names, and a tree allows none."""
    names = {name: str(name).replace("/", ".") for name in data.variables if "/" in str(name)}
    return data.rename(names) if names else data


@cache
def _versions() -> str:
    return json.dumps({name: version(name) for name in ("cardiozoo", "jax", "numpyro")})
