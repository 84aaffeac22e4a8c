"""What the particle methods share: options, independent chains, and posterior paths."""

from abc import abstractmethod
from numbers import Integral
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from cardiozoo.inference.declaration.declaration import Declaration, Reading
from cardiozoo.inference.declaration.influence import feeding_back
from cardiozoo.inference.declaration.reader import Model
from cardiozoo.inference.draws import Replicated, check_draws, draw_groups
from cardiozoo.inference.job import Job
from cardiozoo.inference.loop import CHUNK, run_forward
from cardiozoo.inference.method import Filter
from cardiozoo.inference.particle.backward import (
    Trace,
    Walk,
    chunk_for,
    distinct,
    first_cloud,
    has_density,
    trace,
)
from cardiozoo.inference.particle.limits import MOST_PARTICLES, check_kept
from cardiozoo.inference.particle.loop import ParticleKernel
from cardiozoo.inference.particle.paths import complete, expect_paths
from cardiozoo.inference.particle.split import linearized_reports, obstacle_to_sampling
from cardiozoo.inference.particle.summary import by_chain, filter_groups, require_survivors
from cardiozoo.inference.particle.sweep import completed, sweep
from cardiozoo.inference.result import DRAW_GROUPS, Groups


class ParticleMethod(Filter, offered=False):
    _most_particles: ClassVar[int] = MOST_PARTICLES

    def __init__(
        self,
        model: Model,
        num_particles: int,
        num_draws: int,
        num_chains: int,
        keep: bool,
        labelled: bool,
    ) -> None:
        super().__init__(model, labelled)
        check_draws(num_draws, num_chains)
        self.num_particles: int = check_count(num_particles, self._most_particles)
        self.num_draws: int = num_draws
        self.num_chains: int = num_chains
        self.keep_particles: bool = keep

    def _job(self, reading: Reading, keeps_states: bool = False) -> Job:
        declaration, length = reading.declaration, reading.length
        job = super()._job(reading, keeps_states)
        check_kept(declaration, self.num_chains * self.num_draws, length, "num_draws")
        if self.keep_particles:
            check_kept(declaration, self.num_chains * self.num_particles, length, "keep_particles")
        return job

    def _splits(self, declaration: Declaration) -> bool:
        return not self.keep_particles  # each member would have weights of its own

    def _linearized(self, declaration: Declaration) -> frozenset[str]:
        return linearized_reports(declaration, self._exact_kernel(declaration).split)

    @classmethod
    def _obstacle(cls, declaration: Declaration) -> str | None:
        return obstacle_to_sampling(declaration)

    @classmethod
    def _data_obstacle(cls, reading: Reading, method: Any = None) -> str | None:
        for site in feeding_back(reading):
            if not site.can_sample:
                return f"site '{site.name}' has gaps, is used later, and has no sampler"
        return None

    @abstractmethod
    def _kernel(self, declaration: Declaration) -> ParticleKernel: ...

    def _groups(self, declaration: Declaration, records: Any) -> Groups:
        return self._pooled(declaration, [records])

    def _infer(self, key: Array, reading: Reading) -> Groups:
        """The method's own weights are not a posterior, so paths come from `_exact_kernel`."""
        groups = self._estimate(key, reading)
        if self.num_draws:
            exact = self._with_paths(self._exact_kernel(reading.declaration), key, reading)
            groups |= {name: exact[name] for name in DRAW_GROUPS}
            if "distinct_ancestors" in (stats := exact["sample_stats"]):
                groups["sample_stats"]["distinct_ancestors"] = stats["distinct_ancestors"]
        return groups

    @abstractmethod
    def _exact_kernel(self, declaration: Declaration) -> ParticleKernel:
        """A consistent filter for the same model."""

    def _estimate(self, key: Array, reading: Reading) -> Groups:
        return self._run(self._kernel(reading.declaration), key, reading, with_paths=False)

    def _run(
        self, kernel: ParticleKernel, key: Array, reading: Reading, with_paths: bool = True
    ) -> Groups:
        if with_paths and self.num_draws:
            return self._with_paths(kernel, key, reading)
        runs = [self._filter(kernel, own, reading) for own in self._chain_keys(key)]
        return self._pooled(reading.declaration, runs)

    def _filter(self, kernel: ParticleKernel, key: Array, reading: Reading) -> Any:
        declaration = reading.declaration
        chunk = chunk_for(declaration, kernel.count) if self.keep_particles else CHUNK
        cloud = first_cloud(kernel, declaration, key)[0]
        return run_forward(kernel, declaration, cloud, *reading[1:3], chunk)[1]

    def _trace(self, kernel: ParticleKernel, key: Array, reading: Reading) -> tuple[Any, Trace]:
        walk: Walk = "density" if has_density(reading.declaration, kernel.split) else "ancestry"
        return trace(kernel, key, reading, walk, self.num_draws)

    def _pooled(self, declaration: Declaration, runs: list[Any]) -> Groups:
        return filter_groups(declaration, runs)

    def _with_paths(self, kernel: ParticleKernel, key: Array, reading: Reading) -> Groups:
        split, declaration = kernel.split, reading.declaration
        runs, paths, counts = [], [], []
        expect_paths(key, reading, split, self.num_draws, is_random=True)
        for chain_key in self._chain_keys(key):
            records, traced = self._trace(kernel, chain_key, reading)
            require_survivors(records)
            runs.append(records)
            counts.append({"distinct_ancestors": distinct(traced.indices)})
            noise_key = jax.random.fold_in(chain_key, 2**31)
            paths.append(complete(noise_key, reading, split, traced, is_random=True))
        groups = self._pooled(declaration, runs)
        if not has_density(declaration, split) and (split.traced or split.first_sampled):
            groups["sample_stats"].update(by_chain(counts, ("time",)))
        joined = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *paths)
        replica_key = jax.random.fold_in(key, 2**31 + 1)
        return groups | draw_groups(replica_key, reading, joined, self.num_chains)

    def _draw_one(self, key: Array, reading: Reading) -> tuple[Replicated, Array]:
        kernel = self._kernel(reading.declaration)
        swept = sweep(kernel, key, reading)
        return completed(key, reading, kernel.split, swept.path), swept.log_evidence

    def _chain_keys(self, key: Array) -> list[Array]:
        return [key, *(jax.random.fold_in(key, chain) for chain in range(1, self.num_chains))]


def check_count(value: Any, most: int) -> int:
    if not isinstance(value, Integral) or not 1 <= int(value) <= most:
        raise ValueError(f"num_particles is a whole number from 1 to {most:,}, not {value!r}.")
    return int(value)


def check_share(name: str, value: float, with_zero: bool = True) -> float:
    if not (0 <= value <= 1 and (with_zero or value)):
        raise ValueError(f"{name} lies in {'[' if with_zero else '('}0, 1], not at {value!r}.")
    return float(value)
