"""`draw_states`: a path of the states for each draw of the parameters."""

import json
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import xarray as xr
from jax import Array

from cardiozoo.inference.declaration.declaration import Reading
from cardiozoo.inference.declaration.reader import Model, parameter_sites
from cardiozoo.inference.errors import UnsupportedModelError
from cardiozoo.inference.kalman.smoother import KalmanSmoother
from cardiozoo.inference.method import as_key, seed_of
from cardiozoo.inference.parameters.evidence import reading_at
from cardiozoo.inference.particle.filters import MarginalizedParticleFilter
from cardiozoo.inference.precision import float64
from cardiozoo.inference.result import DRAWS, assemble, dataset, label, observed_data
from cardiozoo.inference.switching.smoother import SwitchingKalmanSmoother

_GROUPS = ("posterior", "posterior_predictive", "log_likelihood")
_STATS = {"diverging": "diverging", "energy": "energy", "accept_prob": "acceptance_rate"}


def draw_states(
    model: Model, draws: Any, rng_key: Array | int, /, *args: Any, method: Any = None, **kwargs: Any
) -> xr.DataTree:
    """Parameters and states of `model(*args, **kwargs)` in one result.

    `draws` is a NumPyro `MCMC` that has run, a result of `ParticleMarginalMH`, or a dict of arrays
    shaped (chain, draw, ...). `method` is a class that takes `num_draws`; by default the first that
    fits of the two smoothers and the marginalized particle filter.
    """
    parameters, stats = _unpack(draws)
    with float64():
        if missing := set(parameter_sites(model, *args, **kwargs)) - parameters.keys():
            raise ValueError(f"The draws lack the parameters {sorted(missing)}.")
        shape = next(iter(parameters.values())).shape[:2]
        each = [{name: v[index] for name, v in parameters.items()} for index in np.ndindex(shape)]
        first = reading_at(model, each[0], args, kwargs)
        chosen = (method or _fitting(first))(model, num_draws=1)
        chosen._check(first.declaration)
        read = jax.jit(lambda values: reading_at(model, values, args, kwargs)[:2])
        keys, paths = jax.random.split(as_key(rng_key), len(each)), []
        for key, values in zip(keys, each, strict=True):
            declaration, xs = read(values)
            groups = chosen._infer(key, Reading(declaration, xs, first.length))
            paths.append(
                {g: {str(n): v.values[0, 0] for n, v in groups[g].items()} for g in _GROUPS}
            )
        seen = observed_data(first)
    stacked = jax.tree.map(lambda *parts: np.reshape(parts, shape + parts[0].shape), *paths)
    groups = {name: dataset(stacked[name], DRAWS) for name in _GROUPS}
    groups["posterior"].update(dataset(parameters, DRAWS[:2]))
    groups |= {"observed_data": seen} | (
        {"sample_stats": dataset(stats, DRAWS[:2])} if stats else {}
    )
    label(groups, first.declaration)
    options = json.dumps({"smoother": type(chosen).__name__})
    return assemble(groups, {"method": "draw_states", "options": options, "seed": seed_of(rng_key)})


def _fitting(reading: Reading) -> Any:
    for method in (KalmanSmoother, SwitchingKalmanSmoother, MarginalizedParticleFilter):
        if method._obstacle(reading.declaration) is None:
            return method
    raise UnsupportedModelError("No default smoother fits this model. Pass one as method=.")


def _unpack(draws: Any) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    parameters: Mapping[Any, Any] = draws
    stats: Mapping[Any, Any] = {}
    if isinstance(draws, xr.DataTree):
        parameters, stats = draws["posterior"].data_vars, draws["sample_stats"].data_vars
    elif hasattr(draws, "get_samples"):
        parameters, extra = draws.get_samples(True), draws.get_extra_fields(True)
        stats = {_STATS[name]: value for name, value in extra.items() if name in _STATS}
    if (
        len({np.shape(v)[:2] for v in parameters.values()}) != 1
        or min(map(np.ndim, parameters.values())) < 2
    ):
        raise ValueError("Every parameter's draws must have shape (chain, draw, ...).")
    return {n: np.asarray(v) for n, v in parameters.items()}, {
        n: np.asarray(v) for n, v in stats.items()
    }
