"""A model with its data, as the samplers of its parameters see it."""

import json
from collections.abc import Callable
from functools import cached_property, partial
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
from cardiozoo.inference.errors import DeclarationError, UnsupportedModelError
from cardiozoo.inference.many import Compiled
from cardiozoo.inference.method import Method, as_key, require_data, seed_of
from cardiozoo.inference.parameters.paths import joint_groups
from cardiozoo.inference.parameters.space import ParameterSpace
from cardiozoo.inference.parameters.unknowns import at_any_values, find_parameters, names_of
from cardiozoo.inference.result import Groups, assemble
from cardiozoo.inference.speed.compiling import ONCE, SOON, compiled

Answer = TypeVar("Answer")
_BATCH = 64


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

    def draw_prior(self, key: Array, count: int) -> np.ndarray:
        for name in names_of(self.fold):
            site = self.fold.survey.sites[name].site
            if site.is_flat or site.is_masked or not site.can_sample:
                raise UnsupportedModelError(
                    f"The prior of '{name}' cannot be sampled. Give it a proper one."
                )
        return np.asarray(compiled(jax.vmap(self.space.draw), SOON)(jax.random.split(key, count)))

    def named(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """The parameters at each point, and what follows from them alone."""
        if not self.space.size:
            return {}
        values, _, derived = self._placed(points)
        return derived | values

    def log_prior(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(self._placed(points).log_prior)

    @cached_property
    def _place(self) -> Compiled:
        return Compiled(partial(jax.lax.map, self.space.place), np.zeros((_BATCH, self.space.size)))

    def _placed(self, points: np.ndarray) -> Any:
        flat = points.reshape(-1, self.space.size)
        padded = np.resize(flat, (-(-len(flat) // _BATCH), _BATCH, self.space.size))

        def joined(*parts: np.ndarray) -> np.ndarray:
            return np.concatenate(parts)[: len(flat)].reshape(
                points.shape[:-1] + parts[0].shape[1:]
            )

        return jax.tree.map(joined, *map(self._place, padded))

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
