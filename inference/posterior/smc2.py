"""`SMC2` (Chopin, Jacob & Papaspiliopoulos 2013), which on an exact likelihood is IBIS."""

import warnings
from typing import Any

import numpy as np
import xarray as xr
from jax import Array
from scipy.special import logsumexp

from cardiozoo.inference.declaration.reader import Model
from cardiozoo.inference.errors import (
    ConvergenceWarning,
    DeclarationError,
)
from cardiozoo.inference.many import generator
from cardiozoo.inference.method import as_key, require_model
from cardiozoo.inference.parameters.evidence import MethodFactory
from cardiozoo.inference.posterior.evidence import exact_target
from cardiozoo.inference.posterior.particles import FIRST_COUNT, particle_filters
from cardiozoo.inference.posterior.population import MemberFilters, Run, TooNoisyError
from cardiozoo.inference.posterior.problem import Problem
from cardiozoo.inference.precision import float64
from cardiozoo.inference.result import DRAWS, dataset, merged

_STUCK = 0.6  # of a population, left unmoved by a renewal


class SMC2:
    """A population of parameters that takes in the data step by step, each with its own filter.

    Args:
        method: A filter's class, or a `functools.partial` of it. By default it is an exact one if
            there is one, or else a particle filter with as many particles as it turns out to need.
        num_samples, num_chains: The equally weighted draws of each run, and the independent runs.
        model, labelled: See `cardiozoo.inference`.

    Example:
        >>> fit = ci.SMC2(open_walk, num_samples=200).run(0, y)
        >>> low, high = fit["posterior"]["drift"].quantile([0.025, 0.975])
        >>> assert low < 0.3 < high < 0.6
    """

    def __init__(
        self,
        model: Model,
        *,
        method: MethodFactory | None = None,
        num_samples: int = 500,
        num_chains: int = 2,
        labelled: bool = True,
    ) -> None:
        if num_samples < 20 or num_chains < 1:
            raise ValueError("Need num_samples >= 20 and num_chains >= 1.")
        self.model, self.method, self.labelled = require_model(model), method, labelled
        self.num_samples, self.num_chains = num_samples, num_chains

    def run(self, rng_key: Array | int, /, *args: Any, **kwargs: Any) -> xr.DataTree:
        """Infer the parameters of `model(*args, **kwargs)`; `draw_states` adds the states.

        Args:
            rng_key, args, kwargs: A JAX key or an int seed, and the model's arguments.

        Returns:
            A DataTree with a `posterior`. Its `log_evidence` has the parameters integrated out, and
            so has each one-step predictive density in `sample_stats`.
        """
        with float64():
            key = as_key(rng_key)
            rng, problem = generator(key), Problem(self.model, args, kwargs)
            if not problem.space.size:
                raise DeclarationError(
                    "The model has no free parameter. A filter's own run gives its evidence."
                )
            priors = problem.draw_prior(key, self.num_chains * self.num_samples)
            filters, runs = self._runs(rng, problem, np.split(priors, self.num_chains))
            increments = np.array([run.increments for run in runs])
            stats = merged(
                dataset({"log_evidence_increment": increments}, ("chain", "time")),
                dataset({"acceptance_rate": [run.acceptance for run in runs]}, DRAWS[:2]),
            )
            totals, method = increments.sum(1), filters.method
            attrs: dict[str, Any] = {
                "log_evidence": float(logsumexp(totals) - np.log(len(totals))),
                "filter": type(method).__name__,
            }
            if (unmoved := max(run.unmoved for run in runs)) > _STUCK:
                attrs["doubts"] = (
                    f"At one renewal {unmoved:.0%} of the population did not move, so the draws "
                    "are too alike and the evidence is unsure. Try more particles."
                )
                warnings.warn(attrs["doubts"], ConvergenceWarning, stacklevel=2)
            attrs |= {"num_particles": own} if (own := getattr(method, "num_particles", 0)) else {}
            if reason := problem.ask(lambda r: method._approximation(method._job(r).prepared)):
                attrs["approximation"] = reason
            points = np.array([run.points for run in runs])
            return problem.result(self, rng_key, method, {"sample_stats": stats}, points, attrs)

    def _runs(
        self, rng: np.random.Generator, problem: Problem, priors: list[np.ndarray]
    ) -> tuple[MemberFilters, list[Run]]:
        exact = None if self.method else exact_target(problem)
        if method := self.method(self.model) if self.method else exact and exact.method:
            filters = MemberFilters(problem, method)
            return filters, [Run(rng, filters, own).finish() for own in priors]
        sized = particle_filters(problem)
        count = min(FIRST_COUNT, sized.most)
        while True:
            filters = MemberFilters(problem, sized.target(count).method)
            try:
                first = Run(rng, filters, priors[0], may_give_up=count < sized.most).finish()
            except TooNoisyError as noisy:
                count = min(count * int(2 ** np.ceil(np.log2(min(noisy.args[0], 16)))), sized.most)
                continue
            return filters, [first, *(Run(rng, filters, own).finish() for own in priors[1:])]
