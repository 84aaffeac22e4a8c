"""Turns what a method found about a declaration into a result about the model as it was written."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import xarray as xr
from jax import Array

from cardiozoo.inference.curved_reports import mend_moments
from cardiozoo.inference.declaration.declaration import Reading
from cardiozoo.inference.declaration.fold import Fold
from cardiozoo.inference.declaration.linearity import find_linearity
from cardiozoo.inference.declaration.members import plate_axes, plates_of
from cardiozoo.inference.declaration.outline import Outline, Placement, unused_name
from cardiozoo.inference.declaration.sites import Site
from cardiozoo.inference.job import Job
from cardiozoo.inference.result import (
    DRAWS,
    SITE_GROUPS,
    Groups,
    dataset,
    describe_variables,
    merged,
)

PlateNames = dict[str, dict[str, str]]
"""By group: the plate that each dimension lies along."""


def add_outside_evidence(groups: Groups, reading: Reading) -> None:
    """Data that rest on no state count with the first step."""
    outline, stats = reading.outline, groups.get("sample_stats")
    if outline.data and stats is not None and "log_evidence_increment" in stats:
        stats["log_evidence_increment"].values[..., 0] += float(outline.log_density)
    if data := {name: values for name, values in outline.data.items() if values.size}:
        groups["observed_data"] = merged(groups["observed_data"], dataset(data, ()))


def flag_linearized(groups: Groups, reading: Reading, linearized: frozenset[str]) -> None:
    """Mends the moments of curved reports where it can, and marks those that stay approximate."""
    arguments = reading.outline.arguments
    for group in (groups[name] for name in ("filtered", "smoothed") if name in groups):
        mended = mend_moments(group, reading) if arguments else set()
        for name in linearized & group.data_vars.keys():
            if name not in mended or arguments[name] in find_linearity(reading.declaration).curved:
                for own in (name, f"{name}_sd"):
                    group.variables[own].attrs["approximation"] = "linearized"


def as_written(
    groups: Groups,
    job: Job,
    key: Array,
    labelled: bool,
    parameters: Mapping[str, Any] | None = None,
) -> tuple[Groups, PlateNames]:
    """`parameters` are the draws that the paths were drawn given, shaped (chain, draw, ...)."""
    groups, outline, renamed = dict(groups), job.prepared.outline, dict[str, str]()
    if "latent" in groups:
        latent = groups.pop("latent")
        later = _completed(groups["posterior"], latent, job, key, parameters or {})
        groups["posterior"], renamed = _with_sites(groups["posterior"], latent, job.prepared)
        groups["posterior"] = merged(groups["posterior"], dataset(later, DRAWS[:2]))
    if "log_likelihood" in groups:
        sites = {site.name: site for site in job.prepared.declaration.observed_sites}
        groups["log_likelihood"] = _pointwise(groups["log_likelihood"], sites, labelled)
    describe_variables(groups, job.written.declaration)
    names = _plate_names(groups, job.written, renamed) if labelled else {}
    return {name: _placed(group, outline) for name, group in groups.items()}, names


def _with_sites(
    posterior: xr.Dataset, latent: xr.Dataset, reading: Reading
) -> tuple[xr.Dataset, dict[str, str]]:
    """Adds the latent sites that are no state. One whose name is taken is "<name>_site"."""
    declaration = reading.declaration
    held = {v.name for v in (*declaration.states, *declaration.reports) if v.site == v.name}
    names, by_dims = {}, {DRAWS: {}, DRAWS[:2]: {}}  # type: ignore[var-annotated]
    for site in (*declaration.initial.sites, *declaration.noise_sites):
        if site.name not in held and site.name in latent:
            names[site.name] = unused_name(site.name, posterior)
            dims = DRAWS if "time" in latent[site.name].dims else DRAWS[:2]
            by_dims[dims][names[site.name]] = latent[site.name].values
    return merged(posterior, *(dataset(arrays, dims) for dims, arrays in by_dims.items())), names


def _completed(
    posterior: xr.Dataset, latent: xr.Dataset, job: Job, key: Array, parameters: Mapping[str, Any]
) -> dict[str, np.ndarray]:
    """The sites that belong to no single step, computed by NumPyro from each draw of the rest."""
    outline, shape = job.written.outline, (posterior.sizes["chain"], posterior.sizes["draw"])
    if not outline.only_in_draws or outline.complete is None:
        return {}
    declaration, draws = job.written.declaration, dict(parameters)
    heads = {n: latent[n].values for p in outline.placements.values() for n in p.head}
    for site in (*declaration.initial.sites, *declaration.transition.sites):
        source = latent if site.name in latent else posterior
        if site.name in source and site.name not in heads:
            values = source[site.name].values.astype(site.dtype)
            if (placement := outline.placements.get(site.name)) and site.observed:
                continue
            if placement:
                values = placement.by_element(heads | {site.name: values}, 2)
                values = (
                    values if placement.axis is None else np.moveaxis(values, 2, 2 + placement.axis)
                )
            draws[site.name] = values
    flat = {name: np.reshape(v, (np.prod(shape), *v.shape[2:])) for name, v in draws.items()}
    found = outline.complete(jax.random.fold_in(key, 2**31 + 2), flat)
    return {n: v.reshape(*shape, *v.shape[1:]) for n, v in found.items() if n not in posterior}


def _pointwise(densities: xr.Dataset, sites: dict[str, Site], labelled: bool) -> xr.Dataset:
    """One term a step; if `labelled`, one for each member of the site's plates."""
    arrays = {}
    for name, variable in densities.data_vars.items():
        site, count = sites[str(name)], len(DRAWS)
        kept = {count + len(site.shape) + axis for _, axis in site.plates if labelled}
        arrays[site.name] = variable.values.sum(tuple(set(range(count, variable.ndim)) - kept))
    return dataset(arrays, DRAWS)


def _plate_names(groups: Groups, reading: Reading, renamed: dict[str, str]) -> PlateNames:
    declaration, of_sites, of_variables = reading.declaration, dict[str, str](), dict[str, str]()
    for plate in plates_of(declaration):
        _, variables, sites = plate_axes(declaration, plate)
        of_variables |= {f"{name}_dim_{axis}": plate for name, axis in variables.items()}
        of_variables |= {
            f"{renamed.get(n, n)}_dim_{a}": plate
            for n, a in sites.items()
            if n in renamed or n not in variables
        }
        of_sites |= {f"{name}_dim_{axis}": plate for name, axis in sites.items()}
    pointwise = {
        f"{site.name}_dim_{place}": plate
        for site in declaration.observed_sites
        for place, (plate, _) in enumerate(site.plates)
    }
    names = {group: of_sites if group in SITE_GROUPS else of_variables for group in groups}
    return names | {"log_likelihood": pointwise}


def parameter_plates(fold: Fold) -> dict[str, str]:
    """For the sites outside the scan that keep their own shapes."""
    sites = (outer.site for name, outer in fold.survey.sites.items() if name not in fold.series)
    return {f"{s.name}_dim_{len(s.shape) + axis}": plate for s in sites for plate, axis in s.plates}


def _placed(data: xr.Dataset, outline: Outline) -> xr.Dataset:
    """Drops the backend's own variables, and cuts each site that is not at every step to size."""
    unwanted = [n + suffix for n in outline.hidden for suffix in ("", "_sd", "_prob")]
    changed = {}
    for name, placement in outline.placements.items():
        for suffix in () if placement.is_every_step else ("", "_sd", "_prob"):
            if all(layer + suffix in data for layer in (*placement.layers, *placement.head)):
                changed[name + suffix] = _elements(data, name, suffix, placement)
                unwanted += [layer + suffix for layer in (*placement.layers, *placement.head)]
    if not any(name in data for name in unwanted):
        return data
    data = data.drop_vars(unwanted, errors="ignore").assign(changed)
    used = {dim for variable in data.data_vars.values() for dim in variable.dims} | {"time"}
    return data.drop_dims([dim for dim in data.dims if dim not in used])


def _elements(data: xr.Dataset, name: str, suffix: str, placement: Placement) -> xr.DataArray:
    own = data[name + suffix]
    series = {layer: data[layer + suffix].values for layer in (*placement.layers, *placement.head)}
    values, time = placement.by_element(series, own.dims.index("time")), f"{name}_time"
    if placement.axis is None:
        return xr.DataArray(values, dims=[d for d in own.dims if d != "time"], attrs=own.attrs)
    dims = [time if dim == "time" else dim for dim in own.dims]
    return xr.DataArray(values, {time: placement.steps}, dims, attrs=own.attrs)
