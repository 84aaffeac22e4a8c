"""The ways to a joint posterior, from the cheapest that is exact to the last that is left."""

from collections.abc import Iterator
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from cardiozoo.inference.declaration.declaration import Layout, Reading
from cardiozoo.inference.errors import DeclarationError, InferenceError, UnsupportedModelError
from cardiozoo.inference.kalman.filter import KalmanFilter
from cardiozoo.inference.kalman.smoother import KalmanSmoother
from cardiozoo.inference.laplace.smoother import LaplaceSmoother
from cardiozoo.inference.many import gathered, keep_paths, seeds
from cardiozoo.inference.method import Method
from cardiozoo.inference.parameters.marginal import Likelihood, best_likelihood
from cardiozoo.inference.parameters.paths import PathDrawer, draw_paths, path_groups
from cardiozoo.inference.particle.limits import (
    CALM_WEIGHTS,
    FEWEST_REPEATED,
    PILOT_RUNS,
    affordable,
    enough_particles,
)
from cardiozoo.inference.posterior.convergence import convergence
from cardiozoo.inference.posterior.evidence import as_evidence, evidence_from_draws
from cardiozoo.inference.posterior.gibbs import Gibbs
from cardiozoo.inference.posterior.independence import MOST_PARAMETERS, refitted
from cardiozoo.inference.posterior.particles import (
    FIRST_COUNT,
    USABLE_NOISE,
    Filters,
    particle_filters,
)
from cardiozoo.inference.posterior.problem import Problem, Target
from cardiozoo.inference.posterior.sampling import Sampled, Sampler
from cardiozoo.inference.result import DRAWS, Groups, dataset
from cardiozoo.inference.switching.smoother import SwitchingKalmanSmoother
from cardiozoo.inference.weights import Quality, equally_weighted, quality

_LARGEST_LAPLACE = 32  # states and noise terms; Newton's step costs their cube
_MOST_FOR_GIBBS = 20  # parameters, where an approximation is the other choice
_LEAST_UPDATED = 0.25  # of a path, in a sweep of a particle Gibbs sampler that mixes
_CORRECTABLE = 1.5  # the variance of log weights
_GIBBS_WARM_UP, _MOST_GIBBS_THINNING = 400, 8


class Outcome(NamedTuple):
    problem: Problem
    method: Method  # that drew the paths
    points: np.ndarray
    groups: Groups
    steps: list[str]  # the methods that ran
    reason: str
    findings: dict[str, Any]  # for the result's attributes
    doubts: tuple[str, ...] = ()


class Routes:
    def __init__(self, sampler: Sampler, problem: Problem, with_states: bool, with_noise: bool):
        self._sampler, self._rng, self._display = sampler, sampler.rng, sampler.display
        self._problem, self._with_states, self._with_noise = problem, with_states, with_noise
        self.abandoned: list[str] = []  # why better routes were not taken

    def best(self) -> Outcome:
        gaussian = self._likelihood(None)
        if gaussian and not gaussian.approximation:
            reason = f"{_name(gaussian.method)} gives this model's likelihood exactly."
            return self._as_it_is(*self._sampled(gaussian), reason)
        guided = None
        for guide in self._guides(gaussian):
            try:
                found, guided = self._guided(guide)
            except InferenceError as error:
                self.abandoned.append(f"{_name(guide.method)} failed: {error}")
                continue
            if found:
                return found
            if guided:
                break
        found = self._by_particles(guided) or self._by_gibbs(guided)
        if found:
            return found
        assert guided is not None
        return self._as_it_is(*guided, "No exact method is within reach.")

    def _likelihood(self, method: Any) -> Likelihood | None:
        try:
            return best_likelihood(self._problem.model, method, self._problem.fold, False)
        except UnsupportedModelError:
            return None

    def _guides(self, gaussian: Likelihood | None) -> Iterator[Likelihood]:
        def size(reading: Reading) -> int:
            job = LaplaceSmoother(self._problem.model)._divide(reading, reading, False)
            own = job.unit.declaration
            return Layout.of(own.states).size + Layout.of_noise(own.noise_sites).size

        if not gaussian or self._problem.ask(size) <= _LARGEST_LAPLACE:
            yield from filter(None, [self._likelihood(LaplaceSmoother)])
        yield from filter(None, [gaussian])

    @cached_property
    def _filters(self) -> Filters | None:
        try:
            return particle_filters(self._problem)
        except DeclarationError:
            return None

    def _sampled(self, likelihood: Likelihood) -> tuple[Target, Sampled]:
        target = Target(self._problem.with_fold(likelihood.fold), likelihood.method)
        return target, self._sampler.smooth(target)

    def _as_it_is(self, target: Target, sampled: Sampled, reason: str) -> Outcome:
        """Paths from the smoother that belongs to the target's likelihood."""
        problem, chains, model = target.problem, sampled.chains, target.problem.model
        kind: Any = (
            KalmanSmoother if isinstance(target.method, KalmanFilter) else SwitchingKalmanSmoother
        )
        kind = LaplaceSmoother if isinstance(target.method, LaplaceSmoother) else kind
        method, groups = kind(model, num_draws=1), {}
        if self._with_states:
            with self._display.stage(f"Drawing the states with {_name(method)}"):
                parameters, shape = problem.named(chains.points), self._sampler.shape
                groups = draw_paths(
                    method, problem.fold, parameters, shape, self._rng, self._with_noise
                )
        findings: dict[str, Any] = as_evidence(chains.weights) if chains.weights else {}
        if not target.size:
            findings["log_evidence"] = float(target.value(np.zeros(0), np.int64(0))[1])
        if why := problem.ask(lambda r: method._approximation(method._job(r).prepared)):
            findings["approximation"] = why
        steps = [sampled.sampler, _name(method)]
        return _outcome(problem, method, sampled, groups, steps, reason, findings)

    def _guided(self, guide: Likelihood) -> tuple[Outcome | None, tuple[Target, Sampled] | None]:
        """An approximate posterior, corrected if it can be; or else as it is, unless it is wrong."""
        problem = self._problem.with_fold(guide.fold)
        target, model = Target(problem, guide.method), problem.model
        is_laplace = isinstance(guide.method, LaplaceSmoother)
        filters = self._filters and (
            self._filters if problem is self._problem else particle_filters(problem)
        )

        @cache
        def twisted(count: int) -> PathDrawer:
            return self._drawer(problem, LaplaceSmoother(model, num_particles=count))

        if is_laplace and 0 < target.size <= MOST_PARAMETERS:
            target.value, twisted(FEWEST_REPEATED)
        sampled = self._sampler.smooth(target)
        typical = _typical(sampled.chains.points)
        with self._display.stage("Choosing the number of particles"):
            drawer, variance, evidence = None, np.inf, np.zeros(0)
            if is_laplace:
                runs, at = {}, problem.named(np.tile(typical, (PILOT_RUNS, 1)))

                def pilot(count: int) -> np.ndarray:
                    found = twisted(count)(at, seeds(self._rng, PILOT_RUNS))
                    runs[count] = np.array([log_evidence for _, log_evidence in found])
                    return runs[count]

                most = problem.ask(affordable)
                count, variance = enough_particles(pilot, FEWEST_REPEATED, most, CALM_WEIGHTS)
                drawer, evidence = twisted(count), runs[count]
                if not np.isfinite(evidence).any():
                    raise InferenceError("its search found no mode of the states.")
                if filters and (missed := self._missed_mass(filters, typical, evidence)):
                    self.abandoned.append(
                        f"A plain particle filter finds {missed:.1f} nats more evidence than lies "
                        "about the Laplace mode, so the states have other modes."
                    )
                    return None, None
            if variance > _CORRECTABLE and filters:
                tuned, variance = filters.tuned(self._rng, typical, CALM_WEIGHTS)
                drawer = self._drawer(problem, tuned.method) if variance <= _CORRECTABLE else None
        if drawer is None or variance > _CORRECTABLE:
            self.abandoned.append(
                f"Importance weights would be too noisy (their logs vary by {np.sqrt(variance):.1f})."
            )
            return None, (target, sampled)
        return self._corrected(target, sampled, drawer, guide), (target, sampled)

    def _missed_mass(self, filters: Filters, point: np.ndarray, twisted: np.ndarray) -> float:
        """An unbiased estimate exceeds the truth by x nats with a chance below exp(−x)."""
        plain = quality(filters.estimates(self._rng, point, min(4 * FIRST_COUNT, filters.most)))
        own = quality(twisted)
        is_precise = min(plain.share, own.share) > 0.25
        allowed = 0.2 + 4 * np.hypot(plain.log_mean_se, own.log_mean_se) if is_precise else 6.0
        return excess if (excess := plain.log_mean - own.log_mean) > allowed else 0.0

    def _drawer(self, problem: Problem, method: Method) -> PathDrawer:
        return PathDrawer(method, problem.fold, self._with_noise, self._with_states)

    def _weighted_paths(self, problem: Problem, drawer: PathDrawer, chains: Any, own: Any) -> Any:
        with self._display.stage(f"Drawing the states with {_name(drawer.method)}"):
            return gathered(drawer(problem.named(chains.points), own), own.size)

    def _corrected(
        self, target: Target, sampled: Sampled, drawer: PathDrawer, guide: Likelihood
    ) -> Outcome | None:
        """Vihola, Helske & Franks (2020). If the weights are poor, the filter's own likelihood serves."""
        problem, chains, shape = target.problem, sampled.chains, self._sampler.shape
        drawn, evidences = self._weighted_paths(problem, drawer, chains, seeds(self._rng, *shape))
        log_weights = evidences.reshape(shape) - chains.log_likelihood
        weights = quality(log_weights)
        if not weights.is_good and np.prod(shape) >= 100:
            self.abandoned.append(
                f"The importance weights of draws under {_name(guide.method)} were too uneven "
                f"(Pareto k {weights.pareto_k:.2f}, {weights.share:.0%} effective)."
            )
            del drawn
            is_few = 0 < target.size <= MOST_PARAMETERS
            return (
                self._pseudo_marginal(Target(problem, drawer.method), chains.points)
                if is_few
                else None
            )
        keep_paths(drawn, places := equally_weighted(self._rng, log_weights, weights))

        def kept(array: np.ndarray) -> np.ndarray:
            return array.reshape(len(places), *array.shape[2:])[places].reshape(array.shape)

        stats = {name: kept(own) for name, own in chains.stats.items()}
        moved = sampled._replace(chains=chains._replace(points=kept(chains.points), stats=stats))
        before = Quality(0, 1, 0.0, 0.0) if not target.size else chains.weights
        findings: dict[str, Any] = {"pareto_k": weights.pareto_k, "weight_share": weights.share}
        if before:
            error = float(np.hypot(before.log_mean_se, weights.log_mean_se))
            findings |= as_evidence(Quality(0, 1, before.log_mean + weights.log_mean, error))
        reason = (
            f"{_name(guide.method)} approximates this model, so its draws were corrected by "
            f"importance weights from {_particles(drawer.method)}."
        )
        steps = [sampled.sampler, _name(guide.method), "importance weights"]
        groups = self._groups(problem, drawer, drawn)
        found = _outcome(problem, drawer.method, moved, groups, steps, reason, findings)
        doubts = (
            () if weights.is_good else ("There are too few draws to correct by their weights.",)
        )
        return found._replace(doubts=found.doubts + doubts)

    def _groups(self, problem: Problem, drawer: PathDrawer, drawn: Any) -> Groups:
        chains = self._sampler.shape[0]
        return path_groups(drawer.method, problem.fold, drawn, chains) if self._with_states else {}

    def _by_particles(self, guided: tuple[Target, Sampled] | None) -> Outcome | None:
        """With a guide, the filters were already found too noisy."""
        size, filters = self._problem.space.size, self._filters
        if guided or not filters or not 0 < size <= MOST_PARAMETERS:
            return None
        rough = filters.target(min(2 * FIRST_COUNT, filters.most))
        proposal, _ = self._sampler.fit_proposal(rough)
        points = proposal.draw(self._rng, 500)[None]
        with self._display.stage("Choosing the number of particles"):
            target, variance = filters.tuned(self._rng, _typical(points), 0.5, 2 * FIRST_COUNT)
        if variance <= USABLE_NOISE:
            return self._pseudo_marginal(target, points)
        self.abandoned.append(
            f"A particle filter's likelihood is too noisy (its log varies by {np.sqrt(variance):.1f})."
        )
        self._starts = points[0, : self._sampler.shape[0]]
        return None

    def _pseudo_marginal(self, target: Target, near: np.ndarray) -> Outcome:
        """Each path comes from the very run whose likelihood was accepted, so it needs no weight."""
        problem, near = target.problem, near.reshape(-1, target.size)
        drawer = self._drawer(problem, target.method) if self._with_states else None
        start = refitted(self._rng, near, np.zeros(len(near)))
        sampled = self._sampler.independent(target, *self._sampler.fit_proposal(target, start))
        chains, groups = sampled.chains, {}
        if drawer:
            drawn = self._weighted_paths(problem, drawer, chains, chains.seeds)[0]
            groups = self._groups(problem, drawer, drawn)
        reason = f"The likelihood is estimated without bias by {_particles(target.method)}."
        steps = [f"particle marginal {sampled.sampler.split()[-1]}", _name(target.method)]
        findings = as_evidence(chains.weights) if chains.weights else {}
        return _outcome(problem, target.method, sampled, groups, steps, reason, findings)

    _starts: np.ndarray | None = None

    def _by_gibbs(self, guided: tuple[Target, Sampled] | None) -> Outcome | None:
        problem, (chains, count) = self._problem, self._sampler.shape
        if guided and (not self._filters or problem.space.size > _MOST_FOR_GIBBS):
            return None
        if guided and guided[0].problem is problem:
            self._starts = guided[1].chains.points[:, -1]
        most = self._filters.most if self._filters else FIRST_COUNT
        particles = int(np.clip(most // 4, FEWEST_REPEATED, 2 * FIRST_COUNT))
        with self._display.stage("Trying particle Gibbs"):
            gibbs = Gibbs(self._rng, problem, particles, chains, self._starts)
            rows = [row for run in gibbs.advance(8, is_warming=True) for row in run[3:]]
        if (
            guided
            and (rate := np.mean([row.stats["update_rate"] for row in rows])) < _LEAST_UPDATED
        ):
            self.abandoned.append(f"Particle Gibbs renews only {rate:.0%} of a path in a sweep.")
            return None
        with self._display.stage("Warming up particle Gibbs"):
            gibbs.advance(_GIBBS_WARM_UP if problem.space.size else _GIBBS_WARM_UP // 8, True)
        thin = 1
        while True:
            with self._display.stage("Sampling by particle Gibbs"):
                points, groups = gibbs.sample(count, thin)
            drawn = {name: own.values for name, own in groups["posterior"].data_vars.items()}
            found = convergence(problem.space.layout.unpack(points) | drawn)
            affordable_thinning = int(np.clip(most // particles, 1, _MOST_GIBBS_THINNING))
            if found.is_good or thin > 1 or count < 50 or affordable_thinning == 1:
                break
            thin = min(int(np.ceil(0.4 * found.draws / found.ess)) + 1, affordable_thinning)
        groups = groups if self._with_states else {"sample_stats": groups["sample_stats"]}
        with self._display.stage("Estimating the evidence"):
            findings = {} if self.abandoned else evidence_from_draws(self._rng, problem, points)
        reason = "Particle Gibbs with ancestor sampling serves any model that can be sampled."
        return Outcome(problem, gibbs.method, points, groups, ["ParticleGibbs"], reason, findings)


def _outcome(
    problem: Problem,
    method: Method,
    sampled: Sampled,
    groups: Groups,
    steps: list[str],
    reason: str,
    findings: dict[str, Any],
) -> Outcome:
    chains = sampled.chains
    groups = groups | ({"sample_stats": dataset(chains.stats, DRAWS[:2])} if chains.stats else {})
    steps = list(filter(None, steps))
    return Outcome(problem, method, chains.points, groups, steps, reason, findings, sampled.doubts)


def _typical(points: np.ndarray) -> np.ndarray:
    """The draw nearest to the middle, which itself may lie between modes."""
    flat = points.reshape(points.shape[0] * points.shape[1], -1)
    return flat[(np.abs(flat - np.median(flat, 0)) / (flat.std(0) + 1e-300)).sum(1).argmin()]


def _name(method: Method) -> str:
    return type(method).__name__


def _particles(method: Any) -> str:
    kind = "a Laplace-guided filter" if isinstance(method, LaplaceSmoother) else _name(method)
    return f"{kind} with {method.num_particles} particles"
