"""A model with its data, as the samplers of its parameters see it."""

import json
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import jax
import numpy as np
import xarray as xr
from jax import Array

from cardiozoo.inference.declaration.binding import bind
from cardiozoo.inference.declaration.declaration import Reading
from cardiozoo.inference.declaration.fold import Fold
from cardiozoo.inference.declaration.reader import Model
from cardiozoo.inference.declaration.survey import survey
from cardiozoo.inference.errors import DeclarationError
from cardiozoo.inference.kalman.linearize import direction
from cardiozoo.inference.many import Compiled, each
from cardiozoo.inference.method import Method, as_key, require_data, seed_of
from cardiozoo.inference.parameters.evidence import job_evidence
from cardiozoo.inference.parameters.paths import joint_groups
from cardiozoo.inference.parameters.space import ParameterSpace
from cardiozoo.inference.parameters.unknowns import at_any_values, find_parameters, names_of
from cardiozoo.inference.result import Groups, assemble
from cardiozoo.inference.speed.compiling import ONCE, compiled
from cardiozoo.inference.weights import without_nan

Answer = TypeVar("Answer")
_MOST_FORWARD = 4  # parameters; for more, a gradient is quicker in reverse


class Problem:
    """Use it with 64-bit types enabled. A `numpyro.param` keeps its value, as under NUTS."""

    def __init__(self, model: Model, args: Any, kwargs: Any, fold: Fold | None = None) -> None:
        self.model, self.data = model, (args, kwargs)
        self.fold = fold or find_parameters(survey(model, args, kwargs))
        for name in names_of(self.fold):
            site = self.fold.survey.sites[name].site
            if site.kind == "discrete" and not site.categories:
                raise DeclarationError(
                    f"Parameter '{name}' is discrete, and has no fixed largest value. Give it one, "
                    "fix it, or put it in the carry as a state."
                )
        self.ask(lambda reading: require_data(reading.declaration))
        self.space = ParameterSpace(self.fold)

    def with_fold(self, fold: Fold) -> "Problem":
        return self if fold is self.fold else Problem(self.model, *self.data, fold)

    def ask(self, question: Callable[[Reading], Answer]) -> Answer:
        return at_any_values(self.fold, question)

    def reading_at(self, point: Array) -> tuple[Reading, Array]:
        """In traced code: the model there, and the log prior."""
        values, log_prior, _ = self.space.place(point)
        return bind(self.fold, values), log_prior

    @cached_property
    def outline(self) -> tuple[np.ndarray, np.ndarray]:
        return jax.device_get(compiled(self.space.outline, ONCE)())

    @cached_property
    def _naming(self) -> Compiled:
        def named(point: Array) -> Any:
            values, _, derived = self.space.place(point)
            return derived | values

        return Compiled(named, np.zeros(self.space.size))

    def named(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """The parameters at each point, and what follows from them alone."""
        shape = points.shape[:-1]
        rows = (
            [self._naming(points[index]) for index in np.ndindex(shape)] if self.space.size else []
        )
        return {
            name: np.reshape([row[name] for row in rows], shape + first.shape)
            for name, first in (rows[0] if rows else {}).items()
        }

    def result(
        self,
        sampler: Any,
        rng_key: Any,
        method: Method,
        groups: Groups,
        points: np.ndarray,
        attrs: dict[str, Any],
    ) -> xr.DataTree:
        """`groups` may hold the paths that `method` drew, one for each of the `points`."""
        key, parameters = as_key(rng_key), self.named(points)
        groups = joint_groups(
            method, self.fold, groups, parameters, key, sampler.labelled, self.data
        )
        options = {k: v for k, v in vars(sampler).items() if k != "model"}
        head = {
            "method": type(sampler).__name__,
            "options": json.dumps(options, default=lambda own: getattr(own, "__name__", str(own))),
            "seed": seed_of(rng_key),
            "parameters": json.dumps(names_of(self.fold)),
        }
        return assemble(groups, head | attrs)


class Target:
    """The parameters' posterior under one method's likelihood, up to its constant."""

    def __init__(self, problem: Problem, method: Method) -> None:
        self.problem, self.method, self.size = problem, method, problem.space.size

    def _densities(self, point: Array, seed: Any, for_gradient: bool) -> tuple[Array, Array]:
        reading, log_prior = self.problem.reading_at(point)
        job, key = self.method._job(reading), jax.random.key(seed)
        evidence = job_evidence(self.method, job, key, for_gradient, is_fused=True)
        return log_prior, evidence + reading.outline.log_density

    @cached_property
    def value(self) -> Compiled:
        """From a point and a seed to the log prior and the log likelihood."""
        return Compiled(lambda *a: self._densities(*a, False), np.zeros(self.size), np.int64(0))

    def weigh(self, points: np.ndarray, seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where the model is undefined, the density is zero."""
        log_prior, log_likelihood = np.transpose(list(each(self.value, points, seeds)))
        return without_nan(log_prior), without_nan(log_likelihood)

    @cached_property
    def gradient(self) -> Compiled:
        """From a point to the log density, its gradient, and the log likelihood."""

        def total(point: Array) -> tuple[Array, Any]:
            log_prior, log_likelihood = self._densities(point, 0, True)
            return log_prior + log_likelihood, (log_prior + log_likelihood, log_likelihood)

        def both(point: Array) -> Any:
            is_forward = mode == "forward" or (mode is None and self.size <= _MOST_FORWARD)
            slope, (value, own) = (jax.jacfwd if is_forward else jax.grad)(total, has_aux=True)(
                point
            )
            return value, slope, own

        mode = self.problem.ask(lambda r: direction(r.declaration.transition.code.primitives))
        return Compiled(both, np.zeros(self.size))
