"""Data simulated from the prior, and from the posterior for steps to come."""

import json
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from cardiozoo.inference.declaration.binding import bind
from cardiozoo.inference.declaration.declaration import Declaration, Reading, Values
from cardiozoo.inference.declaration.reader import Model
from cardiozoo.inference.declaration.sites import Observation, Site, draw
from cardiozoo.inference.declaration.survey import is_labelled, is_series
from cardiozoo.inference.draws import Replicated, as_groups
from cardiozoo.inference.errors import DeclarationError, InferenceError
from cardiozoo.inference.labels import labels_after
from cardiozoo.inference.loop import scan
from cardiozoo.inference.many import gathered, generator, seeds
from cardiozoo.inference.method import as_key, seed_of
from cardiozoo.inference.parameters.paths import PathDrawer, joint_groups
from cardiozoo.inference.parameters.states import draws_with_states, parameter_draws
from cardiozoo.inference.parameters.unknowns import names_of
from cardiozoo.inference.particle.filters import ParticleFilter
from cardiozoo.inference.particle.limits import check_kept
from cardiozoo.inference.posterior.problem import Problem
from cardiozoo.inference.precision import float64
from cardiozoo.inference.result import assemble

_SHORTEST_SERIES = 16  # a shorter array may have the length of the data by chance
_NEEDS_INPUTS = (
    "The forecast is not finite. If the model has inputs, leave out steps=, and pass its arguments "
    "for the past and the steps ahead together, with NaN as the data to come."
)


def prior_predictive(
    model: Model,
    rng_key: Array | int,
    /,
    *args: Any,
    num_draws: int = 200,
    labelled: bool = True,
    **kwargs: Any,
) -> xr.DataTree:
    """What `model(*args, **kwargs)` expects before it has seen its data.

    Args:
        args, kwargs: The model's arguments. With no data yet, pass NaN in their shape.
        num_draws: How many simulations.
        model, rng_key, labelled: See `cardiozoo.inference`.

    Returns:
        A DataTree with `prior`, `prior_predictive` and `observed_data`, for `predictive_checks`.

    Example:
        >>> last = ci.prior_predictive(walk, 0, y, num_draws=1000)["prior"]["level"].isel(time=-1)
        >>> assert np.isclose(last.var(), 1 + 100 * 0.3**2, rtol=0.15)
    """
    if num_draws < 1:
        raise ValueError(f"Need num_draws >= 1, not {num_draws}.")
    with float64():
        key, problem, method = as_key(rng_key), Problem(model, args, kwargs), _Simulating(model)
        problem.ask(
            lambda reading: check_kept(reading.declaration, num_draws, reading.length, "num_draws")
        )
        parameters = problem.named(problem.draw_prior(key, num_draws)[None])
        paths = PathDrawer(method, problem.fold)(parameters, seeds(generator(key), 1, num_draws))
        (drawn,), _ = gathered(paths, num_draws)
        groups = {
            name: own for name, own in as_groups(drawn, 1).items() if name != "log_likelihood"
        }
        groups = joint_groups(
            method, problem.fold, groups, parameters, key, labelled, (args, kwargs)
        )
    if broken := [name for name, own in drawn.replicas.items() if not np.isfinite(own).all()]:
        warnings.warn(
            f"Some draws of '{broken[0]}' are not finite: the prior lets the model blow up.",
            stacklevel=2,
        )
    groups = {name.replace("posterior", "prior"): group for name, group in groups.items()}
    attrs = {"method": "prior_predictive", "seed": seed_of(rng_key)}
    return assemble(groups, attrs | {"parameters": json.dumps(names_of(problem.fold))})


class _Simulating(ParticleFilter, offered=False):
    def _splits(self, declaration: Declaration) -> bool:
        return False

    def _draw_one(self, key: Array, reading: Reading) -> tuple[Replicated, Array]:
        def advance(declaration: Declaration, state: Values, inputs: Any) -> tuple[Values, Any]:
            new, reports = declaration.step(state, inputs[0], rule := _Drawing(inputs[1]))
            return new, (new | reports, rule.values)

        declaration, keys = reading.declaration, jax.random.split(key, 1 + reading.length)
        state = declaration.start(first := _Drawing(keys[0]))
        _, (values, sites) = scan(
            advance, declaration, state, (reading.xs, keys[1:]), reading.length
        )
        seen = {
            site.name: sites[site.name] for site in declaration.observed_sites if site.can_sample
        }
        noise = {site.name: sites[site.name] for site in declaration.noise_sites}
        start = {name: value[None] for name, value in first.values.items()}
        drawn = Replicated(values, noise, start, seen, {})
        return jax.tree.map(lambda array: array[:, None], drawn), jnp.zeros(())


class _Drawing:
    def __init__(self, key: Array) -> None:
        self._key, self.values = key, dict[str, Array]()

    def __call__(self, site: Site, distribution: Any, data: Observation | None) -> Array:
        if data is not None and not site.can_sample:
            return data.value
        self.values[site.name] = draw(
            site, distribution, jax.random.fold_in(self._key, len(self.values))
        )
        return self.values[site.name]


def forecast(
    model: Model,
    draws: Any,
    rng_key: Array | int,
    /,
    *args: Any,
    steps: int | None = None,
    num_draws: int = 1000,
    method: Any = None,
    labelled: bool = True,
    **kwargs: Any,
) -> xr.DataTree:
    """States and data for the steps after those of `model(*args, **kwargs)`.

    Args:
        draws: The parameters', as for `draw_states`, or None for a model without any.
        steps: How far ahead. For a model with inputs leave it out, and let the arguments run on
            with NaN as the data to come.
        num_draws: Up to so many of the draws each give one future.
        method: As for `draw_states`.
        model, rng_key, args, labelled, kwargs: See `cardiozoo.inference`.

    Returns:
        A DataTree with `posterior` and `posterior_predictive` for the steps ahead, and
        `observed_data` for those before.

    Example:
        >>> ahead = ci.forecast(walk, None, 0, y, steps=10)["posterior"]["level"]
        >>> assert abs(ahead.mean() - exact()["filtered"]["level"][-1]) < 0.1
    """
    if num_draws < 1 or (steps is not None and steps < 1):
        raise ValueError(f"Need steps >= 1 and num_draws >= 1, not {steps} and {num_draws}.")
    if steps:
        past, (args, kwargs) = (args, kwargs), _extended((args, kwargs), steps)
        _require_same_past(model, past, (args, kwargs))
    try:
        result = draws_with_states(
            model, parameter_draws(draws)[0], rng_key, (args, kwargs), method, labelled, num_draws
        )
    except InferenceError as error:
        raise InferenceError(f"{_NEEDS_INPUTS} {error}") from error
    seen, replicas = (
        result["observed_data"].to_dataset(),
        result["posterior_predictive"].to_dataset(),
    )
    if not (count := steps or _missing_at_the_end(seen)):
        raise ValueError("Pass steps=, or data that end with NaN for the steps to come.")
    groups = {
        "posterior": _along_time(result["posterior"].to_dataset(), slice(-count, None)),
        "posterior_predictive": _along_time(replicas, slice(-count, None)),
        "observed_data": _along_time(seen, slice(-count)),
    }
    if not all(np.isfinite(own).all() for own in groups["posterior_predictive"].data_vars.values()):
        raise InferenceError(_NEEDS_INPUTS)
    return assemble(groups, {str(k): v for k, v in result.attrs.items()} | {"method": "forecast"})


def _extended(data: Any, steps: int) -> Any:
    """The longest arrays run on as NaN."""

    def length(leaf: Any) -> int:
        return len(leaf) if np.ndim(leaf) else 0

    def extend(leaf: Any) -> Any:
        if not length(leaf) or length(leaf) < longest:
            return leaf
        if not is_labelled(leaf):
            values: Any = np.ma.filled(np.ma.asarray(leaf, float), np.nan)
            return np.concatenate([values, np.full((steps, *values.shape[1:]), np.nan)])
        if not isinstance(leaf, xr.DataArray):
            return leaf.reindex(_longer(leaf.index, steps))
        first = leaf.dims[0]
        if first not in leaf.indexes:
            return leaf.pad({first: (0, steps)})
        return leaf.reindex({first: _longer(leaf.indexes[first], steps)})

    longest = max(map(length, jax.tree.leaves(data, is_leaf=is_series)), default=0)
    return jax.tree.map(extend, data, is_leaf=is_series)


def _require_same_past(model: Model, past: Any, extended: Any) -> None:
    with float64():
        problem = Problem(model, *past)
        values = {name: own[0] for name, own in problem.named(problem.outline[0][None]).items()}
        before, after = bind(problem.fold, values), bind(Problem(model, *extended).fold, values)
    olds, news = (list(map(np.asarray, jax.tree.leaves(own[:2]))) for own in (before, after))

    def is_kept(old: np.ndarray, new: np.ndarray) -> bool:
        if old.shape[:1] == new.shape[:1] == (before.length,) and before.length >= _SHORTEST_SERIES:
            return False  # a series that did not grow, whose last value JAX would repeat
        start = new[: len(old)] if old.ndim else new
        return start.shape == old.shape and np.allclose(old, start, 1e-12, 0, equal_nan=True)

    if len(olds) != len(news) or not all(map(is_kept, olds, news)):
        raise DeclarationError(
            "The model rests on the data's length, on a statistic of them, or on a series that it "
            "closes over, so longer data would change it. Pass those as arguments, for the past "
            "and the steps ahead together, with NaN as the data to come, and leave out steps=."
        )


def _longer(index: Any, steps: int) -> Any:
    if not (later := labels_after(index, steps)):
        raise ValueError("The data's index cannot be extended. Pass its values alone.")
    return index.append(later["time"]).rename(index.name)


def _missing_at_the_end(seen: xr.Dataset) -> int:
    counts = []
    for variable in seen.data_vars.values():
        for dim in filter(_is_time, variable.dims):
            is_seen = variable.notnull().any([own for own in variable.dims if own != dim]).values
            counts.append(int(is_seen[::-1].argmax()) if is_seen.any() else len(is_seen))
    return min(counts, default=0)


def _along_time(group: xr.Dataset, part: slice) -> xr.Dataset:
    return group.isel(dict.fromkeys(filter(_is_time, group.dims), part))


def _is_time(dim: Any) -> bool:
    return dim == "time" or str(dim).endswith("_time")
