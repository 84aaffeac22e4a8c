"""The parameters' posterior under one method's likelihood, up to its constant."""

from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from jax import Array

from cardiozoo.inference.declaration.declaration import Reading
from cardiozoo.inference.job import over_members
from cardiozoo.inference.kalman.filter import KalmanFilter
from cardiozoo.inference.kalman.linearize import direction
from cardiozoo.inference.laplace.expansion import Stages, blind_policy
from cardiozoo.inference.laplace.smoother import LaplaceSmoother
from cardiozoo.inference.many import Compiled, each
from cardiozoo.inference.method import Method
from cardiozoo.inference.parameters.evidence import job_evidence
from cardiozoo.inference.particle.randomness import cheap_key
from cardiozoo.inference.posterior.problem import Problem
from cardiozoo.inference.weights import without_nan

_SCATTERS = (1.0, 1.0, 2.0, 3.0) * 8  # of the prior's noise, at each start
_APART = 2.0  # a squared distance in noise, beyond which two searches have found two modes
_MOST_FORWARD = 4  # parameters; for more, a gradient is quicker in reverse


class Target:
    """`hints` hold the states' mode at typical parameters, from which a Laplace search begins."""

    def __init__(self, problem: Problem, method: Method) -> None:
        method = method._for_compiled_members() if isinstance(method, KalmanFilter) else method
        self.problem, self.method, self.size = problem, method, problem.space.size
        self.hints: Any = (
            (problem.ask(self._no_mode),) if isinstance(method, LaplaceSmoother) else ()
        )

    def compile(self) -> None:
        """Begins to, so that it goes on beside other work."""
        _ = self._value

    def settle(self, point: np.ndarray) -> None:
        """Later points will lie about this one."""
        if self.hints:
            _, log_likelihood, path = self._value(point, np.int64(0), self.hints)
            self.hints = jax.device_put((path,)) if np.isfinite(log_likelihood) else self.hints

    def modes(self, rng: np.random.Generator, point: np.ndarray) -> list[tuple[float, Any]]:
        """The states' distinct modes there, from the hint and from scattered starts, best first.

        Each is a log likelihood, and the hints that lead to it.
        """

        def scattered(spread: float) -> Any:
            blank = jax.tree.map(lambda own: np.full(own.shape, np.nan), self.hints[0])
            noisy = (own._replace(noise=spread * rng.normal(size=own.noise.shape)) for own in blank)
            return (Stages(*noisy),)

        def noise(path: Stages) -> np.ndarray:
            return np.concatenate([own.noise.ravel() for own in path])

        starts, found = [self.hints, *map(scattered, _SCATTERS)], list[tuple[float, Any]]()
        runs = [own[1:] for own in each(partial(self._value, point, np.int64(0)), starts)]
        for log_likelihood, path in sorted(runs, key=lambda run: -without_nan(run[0])):
            is_new = all(((noise(path) - noise(own)) ** 2).sum() > _APART for _, (own,) in found)
            found += [(float(log_likelihood), (path,))] * bool(
                is_new and np.isfinite(log_likelihood)
            )
        return found

    def weigh(self, points: np.ndarray, seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log priors and log likelihoods. Where the model is undefined, the density is zero."""
        value = self._value
        found = np.transpose(list(each(lambda *own: value(*own, self.hints)[:2], points, seeds)))
        return without_nan(found[0]), without_nan(found[1])

    @cached_property
    def gradient(self) -> Any:
        """A function from a point to the log density, its gradient, and the log likelihood."""

        def total(point: Array, hints: Any) -> tuple[Array, Any]:
            log_prior, log_likelihood, _ = self._densities(point, 0, hints, True)
            return log_prior + log_likelihood, (log_prior + log_likelihood, log_likelihood)

        def both(point: Array, hints: Any) -> Any:
            is_forward = mode == "forward" or (mode is None and self.size <= _MOST_FORWARD)
            differentiate: Any = jax.jacfwd if is_forward else jax.grad
            slope, (value, own) = differentiate(total, has_aux=True)(point, hints)
            return value, slope, own

        mode = self.problem.ask(lambda r: direction(r.declaration.transition.code.primitives))
        found = Compiled(both, np.zeros(self.size), self.hints)
        return lambda point: found(point, self.hints)

    @cached_property
    def _value(self) -> Compiled:
        examples = np.zeros(self.size), np.int64(0), self.hints
        return Compiled(partial(self._densities, for_gradient=False), *examples)

    def _densities(self, point: Array, seed: Any, hints: Any, for_gradient: bool) -> Any:
        reading, log_prior = self.problem.reading_at(point)
        job, key, path = (method := self.method)._job(reading), cheap_key(seed), None
        if isinstance(method, LaplaceSmoother):
            evidence, path = over_members(
                job,
                lambda r, key, near: method._evidence(key, r, for_gradient, near),
                key,
                True,
                *hints,
            )
        else:
            evidence = job_evidence(method, job, key, for_gradient, is_fused=True)
        return log_prior, evidence.sum() + reading.outline.log_density, path

    def _no_mode(self, reading: Reading) -> Stages:
        job = self.method._job(reading)
        blank = Stages(*(own.point for own in blind_policy(job.unit)))
        return jax.tree.map(lambda own: np.full((job.size, *own.shape), np.nan), blank)
