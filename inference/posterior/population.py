"""One run of SMC²: parameters with their filters, weighed step by step and renewed."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import logsumexp

from cardiozoo.inference.declaration.declaration import Reading
from cardiozoo.inference.errors import (
    InferenceError,
    UnsupportedModelError,
)
from cardiozoo.inference.job import over_members
from cardiozoo.inference.loop import report_progress
from cardiozoo.inference.many import Compiled, each, seeds
from cardiozoo.inference.method import Filter, Method
from cardiozoo.inference.parameters.evidence import require_evidence
from cardiozoo.inference.particle.limits import PILOT_RUNS
from cardiozoo.inference.particle.loop import Cloud
from cardiozoo.inference.particle.randomness import RandomWords, cheap_key
from cardiozoo.inference.posterior.importance import refitted
from cardiozoo.inference.posterior.outcome import typical
from cardiozoo.inference.posterior.problem import Problem
from cardiozoo.inference.speed.staging import hoisted
from cardiozoo.inference.weights import effective_size, largest_share, resampled, without_nan

_WINDOW = 1024  # the most steps taken at once
_KEPT_SHARE = 0.5  # of the effective size, at which the population is renewed
_UNMOVED, _MOST_MOVES = 0.2, 25
_FIRST_MOVES, _FROZEN = 8, 0.97  # so many moves that leave so many unmoved are a failure
_HOPELESS = 100.0  # the variance of a log likelihood
_LEAST_INDEPENDENT = 0.08  # an acceptance rate below which a random walk does better
_NOISIEST = 2.0  # the variance of a log likelihood at which a run begins anew with more particles


class TooNoisyError(Exception):
    """Holds the variance that the whole series' log likelihood is headed for."""


class _Member(NamedTuple):
    """One of the population, after some step."""

    point: np.ndarray
    carry: Any
    log_prior: float
    total: float  # its log likelihood so far
    recent: np.ndarray  # of the last steps taken, the newest last


class MemberFilters:
    def __init__(self, problem: Problem, method: Method) -> None:
        if not isinstance(method, Filter):
            raise UnsupportedModelError(
                f"SMC2 goes step by step, so it needs a filter, not {type(method).__name__}."
            )
        self.problem, self.method, self.length = problem, method, problem.fold.length
        point, number = np.zeros(problem.space.size), np.int64(0)
        shapes = jax.eval_shape(lambda point: self._over(point, 0, self._start)[0], point)
        self._blank = jax.tree.map(lambda own: np.zeros(own.shape, own.dtype), shapes)
        self._advance = Compiled(self._run, point, number, self._blank, number, number)

    def advance(self, member: Any, seed: Any, start: int, stop: int) -> _Member:
        """From step 0, `member` is a point."""
        point, carry, _, before, _ = member if start else (member, self._blank, 0, 0.0, None)
        carry, log_prior, total, ring = self._advance(
            point, seed, carry, np.int64(start), np.int64(stop)
        )
        recent = without_nan(ring[np.arange(max(start, stop - _WINDOW), stop) % _WINDOW])
        log_prior, total = without_nan(np.array([log_prior, before + total]))
        return _Member(point, carry, log_prior, total, recent)

    def _start(self, reading: Reading, key: Array) -> Any:
        return self.method._kernel(reading.declaration).start(reading.declaration, key)

    def _over(self, point: Array, seed: Any, function: Callable[..., Any], *each: Any) -> Any:
        reading, log_prior = self.problem.reading_at(point)
        found = over_members(self.method._job(reading), function, cheap_key(seed), True, *each)
        return found, log_prior, reading.outline.log_density

    def _run(self, point: Array, seed: Array, carry: Any, start: Array, stop: Array) -> Any:
        def one(reading: Reading, key: Array, carry: Any) -> Any:
            first, declaration = self._start(reading, key), reading.declaration
            if isinstance(carry, Cloud):  # copies of one member must not share their future
                carry = carry._replace(position=RandomWords.of(key).position)
            carry = jax.tree.map(lambda a, b: jnp.where(start == 0, a, b), first, carry)
            advance, _ = hoisted(self.method._kernel(declaration), declaration, carry, reading.xs)

            def step(t: Array, state: Any) -> Any:
                t = t.astype(jnp.uint32)
                x = [lax.dynamic_index_in_dim(series, t, keepdims=False) for series in reading.xs]
                carry, record = advance(state[0], x)
                term = require_evidence(self.method, record.log_evidence)
                ring = lax.dynamic_update_index_in_dim(state[2], term, t % _WINDOW, 0)
                return carry, state[1] + term, ring

            return lax.fori_loop(start, stop, step, (carry, jnp.zeros(()), jnp.zeros(_WINDOW)))

        (carry, totals, rings), log_prior, outside = self._over(point, seed, one, carry)
        outside = jnp.where(start == 0, outside, 0.0)  # such data count with the first step
        is_first = (np.arange(_WINDOW) == 0) & (stop <= _WINDOW)
        return carry, log_prior, totals.sum() + outside, rings.sum(0) + is_first * outside


class Run:
    """Its target is the posterior given `done` steps, less the share `owed` of the last of them.

    A step that tells too much at once is so taken in parts (Duan & Fulop 2015).
    """

    def __init__(
        self,
        rng: np.random.Generator,
        filters: MemberFilters,
        prior: Any,
        may_give_up: bool = False,
    ) -> None:
        self._rng, self._filters, self._may_give_up = rng, filters, may_give_up
        self._members: list[Any] = list(prior)
        self._log_weights = np.where(np.isfinite(prior).all(1), -np.log(len(prior)), -np.inf)
        self._done, self._owed, self._reach = 0, 0.0, 1
        self.increments, self.unmoved = np.zeros(filters.length), 0.0
        self.acceptance: np.ndarray = np.zeros(len(prior))  # in the last renewal

    @property
    def points(self) -> np.ndarray:
        return np.array([member.point for member in self._members])

    def finish(self) -> "Run":
        while self._done < self._filters.length or self._owed:
            if not self._owed:
                self._go_ahead()
            if self._owed:
                self._take(np.array([own.recent[-1] for own in self._members]))
                if self._owed or effective_size(self._log_weights) < _KEPT_SHARE * len(
                    self._members
                ):
                    self._renew()
            report_progress(self._done / self._filters.length)
        self._renew()
        order = self._rng.permutation(len(self._members))
        self._members, self.acceptance = [self._members[i] for i in order], self.acceptance[order]
        return self

    def _advanced(
        self, members: Any, own_seeds: np.ndarray, start: int, stop: int
    ) -> list[_Member]:
        return list(
            each(partial(self._filters.advance, start=start, stop=stop), members, own_seeds)
        )

    def _go_ahead(self) -> None:
        """To the first step that the weights cannot bear, whose likelihood is then `owed`."""
        start, own_seeds = self._done, seeds(self._rng, len(self._members))
        stop = min(start + self._reach, self._filters.length)
        ahead = self._advanced(self._members, own_seeds, start, stop)
        terms = np.transpose([member.recent for member in ahead])
        running = self._log_weights + np.vstack([np.zeros(len(ahead)), terms.cumsum(0)])
        with np.errstate(invalid="ignore", divide="ignore"):
            totals = logsumexp(running, axis=1)
            sizes = 1 / np.exp(2 * (running - totals[:, None]))[1:].sum(1)
        borne = int(np.append(sizes >= _KEPT_SHARE * len(ahead), False).argmin())
        self.increments[start : start + borne] = np.diff(totals[: borne + 1])
        self._log_weights, self._owed = running[borne] - totals[borne], float(borne < len(terms))
        self._done = start + min(borne + 1, len(terms))
        self._reach = min(2 * (self._done - start), _WINDOW)
        if self._done < stop:
            ahead = self._advanced(self._members, own_seeds, start, self._done)
        self._members = ahead

    def _take(self, terms: np.ndarray) -> None:
        """Weigh by as much of what is owed as can be borne."""
        weights = np.where(np.isfinite(terms), self._log_weights, -np.inf)
        if not np.isfinite(weights).any():
            raise InferenceError(
                f"No draw of the parameters has a likelihood at time step {self._done - 1}. Look "
                "there for an observation that the model rules out, or a NaN among the inputs."
            )
        gains = self._owed * np.where(np.isfinite(terms), terms, 0.0)
        least = min(_KEPT_SHARE * len(terms), 0.9 * effective_size(weights))
        share = largest_share(weights, gains, least)
        self.increments[self._done - 1] += (total := logsumexp(weights + share * gains))
        self._log_weights, self._owed = weights + share * gains - total, self._owed * (1 - share)

    def _density(self, members: list[_Member]) -> np.ndarray:
        log_prior, total, last = np.transpose(
            [(m.log_prior, m.total, m.recent[-1]) for m in members]
        )
        return log_prior + total - self._owed * np.where(np.isfinite(last), last, 0.0)

    def _renew(self) -> None:
        """Resample, and move. Each half proposes from a fit to the other, or the evidence would
        gain a bias."""
        rng, count, points = self._rng, len(self._members), self.points
        halves = np.arange(count) % 2
        fits = [self._fit(points, halves != half) for half in (0, 1)]
        places = resampled(rng, self._log_weights)
        self._members, halves = [self._members[place] for place in places], halves[places]
        self._log_weights = np.full(count, -np.log(count))
        self._check_noise()
        unmoved, stride, chances = np.ones(count), 0.0, list[np.ndarray]()
        while unmoved.mean() > _UNMOVED and len(chances) < _MOST_MOVES:
            old, new, log_odds = self.points, np.empty_like(points), np.zeros(count)
            for half, fit in enumerate(fits):
                own = halves == half
                if stride:
                    new[own] = (
                        old[own] + stride * rng.normal(size=old[own].shape) @ fit.factors[-1].T
                    )
                else:
                    new[own] = fit.draw(rng, own.sum())
                    log_odds[own] = fit.log_density(old[own]) - fit.log_density(new[own])
            offered = self._advanced(new, seeds(rng, count), 0, self._done)
            log_odds += self._density(offered) - self._density(self._members)
            chances.append(np.exp(np.minimum(without_nan(log_odds), 0.0)))
            is_taken = rng.random(count) < chances[-1]
            self._members = [offered[i] if is_taken[i] else m for i, m in enumerate(self._members)]
            unmoved *= 1 - is_taken * (min(stride**2, 1.0) if stride else 1.0)
            if len(chances) >= _FIRST_MOVES and unmoved.mean() > _FROZEN:
                self._give_up()
            if chances[-1].mean() < _LEAST_INDEPENDENT:
                stride = stride / 1.5 if stride else 1.2 / np.sqrt(points.shape[1])
        self.acceptance, self.unmoved = (
            np.mean(chances, 0),
            max(self.unmoved, float(unmoved.mean())),
        )

    def _give_up(self) -> NoReturn:
        if self._may_give_up:
            raise TooNoisyError(np.inf)
        raise InferenceError(
            f"The population cannot move at time step {self._done - 1}: the likelihood is too "
            "noisy or too rough. Use Auto, whose filters look at the data before they propose."
        )

    def _fit(self, points: np.ndarray, is_used: np.ndarray) -> Any:
        is_alive = np.isfinite(self._log_weights)
        is_used = is_used & is_alive if (is_used & is_alive).sum() > 1 else is_alive
        return refitted(self._rng, points[is_used], self._log_weights[is_used])

    def _check_noise(self) -> None:
        """It is lenient at first, as filters are noisy at the parameters' first guesses."""
        if not hasattr(self._filters.method, "num_particles"):
            return
        point = typical(self.points[None])
        runs = self._advanced([point] * PILOT_RUNS, seeds(self._rng, PILOT_RUNS), 0, self._done)
        totals = np.array([run.total for run in runs])
        variance = totals.var(ddof=1) if np.isfinite(totals).all() else np.inf
        headed_for = variance * self._filters.length / self._done
        if (
            self._may_give_up
            and self._done >= min(30, self._filters.length)
            and headed_for > _NOISIEST
        ):
            raise TooNoisyError(headed_for)
        if self._done > 1 and _HOPELESS < variance < np.inf:
            self._give_up()
