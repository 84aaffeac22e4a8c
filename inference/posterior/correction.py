"""Draws under an approximate likelihood, made exact by importance weights from a particle filter.

See Vihola, Helske & Franks (2020).
"""

from functools import cache, cached_property
from typing import Any

import numpy as np

from cardiozoo.inference.errors import InferenceError
from cardiozoo.inference.laplace.smoother import LaplaceSmoother
from cardiozoo.inference.many import kept_paths, seeds
from cardiozoo.inference.parameters.paths import PathDrawer
from cardiozoo.inference.particle.limits import (
    CALM_WEIGHTS,
    FEWEST_REPEATED,
    PILOT_RUNS,
    affordable,
    enough_particles,
)
from cardiozoo.inference.posterior.evidence import as_evidence
from cardiozoo.inference.posterior.outcome import Outcome, Setting, name_of, typical, with_particles
from cardiozoo.inference.posterior.particles import Filters
from cardiozoo.inference.posterior.sampling import Sampled, proposed, suits_importance
from cardiozoo.inference.posterior.target import Target
from cardiozoo.inference.weights import Quality, equally_weighted, quality

_CHECKING_COUNT = 256  # particles that look for what a Laplace approximation has missed
_CORRECTABLE = 1.5  # the variance of log weights
_IMPLAUSIBLE = 6.0  # nats; an unbiased estimate exceeds the truth by x with a chance below exp(−x)
_SPARE = 1.2  # effective proposals for each draw, so that resampling makes few copies
_DIRECT_SHARE = 0.5  # a proposal this good is weighed at once, with no approximate draws between
_NEGLIGIBLE = 4.0  # nats below the best mode
_FEWEST_JUDGED = 100  # weights


class Correction:
    """On being made, it draws parameters about their posterior under the `target`'s likelihood."""

    def __init__(self, setting: Setting, target: Target, filters: Filters | None) -> None:
        self._setting, self.target, self._filters = setting, target, filters
        self._rng, self._is_laplace = (
            setting.sampler.rng,
            isinstance(target.method, LaplaceSmoother),
        )
        self._twisted = cache(self._twisted_anew)
        if self._is_laplace and suits_importance(target):  # to compile side by side
            target.compile()
            self._twisted(FEWEST_REPEATED)
            if filters:
                filters.target(min(_CHECKING_COUNT, filters.most)).compile()
        self._draw()
        if self._is_laplace and self._has_moved_to_a_better_mode():
            self._draw()
            if self._has_moved_to_a_better_mode():
                raise InferenceError("Its search finds ever other modes of the states.")

    def _draw(self) -> None:
        sampler, target = self._setting.sampler, self.target
        vars(self).pop("sampled", None)
        self._fit = sampler.fit_proposal(target) if suits_importance(target) else None
        if self._fit and self._fit[1] >= _DIRECT_SHARE:
            shape = sampler.shape[0], int(np.ceil(_SPARE / self._fit[1] * sampler.shape[1]))
            self._unweighed = proposed(self._rng, target.problem, self._fit[0], shape)
        else:
            self._unweighed = self.sampled

    def _has_moved_to_a_better_mode(self) -> bool:
        """It raises if two modes of the states both matter."""
        self.target.settle(point := typical(self._unweighed.chains.points))
        held = self.target.weigh(point[None], seeds(self._rng, 1))[1][0]
        if not (modes := self.target.modes(self._rng, point)):
            raise InferenceError("Its search found no mode of the states.")
        if len(modes) > 1 and modes[1][0] > modes[0][0] - _NEGLIGIBLE:
            raise InferenceError("The states have several modes of like mass.")
        self.target.hints = modes[0][1]
        return bool(modes[0][0] > held + 1)

    @cached_property
    def sampled(self) -> Sampled:
        """Under the approximate likelihood."""
        return self._setting.sampler.smooth(self.target, self._fit)

    def choose_filter(self) -> PathDrawer | None:
        """One whose evidence is precise enough. It raises if the approximation is plainly wrong."""
        point = typical(self._unweighed.chains.points)
        drawer, variance = self._tuned_twisted(point) if self._is_laplace else (None, np.inf)
        if variance <= _CORRECTABLE:
            return drawer
        if self._filters:
            plain, own = self._filters.tuned(self._rng, point, CALM_WEIGHTS)
            if (variance := min(variance, own)) <= _CORRECTABLE:
                return self._setting.drawer(self.target.problem, plain.method)
        self._setting.abandoned.append(
            f"Importance weights would be too noisy: their logs have an sd of {variance**0.5:.1f}."
        )
        return None

    def apply(self, drawer: PathDrawer) -> Outcome | None:
        """None if the weights turn out too uneven."""
        setting, problem, chains = self._setting, self.target.problem, self._unweighed.chains
        own, guide = seeds(self._rng, *chains.seeds.shape), name_of(self.target.method)
        drawn, evidences = setting.weighted_paths(problem, drawer, chains.points, own)
        weights = quality(log_weights := evidences.reshape(own.shape) - chains.log_likelihood)
        if not weights.is_good and own.size >= _FEWEST_JUDGED:
            setting.abandoned.append(
                f"Draws under {guide} had too uneven importance weights: Pareto k "
                f"{weights.pareto_k:.2f}, and {weights.share:.0%} effective."
            )
            return None
        shape = setting.sampler.shape
        places = equally_weighted(self._rng, log_weights, weights, shape[1])
        drawn, moved = kept_paths(drawn, places), self._unweighed.at(places.reshape(shape))
        findings: dict[str, Any] = {"pareto_k": weights.pareto_k, "weight_share": weights.share}
        if before := chains.weights if self.target.size else Quality(-np.inf, 1.0, 0.0, 0.0):
            error = float(np.hypot(before.log_mean_se, weights.log_mean_se))
            findings |= as_evidence(Quality(0, 1, before.log_mean + weights.log_mean, error))
        reason = (
            f"{guide} approximates this model, so its draws were weighed by "
            f"{with_particles(drawer.method)}."
        )
        groups, steps = setting.groups(problem, drawer.method, drawn), [guide, "particle weights"]
        found = Outcome.of(problem, drawer.method, moved, groups, steps, reason, findings)
        doubts = () if weights.is_good else ("There are too few draws to correct by weights.",)
        return found._replace(doubts=found.doubts + doubts)

    def _twisted_anew(self, count: int) -> PathDrawer:
        problem = self.target.problem
        method = LaplaceSmoother(problem.model, num_particles=count)
        return self._setting.drawer(problem, method, self.target.hints)

    def _tuned_twisted(self, point: np.ndarray) -> tuple[PathDrawer, float]:
        problem, runs = self.target.problem, {}
        parameters = problem.named(np.tile(point, (PILOT_RUNS, 1)))

        def pilot(count: int) -> np.ndarray:
            (drawer := self._twisted(count)).hints = self.target.hints
            runs[count] = np.array(
                [own for _, own in drawer(parameters, seeds(self._rng, PILOT_RUNS))]
            )
            return runs[count]

        most = problem.ask(affordable)
        count, variance = enough_particles(pilot, FEWEST_REPEATED, most, CALM_WEIGHTS)
        if self._filters:
            checks = self._filters.estimates(
                self._rng, point, min(_CHECKING_COUNT, self._filters.most)
            )
            _require_all_mass(quality(runs[count]), quality(checks))
        return self._twisted(count), variance


def _require_all_mass(guided: Quality, plain: Quality) -> None:
    """Weights cannot show a mode that the proposal never visits, but a blind filter may."""
    is_precise = min(plain.share, guided.share) > 0.2
    error = np.hypot(plain.log_mean_se, guided.log_mean_se)
    if (excess := plain.log_mean - guided.log_mean) > (
        0.1 + 4 * error if is_precise else _IMPLAUSIBLE
    ):
        raise InferenceError(
            f"A plain particle filter finds {excess:.1f} nats more evidence than lies about its "
            "mode, so the states have other modes."
        )
