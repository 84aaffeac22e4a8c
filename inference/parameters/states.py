"""`draw_states`: a path of the states for each draw of the parameters."""

import json
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import xarray as xr
from jax import Array

from cardiozoo.inference.declaration.binding import bind
from cardiozoo.inference.declaration.declaration import Reading
from cardiozoo.inference.declaration.fold import Fold, fold
from cardiozoo.inference.declaration.reader import Model
from cardiozoo.inference.declaration.survey import Survey, survey
from cardiozoo.inference.errors import UnsupportedModelError
from cardiozoo.inference.finishing import as_written, parameter_plates
from cardiozoo.inference.job import Job
from cardiozoo.inference.kalman.smoother import KalmanSmoother
from cardiozoo.inference.labels import with_labels
from cardiozoo.inference.method import Method, as_key, seed_of, serves
from cardiozoo.inference.observed import observed_data
from cardiozoo.inference.parameters.unknowns import at_any_values
from cardiozoo.inference.particle.filters import MarginalizedParticleFilter
from cardiozoo.inference.precision import float64
from cardiozoo.inference.result import DRAWS, Groups, assemble, dataset, merged
from cardiozoo.inference.switching.smoother import SwitchingKalmanSmoother

_GROUPS = ("posterior", "latent", "posterior_predictive", "log_likelihood")
_STATS = {"diverging": "diverging", "energy": "energy", "accept_prob": "acceptance_rate"}

Arrays = dict[str, np.ndarray]


def draw_states(
    model: Model,
    draws: Any,
    rng_key: Array | int,
    /,
    *args: Any,
    method: Any = None,
    labelled: bool = False,
    **kwargs: Any,
) -> xr.DataTree:
    """Parameters and states of `model(*args, **kwargs)` in one result.

    `draws` is a NumPyro `MCMC` that has run, a result of `ParticleMarginalMH`, or a dict of arrays
    shaped (chain, draw, ...) or, for one chain, (draw, ...). `method` is a class that takes
    `num_draws`; by default the first that fits of the two smoothers and the marginalized particle
    filter.
    """
    parameters, stats = _unpack(draws)
    with float64():
        whole = survey(model, args, kwargs, free_params=parameters.keys())
        open_sites = {name for name, outer in whole.sites.items() if not outer.site.observed}
        found = fold(whole, frozenset(parameters.keys() & open_sites))
        if missing := found.parameters - parameters.keys():
            raise ValueError(f"The draws lack the parameters {sorted(missing)}.")
        parameters, key = _by_chain(parameters, whole), as_key(rng_key)
        chosen = (method or at_any_values(found, _fitting))(model, num_draws=1)
        at_any_values(found, chosen._job)
        job, groups = _draw_paths(chosen, found, parameters, key)
        groups["observed_data"] = observed_data(job.written)[0]
        given = {name: parameters[name] for name in found.parameters}
        groups, plates = as_written(groups, job, key, labelled, given)
        approximation = chosen._approximation(job.prepared)
    rest = {name: values for name, values in parameters.items() if name not in groups["posterior"]}
    groups["posterior"] = merged(groups["posterior"], dataset(rest, DRAWS[:2]))
    groups |= {"sample_stats": dataset(stats, DRAWS[:2])} if stats else {}
    if labelled:
        plates["posterior"] = plates["posterior"] | parameter_plates(found)
        groups = with_labels(groups, plates, (args, kwargs))
    options = json.dumps({"smoother": type(chosen).__name__})
    attrs = {"method": "draw_states", "options": options, "seed": seed_of(rng_key)}
    return assemble(groups, attrs | ({"approximation": approximation} if approximation else {}))


def _draw_paths(method: Method, found: Fold, parameters: Arrays, key: Array) -> tuple[Job, Groups]:
    """One of the jobs, and a path for each draw."""
    shape, traced = next(iter(parameters.values())).shape[:2], []

    @jax.jit
    def numbers(values: Arrays) -> Any:
        traced.append(method._job(bind(found, values)))
        return traced[0].numbers

    paths: dict[tuple[str, Any], dict[str, list[np.ndarray]]] = {}
    for index, own_key in zip(
        np.ndindex(shape), jax.random.split(key, shape[0] * shape[1]), strict=True
    ):
        own = jax.device_get(numbers({name: parameters[name][index] for name in found.parameters}))
        groups = method._solve(own_key, job := traced[0].with_numbers(own))
        for group in _GROUPS:
            paths.setdefault((group, DRAWS), {})
            for name, variable in groups[group].data_vars.variables.items():
                dims = DRAWS if "time" in variable.dims else DRAWS[:2]
                paths.setdefault((group, dims), {}).setdefault(str(name), []).append(
                    variable.values[0, 0]
                )
    stacked = dict.fromkeys(_GROUPS, xr.Dataset())
    for (group, dims), arrays in paths.items():
        whole = {name: np.reshape(parts, shape + parts[0].shape) for name, parts in arrays.items()}
        stacked[group] = merged(stacked[group], dataset(whole, dims))
    return job, stacked


def _fitting(reading: Reading) -> Any:
    for method in (KalmanSmoother, SwitchingKalmanSmoother, MarginalizedParticleFilter):
        if serves(method, reading):
            return method
    raise UnsupportedModelError("No default smoother fits this model. Pass one as method=.")


def _unpack(draws: Any) -> tuple[Arrays, Arrays]:
    parameters: Mapping[Any, Any] = draws
    stats: Mapping[Any, Any] = {}
    if hasattr(draws, "posterior"):
        parameters = draws.posterior.data_vars
        stats = draws.sample_stats.data_vars if hasattr(draws, "sample_stats") else {}
    elif hasattr(draws, "get_samples"):
        parameters, extra = draws.get_samples(True), draws.get_extra_fields(True)
        stats = {_STATS[name]: value for name, value in extra.items() if name in _STATS}
    return {n: np.asarray(v) for n, v in parameters.items()}, {
        n: np.asarray(v) for n, v in stats.items()
    }


def _by_chain(parameters: Arrays, whole: Survey) -> Arrays:
    """Each site's own shape tells flat draws of a vector from chains of a scalar."""
    leading = {}
    for name in parameters.keys() & whole.sites.keys():
        shape, own = parameters[name].shape, whole.sites[name].site.shape
        cut = len(shape) - len(own)
        if cut not in (1, 2) or shape[cut:] != own:
            raise ValueError(
                f"Every parameter's draws must have shape (chain, draw, ...) or (draw, ...), but "
                f"'{name}' has shape {own} and its draws {shape}."
            )
        leading[name] = shape[:cut]
    first = next(iter(leading.values()), None)
    if (
        not first
        or any(values.shape[: len(first)] != first for values in parameters.values())
        or len({*leading.values()}) > 1
    ):
        shapes = {name: values.shape for name, values in parameters.items()}
        raise ValueError(
            f"The draws must be of the model's parameters, as many of each; got {shapes}."
        )
    return parameters if len(first) == 2 else {name: v[None] for name, v in parameters.items()}
