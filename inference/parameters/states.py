"""`draw_states`: a path of the states for each draw of the parameters."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from jax import Array

from cardiozoo.inference.declaration.declaration import Reading
from cardiozoo.inference.declaration.fold import fold
from cardiozoo.inference.declaration.reader import Model
from cardiozoo.inference.declaration.survey import Survey, survey
from cardiozoo.inference.errors import UnsupportedModelError
from cardiozoo.inference.kalman.smoother import KalmanSmoother
from cardiozoo.inference.laplace.smoother import LaplaceSmoother
from cardiozoo.inference.many import generator
from cardiozoo.inference.method import as_key, seed_of, serves
from cardiozoo.inference.parameters.paths import draw_paths, joint_groups
from cardiozoo.inference.parameters.unknowns import at_any_values, names_of
from cardiozoo.inference.particle.filters import MarginalizedParticleFilter
from cardiozoo.inference.precision import float64
from cardiozoo.inference.result import DRAWS, assemble, dataset
from cardiozoo.inference.switching.smoother import SwitchingKalmanSmoother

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
    """A path of the states for each draw of the parameters, in one result.

    Args:
        draws: A NumPyro `MCMC` that has run, a result with a `posterior`, or a dict of arrays
            shaped (chain, draw, ...) or, for one chain, (draw, ...).
        method: A class that takes `num_draws`; by default the first that fits of the two smoothers
            and the marginalized particle filter.
        model, rng_key, args, labelled, kwargs: See `cardiozoo.inference`.

    Returns:
        A DataTree with ArviZ's groups, whose `posterior` has parameters and states.

    Example:
        >>> paths = ci.draw_states(open_walk, {"drift": np.full(200, 0.3)}, 0, y)["posterior"]
        >>> mean = paths["level"].mean(["chain", "draw"])
        >>> assert cd.rmse(exact()["smoothed"]["level"], mean) < 0.1
    """
    parameters, stats = parameter_draws(draws)
    if not parameters:
        raise ValueError(
            "There are no draws of parameters. For fixed ones, use a method's num_draws=."
        )
    result = draws_with_states(model, parameters, rng_key, (args, kwargs), method, labelled)
    if stats:
        result["sample_stats"] = dataset(stats, DRAWS[:2])
    return result


def draws_with_states(
    model: Model,
    parameters: Arrays,
    rng_key: Any,
    data: Any,
    method: Any,
    labelled: bool,
    most: int = 0,
) -> xr.DataTree:
    """For at `most` so many of the draws, evenly spaced; with no parameters, for that many."""
    with float64():
        whole = survey(model, data[0], data[1], free_params=parameters.keys())
        open_sites = {name for name, outer in whole.sites.items() if not outer.site.observed}
        found = fold(whole, frozenset(parameters.keys() & open_sites))
        if missing := found.parameters - parameters.keys():
            raise ValueError(f"The draws lack the parameters {sorted(missing)}.")
        parameters, key = parameters and _by_chain(parameters, whole), as_key(rng_key)
        chains, count = next(iter(parameters.values())).shape[:2] if parameters else (1, most)
        if most and chains * count > most:
            places = np.linspace(0, count - 1, count := max(most // chains, 1)).astype(int)
            parameters = {name: own[:, places] for name, own in parameters.items()}
        chosen = (method or at_any_values(found, _fitting))(model, num_draws=1)
        why = at_any_values(found, lambda r: chosen._approximation(chosen._job(r).prepared))
        groups = draw_paths(chosen, found, parameters, (chains, count), generator(key))
        groups = joint_groups(chosen, found, groups, parameters, key, labelled, data)
    options = json.dumps({"smoother": type(chosen).__name__})
    attrs = {"method": "draw_states", "options": options, "seed": seed_of(rng_key)}
    attrs |= {"parameters": json.dumps(names_of(found))}
    return assemble(groups, attrs | ({"approximation": why} if why else {}))


def _fitting(reading: Reading) -> Any:
    for method in (KalmanSmoother, SwitchingKalmanSmoother, MarginalizedParticleFilter):
        if serves(method, reading):
            return method
    if serves(LaplaceSmoother, reading):
        return LaplaceSmoother
    raise UnsupportedModelError("No default smoother fits this model. Pass one as method=.")


def parameter_draws(draws: Any) -> tuple[Arrays, Arrays]:
    """With their sampler's statistics."""
    parameters: Mapping[Any, Any] = {} if draws is None else draws
    stats: Mapping[Any, Any] = {}
    if hasattr(draws, "posterior"):
        parameters = draws.posterior.data_vars
        if names := getattr(draws, "attrs", {}).get("parameters"):  # the others are states
            parameters = {name: parameters[name.replace("/", ".")] for name in json.loads(names)}
        stats = draws.sample_stats.data_vars if hasattr(draws, "sample_stats") else {}
        stats = {name: own for name, own in stats.items() if own.dims == DRAWS[:2]}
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
