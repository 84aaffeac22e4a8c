"""A path of the states for each draw of the parameters, and the result that holds both."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
import xarray as xr
from jax import Array

from cardiozoo.inference.declaration.binding import bind
from cardiozoo.inference.declaration.declaration import Reading
from cardiozoo.inference.declaration.fold import Fold
from cardiozoo.inference.draws import Replicated, as_groups
from cardiozoo.inference.errors import InferenceError
from cardiozoo.inference.finishing import add_outside_evidence, as_written, parameter_plates
from cardiozoo.inference.job import Job, join_members, over_members
from cardiozoo.inference.labels import with_labels
from cardiozoo.inference.loop import report_progress
from cardiozoo.inference.many import Compiled, each, gathered, seeds
from cardiozoo.inference.method import Method, as_key
from cardiozoo.inference.observed import observed_data
from cardiozoo.inference.parameters.unknowns import at_any_values
from cardiozoo.inference.particle.randomness import cheap_key
from cardiozoo.inference.result import DRAW_GROUPS, DRAWS, Groups, dataset, merged

Arrays = Mapping[str, np.ndarray]


class PathDrawer:
    """For a method that can draw one path in traced code."""

    def __init__(
        self,
        method: Method,
        found: Fold,
        with_noise: bool = True,
        with_states: bool = True,
        hints: Any = (),
    ) -> None:
        """`with_noise` keeps the step's latent sites that are not states.

        `hints` are further arguments of the method's `_draw_one`, by member. They may be replaced.
        """

        def one(reading: Reading, key: Array, *hints: Any) -> tuple[Any, Array]:
            drawn, log_evidence = method._draw_one(key, reading, *hints)
            drawn = drawn if with_noise else drawn._replace(noise={})
            return drawn if with_states else (), log_evidence

        def draw(values: Any, seed: Array, hints: Any) -> tuple[list[Replicated], Array]:
            job = method._job(bind(found, values))
            drawn, log_evidence = over_members(job, one, cheap_key(seed), True, *hints)
            return drawn, log_evidence.sum() + job.written.outline.log_density

        self.method, self.hints = method, hints
        types = {name: found.survey.value_of(name).aval for name in found.parameters}
        self._types = {name: np.zeros(own.shape, own.dtype) for name, own in types.items()}
        self._draw = Compiled(draw, self._types, np.int64(0), hints)

    def __call__(self, parameters: Arrays, own_seeds: np.ndarray) -> Iterator[Any]:
        """`parameters` lead with the shape of `own_seeds`."""

        def draw(index: tuple[int, ...]) -> Any:
            values = {n: np.asarray(parameters[n][index], a.dtype) for n, a in self._types.items()}
            drawn, log_evidence = self._draw(values, own_seeds[index], self.hints)
            return by_member(drawn), log_evidence

        return each(draw, list(np.ndindex(own_seeds.shape)))


def by_member(drawn: Any) -> list[Replicated]:
    leaves, tree = jax.tree.flatten(drawn)
    return [jax.tree.unflatten(tree, own) for own in zip(*leaves, strict=True)]


def path_groups(method: Method, found: Fold, drawn: list[Replicated], chains: int) -> Groups:
    """From each member's paths."""
    for array in jax.tree.leaves([(own.values, own.first) for own in drawn]):
        if np.isnan(array).any():
            raise InferenceError(
                "A drawn path is not finite. Look for a draw of the parameters under which the "
                "model is undefined, a NaN among the inputs, or dynamics that blow up."
            )
    parts = [as_groups(own, chains) for own in drawn]
    if len(parts) == 1:
        return parts[0]
    return at_any_values(found, lambda reading: join_members(method._job(reading), parts))


def draw_paths(
    method: Method,
    found: Fold,
    parameters: Arrays,
    shape: tuple[int, ...],
    rng: np.random.Generator,
    with_noise: bool = True,
) -> Groups:
    """`shape` is that of the draws: (chain, draw)."""
    own_seeds = seeds(rng, *shape)
    if not at_any_values(found, lambda r: method._draws_one(method._job(r).unit.declaration)):
        return _run_by_run(method, found, parameters, own_seeds)
    drawn, evidences = gathered(
        PathDrawer(method, found, with_noise)(parameters, own_seeds), own_seeds.size
    )
    if not np.isfinite(evidences).all():
        chain, draw = np.unravel_index(np.isfinite(evidences).argmin(), shape)
        raise InferenceError(
            f"{type(method).__name__} finds no likelihood at draw {draw} of chain {chain}. Look "
            "for an observation that the model rules out there, or use more particles."
        )
    return path_groups(method, found, drawn, shape[0])


def _run_by_run(method: Method, found: Fold, parameters: Arrays, own_seeds: np.ndarray) -> Groups:
    shape, traced = own_seeds.shape, []

    @jax.jit
    def numbers(values: Arrays) -> Any:
        traced.append(method._job(bind(found, dict(values))))
        return traced[0].numbers

    paths: dict[tuple[str, Any], dict[str, list[np.ndarray]]] = {}
    for done, index in enumerate(np.ndindex(shape), 1):
        own = jax.device_get(numbers({name: parameters[name][index] for name in found.parameters}))
        groups = method._solve(as_key(own_seeds[index]), traced[0].with_numbers(own))
        for group in DRAW_GROUPS:
            paths.setdefault((group, DRAWS), {})
            for name, variable in groups[group].data_vars.variables.items():
                dims = DRAWS if "time" in variable.dims else DRAWS[:2]
                paths.setdefault((group, dims), {}).setdefault(str(name), []).append(
                    variable.values[0, 0]
                )
        report_progress(done / own_seeds.size)
    stacked = dict.fromkeys(DRAW_GROUPS, xr.Dataset())
    for (group, dims), arrays in paths.items():
        whole = {name: np.reshape(parts, shape + parts[0].shape) for name, parts in arrays.items()}
        stacked[group] = merged(stacked[group], dataset(whole, dims))
    return stacked


def joint_groups(
    method: Method,
    found: Fold,
    groups: Groups,
    parameters: Arrays,
    key: Array,
    labelled: bool,
    data: Any,
) -> Groups:
    """The `groups`, of paths or none, as the model was written, with parameters and data."""
    given = {name: parameters[name] for name in found.parameters}
    job: Job = method._job(bind(found, {name: own[0, 0] for name, own in given.items()}))
    seen = {"observed_data": observed_data(job.written)[0]}
    add_outside_evidence(seen, job.written)
    groups, plates = as_written(groups | seen, job, key, labelled, given)
    paths = groups.get("posterior", xr.Dataset())
    rest = dataset({n: own for n, own in parameters.items() if n not in paths}, DRAWS[:2])
    groups["posterior"] = merged(paths, rest) if paths else rest
    if not labelled:
        return groups
    plates["posterior"] = plates.get("posterior", {}) | parameter_plates(found)
    return with_labels(groups, plates, data)
