"""Builds the `xarray.DataTree` that every method returns."""

import json
from collections.abc import Mapping
from functools import cache, lru_cache
from importlib.metadata import version
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from cardiozoo.inference.declaration.declaration import Declaration, Reading, Values
from cardiozoo.inference.declaration.sites import Observation, Site
from cardiozoo.inference.errors import InferenceError
from cardiozoo.inference.loop import CHUNK, run_forward

SCHEMA_VERSION = 1
DRAWS = ("chain", "draw", "time")
Groups = dict[str, xr.Dataset]


def dataset(arrays: Mapping[str, Any], dims: tuple[str, ...] = ("time",)) -> xr.Dataset:
    """Arrays whose leading axes are `dims`. `x`, `x_sd` and `x_prob` share their other axes."""
    variables = {}
    coords: dict[str, int] = {}
    for name, array in arrays.items():
        array = np.asarray(array)
        stem, _, suffix = name.rpartition("_")
        stem = stem if suffix in ("sd", "prob", "innovation") else name
        own = [f"{stem}_dim_{axis}" for axis in range(array.ndim - len(dims))]
        if suffix == "prob" and own:
            own[-1] = f"{stem}_category"
        variables[name] = (*dims, *own), array
        coords |= dict(zip((*dims, *own), array.shape, strict=True))
    return xr.Dataset(variables, _counters(tuple(coords.items())))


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


def observed_data(reading: Reading) -> xr.Dataset:
    """What each observed site saw; NaN where it was missing."""
    _, values = run_forward(
        _observe, reading.declaration, (), reading.xs, reading.length, 4 * CHUNK
    )
    return dataset(values)


def label(groups: Groups, declaration: Declaration) -> None:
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
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = attrs | {"versions": _versions(), "schema_version": SCHEMA_VERSION}
    return tree


def _observe(declaration: Declaration, carry: Any, x: Any) -> tuple[Any, Values]:
    seen = {}

    def note(site: Site, _: Any, data: Observation | None) -> Any:
        if data is not None:
            seen[site.name] = jnp.where(data.present, data.value, jnp.nan)
        return jnp.zeros(site.shape, site.dtype)

    declaration.step({v.name: jnp.zeros(v.shape, v.dtype) for v in declaration.states}, x, note)
    return carry, seen


@cache
def _versions() -> str:
    return json.dumps({name: version(name) for name in ("cardiozoo", "jax", "numpyro")})
