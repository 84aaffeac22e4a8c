"""Particle marginal Metropolis–Hastings (Andrieu, Doucet & Holenstein 2010)."""

import json
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import xarray as xr
from jax import Array

from cardiozoo.inference.declaration.binding import bind
from cardiozoo.inference.declaration.reader import Model
from cardiozoo.inference.declaration.survey import survey
from cardiozoo.inference.errors import InferenceError
from cardiozoo.inference.finishing import as_written, parameter_plates
from cardiozoo.inference.labels import with_labels
from cardiozoo.inference.many import generator
from cardiozoo.inference.method import as_key, seed_of
from cardiozoo.inference.observed import observed_data
from cardiozoo.inference.parameters.evidence import MethodFactory, job_evidence
from cardiozoo.inference.parameters.space import ParameterSpace
from cardiozoo.inference.parameters.unknowns import (
    at_any_values,
    find_parameters,
    require_continuous,
)
from cardiozoo.inference.particle.filters import ParticleFilter
from cardiozoo.inference.precision import float64
from cardiozoo.inference.result import assemble, dataset
from cardiozoo.inference.speed.compiling import LOOP, compiled
from cardiozoo.inference.speed.fusion import fused

_TARGET_ACCEPTANCE = 0.2  # below the usual 0.23 to 0.44, since noise in the evidence rejects too
_SCALE_LIMITS = (0.3, 3.0)  # on the posterior's own spread, so that noise cannot freeze a chain


class ParticleMarginalMH:
    """Draws of the parameters of a model that `marginalize` cannot serve.

    Args:
        method: A filter with unbiased evidence, or a `LaplaceSmoother` with `num_particles`, as a
            class or a `functools.partial` of one.
        num_warmup, num_samples, num_chains: Each chain's steps to drop and to keep, and the chains.
            The random walk adapts during warm-up only.
        model, labelled: See `cardiozoo.inference`.

    Example:
        >>> fit = ci.ParticleMarginalMH(open_walk, num_warmup=100, num_samples=200).run(0, y)
        >>> low, high = fit["posterior"]["drift"].quantile([0.025, 0.975])
        >>> assert low < 0.3 < high < 0.6
    """

    def __init__(
        self,
        model: Model,
        *,
        method: MethodFactory = ParticleFilter,
        num_warmup: int = 500,
        num_samples: int = 1000,
        num_chains: int = 2,
        labelled: bool = False,
    ) -> None:
        if num_warmup < 0 or num_samples < 1 or num_chains < 1:
            raise ValueError("Need num_warmup >= 0, num_samples >= 1 and num_chains >= 1.")
        self.model, self.method, self.labelled = model, method, labelled
        self.num_warmup, self.num_samples, self.num_chains = num_warmup, num_samples, num_chains

    def run(self, rng_key: Array | int, /, *args: Any, **kwargs: Any) -> xr.DataTree:
        """Infer the parameters of `model(*args, **kwargs)`; `draw_states` adds the states.

        Args:
            rng_key, args, kwargs: A JAX key or an int seed, and the model's arguments.

        Returns:
            A DataTree with `posterior`, `sample_stats` and `observed_data`.
        """
        with float64():
            found, method = (
                find_parameters(survey(self.model, args, kwargs, True)),
                self.method(self.model),
            )
            approximation = at_any_values(found, lambda r: method._bias(method._job(r).prepared))
            require_continuous(found)
            space = ParameterSpace(found)

            def weigh(key: Array, count: Array, point: Array) -> tuple[Array, dict[str, Array]]:
                values, log_prior, log_jacobian = space.constrain(point)
                job = method._job(bind(found, values))
                evidence = job_evidence(method, job, jax.random.fold_in(key, count), False, True)
                return evidence + log_prior + log_jacobian, values

            target = compiled(partial(fused, weigh), LOOP)
            keys = jax.random.split(as_key(rng_key), self.num_chains)
            chains = [self._chain(target, key, np.asarray(space.typical(key))) for key in keys]
            job = method._job(bind(found, chains[0][0][0]))
            seen = {"observed_data": observed_data(job.written)[0]}
            groups, plates = as_written(seen, job, keys[0], self.labelled)
        draws, stats = (
            {
                name: [[row[name] for row in chain[i]] for chain in chains]
                for name in chains[0][i][0]
            }
            for i in (0, 1)
        )
        for name, arrays in (("posterior", draws), ("sample_stats", stats)):
            groups[name] = dataset(arrays, ("chain", "draw"))
        if self.labelled:
            groups = with_labels(
                groups, plates | {"posterior": parameter_plates(found)}, (args, kwargs)
            )
        options = {"filter": type(method).__name__, "num_warmup": self.num_warmup}
        attrs = {
            "method": type(self).__name__,
            "options": json.dumps(options),
            "seed": seed_of(rng_key),
        }
        return assemble(groups, attrs | ({"approximation": approximation} if approximation else {}))

    def _chain(
        self, target: Callable[..., Any], key: Array, point: np.ndarray
    ) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
        rng, size = generator(key), len(point)
        density, values = jax.device_get(target(key, 0, point))
        if not np.isfinite(density):
            raise InferenceError(
                "The filter finds no likelihood near the prior's median. Use more particles, or "
                "priors that suit the data's units."
            )
        factor, scale, visited, draws, stats = 0.3 * np.eye(size), 1.0, [], [], []
        for count in range(1, 1 + self.num_warmup + self.num_samples):
            proposal = point + scale * 2.38 / np.sqrt(size) * factor @ rng.normal(size=size)
            offered, offered_values = jax.device_get(target(key, count, proposal))
            chance = np.exp(min(offered - density, 0.0)) if np.isfinite(offered) else 0.0
            if rng.random() < chance:
                point, density, values = proposal, offered, offered_values
            if count > self.num_warmup:
                draws.append(values)
                stats.append({"lp": density, "acceptance_rate": chance})
                continue
            visited.append(point)
            scale *= np.exp((chance - _TARGET_ACCEPTANCE) / np.sqrt(count))
            if (
                count % 50 == 0
                and len(np.unique(recent := visited[count // 2 :], axis=0)) > 4 * size
            ):
                spread = np.atleast_2d(np.cov(np.transpose(recent)))
                factor = np.linalg.cholesky(spread + 0.01 * np.diag(spread.diagonal()))
                scale = np.clip(scale, *_SCALE_LIMITS)
        return draws, stats
