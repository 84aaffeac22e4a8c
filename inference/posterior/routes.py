"""The ways to a joint posterior, from the cheapest that is exact to the last that is left."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cardiozoo.inference.declaration.declaration import Layout, Reading
from cardiozoo.inference.errors import DeclarationError, InferenceError, UnsupportedModelError
from cardiozoo.inference.kalman.filter import KalmanFilter
from cardiozoo.inference.kalman.smoother import KalmanSmoother
from cardiozoo.inference.laplace.smoother import LaplaceSmoother
from cardiozoo.inference.parameters.marginal import Likelihood, best_likelihood
from cardiozoo.inference.parameters.paths import draw_paths
from cardiozoo.inference.particle.limits import FEWEST_REPEATED
from cardiozoo.inference.posterior.convergence import convergence
from cardiozoo.inference.posterior.correction import Correction
from cardiozoo.inference.posterior.evidence import as_evidence, evidence_from_draws
from cardiozoo.inference.posterior.gibbs_chains import Gibbs
from cardiozoo.inference.posterior.importance import MOST_PARAMETERS, refitted
from cardiozoo.inference.posterior.outcome import Outcome, Setting, name_of, typical, with_particles
from cardiozoo.inference.posterior.particles import (
    FIRST_COUNT,
    USABLE_NOISE,
    Filters,
    particle_filters,
)
from cardiozoo.inference.posterior.problem import Problem
from cardiozoo.inference.posterior.sampling import Sampled
from cardiozoo.inference.posterior.target import Target
from cardiozoo.inference.switching.smoother import SwitchingKalmanSmoother

_LARGEST_LAPLACE = 12  # states and noise terms; beyond it an extended filter is far cheaper
_MOST_FOR_GIBBS = 20  # parameters, where an approximation is the other choice
_LEAST_UPDATED = 0.25  # of a path, in a sweep of a particle Gibbs sampler that mixes
_GIBBS_WARM_UP, _MOST_GIBBS_THINNING = 400, 8


def best_route(setting: Setting, problem: Problem) -> Outcome:
    gaussian = _likelihood(problem, None)
    if gaussian and not gaussian.approximation:
        target = Target(problem.with_fold(gaussian.fold), gaussian.method)
        reason = f"{name_of(gaussian.method)} gives this model's likelihood exactly."
        return _as_it_is(setting, target, setting.sampler.smooth(target), reason)
    filters, guided, failure = _filters(problem), None, None
    for guide in _guides(problem, gaussian):
        own = problem.with_fold(guide.fold)
        try:
            tried = Correction(
                setting, Target(own, guide.method), filters if own is problem else _filters(own)
            )
            with setting.sampler.display.stage("Choosing the number of particles"):
                drawer = tried.choose_filter()
        except InferenceError as error:
            setting.abandoned.append(f"{name_of(guide.method)} failed. {(failure := error)}")
            continue
        if drawer and (found := tried.apply(drawer)):
            return found
        if drawer and 0 < own.space.size <= MOST_PARAMETERS:
            return _pseudo_marginal(
                setting, Target(own, drawer.method), tried.sampled.chains.points
            )
        guided = tried
        break
    if guided is None:
        if filters is None and failure:
            raise failure
        return _by_particles(setting, problem, filters or particle_filters(problem))
    if filters and problem.space.size <= _MOST_FOR_GIBBS:
        starts = guided.sampled.chains.points[:, -1] if guided.target.problem is problem else None
        gibbs, rate = _started_gibbs(setting, problem, filters, starts)
        if rate >= _LEAST_UPDATED:
            return _by_gibbs(setting, gibbs, filters)
        setting.abandoned.append(f"Particle Gibbs renews only {rate:.0%} of a path in a sweep.")
    return _as_it_is(setting, guided.target, guided.sampled, "No exact method is within reach.")


def _likelihood(problem: Problem, method: Any) -> Likelihood | None:
    try:
        return best_likelihood(problem.model, method, problem.fold, with_series=False)
    except UnsupportedModelError:
        return None


def _filters(problem: Problem) -> Filters | None:
    try:
        return particle_filters(problem)
    except DeclarationError:
        return None


def _guides(problem: Problem, gaussian: Likelihood | None) -> Iterator[Likelihood]:
    def size(reading: Reading) -> int:
        own = LaplaceSmoother(problem.model)._divide(reading, reading, False).unit.declaration
        return Layout.of(own.states).size + Layout.of_noise(own.noise_sites).size

    if not gaussian or problem.ask(size) <= _LARGEST_LAPLACE:
        yield from filter(None, [_likelihood(problem, LaplaceSmoother)])
    yield from filter(None, [gaussian])


def _as_it_is(setting: Setting, target: Target, sampled: Sampled, reason: str) -> Outcome:
    """With paths from the smoother that belongs to the target's likelihood."""
    problem, chains, (rng, shape, display) = target.problem, sampled.chains, setting.sampler
    smoothers = {KalmanFilter: KalmanSmoother, LaplaceSmoother: LaplaceSmoother}
    kind: Any = smoothers.get(type(target.method), SwitchingKalmanSmoother)  # type: ignore[call-overload]
    method, groups = kind(problem.model, num_draws=1), {}
    if setting.with_states:
        with display.stage(f"Drawing the states with {name_of(method)}"):
            parameters = problem.named(chains.points)
            groups = draw_paths(method, problem.fold, parameters, shape, rng, setting.with_noise)
    findings: dict[str, Any] = as_evidence(chains.weights) if chains.weights else {}
    if not target.size:
        findings["log_evidence"] = float(
            target.weigh(np.zeros((1, 0)), np.zeros(1, np.int64))[1][0]
        )
    if why := problem.ask(lambda r: method._approximation(method._job(r).prepared)):
        findings["approximation"] = why
    return Outcome.of(problem, method, sampled, groups, [name_of(method)], reason, findings)


def _by_particles(setting: Setting, problem: Problem, filters: Filters) -> Outcome:
    (rng, shape, display), starts = setting.sampler, None
    if 0 < problem.space.size <= MOST_PARAMETERS:
        count = min(2 * FIRST_COUNT, filters.most)
        points = setting.sampler.fit_proposal(filters.target(count))[0].draw(rng, 500 + shape[0])[
            None
        ]
        with display.stage("Choosing the number of particles"):
            target, variance = filters.tuned(rng, typical(points), 0.5, count)
        if variance <= USABLE_NOISE:
            return _pseudo_marginal(setting, target, points)
        setting.abandoned.append(
            f"A particle filter's log likelihood is too noisy, with an sd of {variance**0.5:.1f}."
        )
        starts = (points[0, : shape[0]] + typical(points)) / 2
    return _by_gibbs(setting, _started_gibbs(setting, problem, filters, starts)[0], filters)


def _pseudo_marginal(setting: Setting, target: Target, near: np.ndarray) -> Outcome:
    """Each path comes from the very run whose likelihood was picked, so it needs no weight."""
    problem, sampler, near = target.problem, setting.sampler, near.reshape(-1, target.size)
    start = refitted(sampler.rng, near, np.zeros(len(near)))
    sampled = sampler.by_importance(target, *sampler.fit_proposal(target, start))
    chains, method, groups = sampled.chains, target.method, {}
    if setting.with_states:
        drawer = setting.drawer(problem, method, target.hints)
        drawn = setting.weighted_paths(problem, drawer, chains.points, chains.seeds)[0]
        groups = setting.groups(problem, method, drawn)
    reason = f"The likelihood is estimated without bias by {with_particles(method)}."
    findings = as_evidence(chains.weights) if chains.weights else {}
    return Outcome.of(problem, method, sampled, groups, [name_of(method)], reason, findings)


def _started_gibbs(
    setting: Setting, problem: Problem, filters: Filters, starts: np.ndarray | None
) -> tuple[Gibbs, float]:
    """With the share of a path that a sweep renews."""
    rng, (chains, _), display = setting.sampler
    particles = int(np.clip(filters.most // 4, FEWEST_REPEATED, FIRST_COUNT))
    with display.stage("Trying particle Gibbs"):
        gibbs = Gibbs(rng, problem, particles, chains, starts)
        rows = [row for run in gibbs.advance(8, is_warming=True) for row in run[3:]]
    return gibbs, float(np.mean([row.stats["update_rate"] for row in rows]))


def _by_gibbs(setting: Setting, gibbs: Gibbs, filters: Filters) -> Outcome:
    problem, (rng, (_, count), display), thin = gibbs.problem, setting.sampler, 1
    with display.stage("Warming up particle Gibbs"):
        gibbs.advance(_GIBBS_WARM_UP if problem.space.size else _GIBBS_WARM_UP // 8, True)
    most = int(np.clip(filters.most // (2 * FIRST_COUNT), 1, _MOST_GIBBS_THINNING))
    while True:
        with display.stage("Sampling by particle Gibbs"):
            points, groups = gibbs.sample(count, thin)
        paths = {str(name): own.values for name, own in groups["posterior"].data_vars.items()}
        found = convergence(problem.space.layout.unpack(points) | paths)
        if found.is_good or thin > 1 or count < 50 or most == 1:
            break
        thin = min(int(np.ceil(0.2 * found.draws / found.ess)) + 1, most)
    groups = groups if setting.with_states else {"sample_stats": groups["sample_stats"]}
    with display.stage("Estimating the evidence"):
        findings = evidence_from_draws(rng, problem, points)
    reason = "Particle Gibbs with ancestor sampling serves any model that can be sampled."
    return Outcome(problem, gibbs.method, points, groups, ["ParticleGibbs"], reason, findings)
