"""The chains of a particle Gibbs sampler: a new path, then moves of the parameters."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from cardiozoo.inference.declaration.declaration import Declaration, Reading
from cardiozoo.inference.errors import InferenceError
from cardiozoo.inference.job import over_members
from cardiozoo.inference.loop import report_progress, scan
from cardiozoo.inference.many import Compiled, each, gathered, seeds
from cardiozoo.inference.parameters.paths import by_member, path_groups
from cardiozoo.inference.particle.centring import centred
from cardiozoo.inference.particle.conditional import Conditioning, conditional_sweep
from cardiozoo.inference.particle.filters import ParticleFilter
from cardiozoo.inference.particle.interweaving import Woven, is_woven
from cardiozoo.inference.particle.motion import begin, updated_move
from cardiozoo.inference.particle.randomness import cheap_key
from cardiozoo.inference.particle.split import Split
from cardiozoo.inference.particle.sweep import Path, completed
from cardiozoo.inference.posterior.problem import Problem
from cardiozoo.inference.result import DRAWS, Groups, dataset

_REPLAYS_A_STEP = 4  # what ancestor sampling may cost, beside the sweep itself
_ACCEPTANCE, _MOST_MOVES = 0.3, 40
_SLICE = 50  # sweeps between reports of progress


class _Sweeping(ParticleFilter, offered=False):
    """The form in which the sweeps take a model."""

    @classmethod
    def _prepare(cls, reading: Reading, keeps_states: bool = False) -> Reading:
        return centred(reading)


class _Row(NamedTuple):
    point: np.ndarray
    path: Path
    stats: dict[str, float]


class Gibbs:
    """Chains that can be continued."""

    def __init__(
        self,
        rng: np.random.Generator,
        problem: Problem,
        particles: int,
        chains: int,
        starts: np.ndarray | None = None,
    ) -> None:
        self._rng, self.problem, self.method = rng, problem, _Sweeping(problem.model)
        point, seed, no = np.zeros(problem.space.size), np.int64(0), np.False_
        self._particles, (centre, spread) = particles, problem.outline
        self.blank, length = problem.ask(self._blank)
        self.sweep = Compiled(self._sweep, point, seed, self.blank, no, seed, seed)
        self.rescore = Compiled(self._rescore, point, self.blank, self._noise_of(self.blank), no)
        self._complete = Compiled(self._completed, point, seed, self.blank)
        if starts is None:
            starts = centre + 0.3 * spread * rng.normal(size=(chains, len(point)))
        pairs = zip(rng.spawn(chains), starts, strict=True)
        self._chains = [_Chain(self, own, start, spread, length) for own, start in pairs]

    def advance(self, count: int, is_warming: bool = False, thin: int = 1) -> list[list[_Row]]:
        runs: list[list[_Row]] = [[] for _ in self._chains]
        for done in range(0, count, _SLICE):
            size = min(_SLICE, count - done)
            parts = each(lambda own: own.run(size, thin, is_warming), self._chains)  # noqa: B023
            runs = [(run * (not is_warming)) + part for run, part in zip(runs, parts, strict=True)]
            report_progress((done + size) / count)
        return runs

    def sample(self, count: int, thin: int = 1) -> tuple[np.ndarray, Groups]:
        runs = self.advance(count, thin=thin)
        rows = [row for run in runs for row in run]

        def complete(row: _Row, seed: Any) -> Any:
            return by_member(self._complete(row.point, seed, row.path)), 0.0

        drawn, _ = gathered(each(complete, rows, seeds(self._rng, len(rows))), len(rows))
        stats = {name: [[row.stats[name] for row in run] for run in runs] for name in rows[0].stats}
        groups = path_groups(self.method, self.problem.fold, drawn, len(runs))
        points = np.array([[row.point for row in run] for run in runs])
        return points, groups | {"sample_stats": dataset(stats, DRAWS[:2])}

    def _blank(self, reading: Reading) -> tuple[Path, int]:
        job = self.method._job(reading)
        self._split = split = Split.where_it_pays(job.unit.declaration)
        traced = [site for site in split.sampled if site.name in split.traced]
        self._shapes = {site.name: site for site in (*split.first_sampled, *traced)}
        first, sites = (
            {site.name: np.zeros((job.size, *steps, *site.shape), site.dtype) for site in own}
            for own, steps in ((split.first_sampled, ()), (traced, (reading.length,)))
        )
        return Path(first, sites), reading.length

    def _noise_of(self, path: Path) -> Path:
        def noise(name: str, values: np.ndarray) -> np.ndarray:
            site = self._shapes[name]
            return np.zeros(values.shape[: values.ndim - len(site.shape)] + site.noise_shape)

        return Path(
            *({n: noise(n, v) for n, v in own.items() if is_woven(self._shapes[n])} for own in path)
        )

    def _sweep(self, point: Array, seed: Array, reference: Path, *options: Array) -> Any:
        def one(reading: Reading, key: Array, reference: Path) -> Any:
            given = Conditioning(reference, *options)
            return conditional_sweep(key, reading, self._split, self._particles, given)

        job = self.method._job(self.problem.reading_at(point)[0])
        return over_members(job, one, cheap_key(seed), True, reference)

    def _rescore(self, point: Array, path: Path, noise: Path, by_noise: Array) -> Any:
        """The log density with the path, or `by_noise` with its noise; and then both."""

        def advance(declaration: Declaration, carry: Any, inputs: Any) -> tuple[Any, Any]:
            (particle, total), (x, sites, own) = carry, inputs
            rule = Woven(sites, own, by_noise)
            moved, notes, _ = updated_move(self._split, declaration, particle, x, rule)
            total += moved.log_prior + moved.log_likelihood
            return (moved.particle, total), (moved.sites, notes.reports)

        def one(reading: Reading, _: Array, path: Path, noise: Path) -> Any:
            rule, declaration = Woven(path.first, noise.first, by_noise), reading.declaration
            particle, _, notes = begin(self._split, declaration, rule)
            inputs, carry = (reading.xs, path.sites, noise.sites), (particle, notes.log_prior)
            (_, total), (sites, own) = scan(advance, declaration, carry, inputs, reading.length)
            return total, Path(notes.values, sites), Path(notes.reports, own)

        reading, log_prior = self.problem.reading_at(point)
        job = self.method._job(reading)
        totals, *both = over_members(job, one, cheap_key(0), True, path, noise)
        return log_prior + reading.outline.log_density + totals.sum(), *both

    def _completed(self, point: Array, seed: Array, path: Path) -> Any:
        def one(reading: Reading, key: Array, path: Path) -> Any:
            return completed(key, reading, self._split, path)

        job = self.method._job(self.problem.reading_at(point)[0])
        return over_members(job, one, cheap_key(seed), True, path)


class _Chain:
    def __init__(
        self, gibbs: Gibbs, rng: np.random.Generator, point: np.ndarray, spread: Any, length: int
    ) -> None:
        self._gibbs, self._rng, self._point = gibbs, rng, point
        self._path, self._is_held, self._stride = gibbs.blank, False, max(length // 8, 1)
        self._noise = gibbs._noise_of(gibbs.blank)
        ways = (np.False_, np.True_)[: 1 + bool(jax.tree.leaves(self._noise))]
        self._factors = {way: np.diag(spread / np.sqrt(length)) for way in ways if len(point)}
        self._adapted = 0

    def run(self, count: int, thin: int, is_warming: bool) -> list[_Row]:
        return [[self._step(is_warming) for _ in range(thin)][-1] for _ in range(count)]

    def _step(self, is_warming: bool) -> _Row:
        stats, self._adapted = {"update_rate": self._renew_path(is_warming)}, self._adapted + 1
        rates = [self._move(by_noise, is_warming) for by_noise in self._factors]
        stats |= {"acceptance_rate": float(np.mean(rates))} if rates else {}
        return _Row(self._point, self._path, stats)

    def _renew_path(self, is_warming: bool) -> float:
        """The share of the steps at which the path changed."""
        for _ in range(20):
            options = (
                np.bool_(self._is_held),
                np.int64(self._stride),
                self._rng.integers(self._stride),
            )
            path, log_evidence, tally = self._gibbs.sweep(
                self._point, seeds(self._rng, 1)[0], self._path, *options
            )
            if np.isfinite(log_evidence).all():
                break
            if not self._is_held:  # perhaps the start was unlucky
                self._point = (self._point + self._gibbs.problem.outline[0]) / 2
        else:
            raise InferenceError(
                "Every particle has weight zero near the prior's centre. Look for an observation "
                "that the model rules out or a NaN among the inputs, or use more particles."
            )
        replayed, drawn = tally.sum(0)
        if drawn and (is_warming or self._adapted < 3):
            self._stride = int(np.ceil(replayed / drawn / _REPLAYS_A_STEP))
        changes = [
            (new != self._path.sites[name]).reshape(*new.shape[:2], -1).any(2)
            for name, new in path.sites.items()
        ]
        self._path, self._is_held = path, True
        return float(np.any(changes, axis=0).mean()) if changes else 1.0

    def _move(self, by_noise: Any, is_warming: bool) -> float:
        """A random walk, whose shape adapts as by Vihola (2012). Returns its acceptance rate."""
        size, rates = len(self._point), []
        density, *held = self._gibbs.rescore(self._point, self._path, self._noise, by_noise)
        if not np.isfinite(density):
            raise InferenceError(
                "A path has no density, so the parameters cannot move given it. Look for a site "
                "with a scale of zero, or a Delta; declare it as numpyro.deterministic instead."
            )
        for _ in range(min(2 + 2 * size, _MOST_MOVES)):
            step = self._factors[by_noise] @ (noise := self._rng.normal(size=size))
            offered, *both = self._gibbs.rescore(self._point + step, *held, by_noise)
            rates.append(np.exp(min(offered - density, 0.0)) if np.isfinite(offered) else 0.0)
            if self._rng.random() < rates[-1]:
                self._point, density, held = self._point + step, offered, both
            if is_warming:
                change = min(0.9, 4 * self._adapted**-0.6) * (rates[-1] - _ACCEPTANCE)
                stretch = (np.sqrt(1 + change) - 1) / (noise @ noise)
                self._factors[by_noise] += stretch * np.outer(step, noise)
        self._path, self._noise = held
        return float(np.mean(rates))
