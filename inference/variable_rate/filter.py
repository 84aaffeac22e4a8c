"""`VariableRateParticleFilter`."""

from typing import Any, Literal

import jax
import numpy as np
from jax import Array
from numpy.lib.stride_tricks import sliding_window_view

from cardiozoo.inference.declaration.declaration import Declaration, Reading
from cardiozoo.inference.declaration.reader import Model
from cardiozoo.inference.draws import check_draws, draw_groups
from cardiozoo.inference.loop import CHUNK, run_forward
from cardiozoo.inference.method import Filter, start_kernel
from cardiozoo.inference.particle.split import Split, linearized_reports, obstacle_to_sampling
from cardiozoo.inference.particle.summary import by_chain
from cardiozoo.inference.result import Groups, require_finite
from cardiozoo.inference.variable_rate.ancestry import trace
from cardiozoo.inference.variable_rate.plan import changepoint_sites, make_plan
from cardiozoo.inference.variable_rate.sampler import BlockKernel, PlainKernel, Record
from cardiozoo.inference.variable_rate.summary import summary_dataset


class VariableRateParticleFilter(Filter):
    """Changepoints in continuous time, with a Kalman filter per particle for the linear states.

    Without `lag` it is the plain filter, and gives `filtered`. With it, each round draws the next
    `lag` steps and keeps the first `block` (half by default), and gives `smoothed`. There,
    `proposal="guided"` looks for changepoints in the window, and `"prior"` draws them blindly.
    """

    def __init__(
        self,
        model: Model,
        *,
        num_particles: int = 200,
        lag: int = 0,
        block: int | None = None,
        proposal: Literal["guided", "prior"] = "guided",
        num_draws: int = 0,
        num_chains: int = 1,
        labelled: bool = False,
    ) -> None:
        super().__init__(model, labelled)
        check_draws(num_draws, num_chains)
        lag = lag or 0
        block = max(lag // 2, 1) if block is None else block
        if any(value != int(value) for value in (num_particles, lag, block)):
            raise ValueError(
                "num_particles, lag and block are whole numbers; the last two, of steps."
            )
        if num_particles < 2:
            raise ValueError(f"Need at least 2 particles, not {num_particles}.")
        if lag < 0 or not 1 <= block <= max(lag, 1):
            raise ValueError(f"Need lag >= 0 and 1 <= block <= lag, not {lag} and {block}.")
        if proposal not in ("guided", "prior"):
            raise ValueError(f"proposal is 'guided' or 'prior', not {proposal!r}.")
        self.num_particles, self.lag, self.block = int(num_particles), int(lag), int(block)
        self.proposal, self.num_draws, self.num_chains = proposal, num_draws, num_chains

    @classmethod
    def _obstacle(cls, declaration: Declaration) -> str | None:
        sites = changepoint_sites(declaration)
        if not sites:
            return "no site of the step is a Changepoint"
        if len(sites) > 1:
            return f"'{sites[0].name}' and '{sites[1].name}' are both changepoint sites"
        if sites[0].observed or sites[0].shape:
            return f"the changepoint site '{sites[0].name}' is not one unobserved number"
        return obstacle_to_sampling(declaration)

    def _linearized(self, declaration: Declaration) -> frozenset[str]:
        return linearized_reports(declaration, Split.marginalizing(declaration, None))

    def _rounds(self, declaration: Declaration) -> BlockKernel:
        guided = self.lag > 0 and self.proposal == "guided"
        plan = make_plan(declaration)
        return BlockKernel(plan, self.num_particles, self.block, guided, self.num_draws > 0)

    def _kernel(self, declaration: Declaration) -> PlainKernel:
        if self.lag:
            raise ValueError("The block sampler needs data ahead. To go step by step, use lag=0.")
        return PlainKernel(self._rounds(declaration))

    def _infer(self, key: Array, reading: Reading) -> Groups:
        declaration, kernel = reading.declaration, self._rounds(reading.declaration)
        windows = _windows(reading, max(self.lag, 1), self.block)
        rounds, chunk = len(windows[1]), max(CHUNK // self.block, 1)
        runs, paths = [], []
        for chain in range(self.num_chains):
            chain_key = jax.random.fold_in(key, chain) if chain else key
            cloud = start_kernel(kernel, declaration, chain_key)
            _, records = run_forward(kernel, declaration, cloud, windows, rounds, chunk)
            runs.append(self._by_step(records, reading.length))
            if self.num_draws:
                path_key = jax.random.fold_in(chain_key, 2**31)
                paths.append(trace(path_key, reading, cloud.first, records.lineage, self.num_draws))
        groups = self._pool(declaration, runs)
        if not paths:
            return groups
        joined = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *paths)
        replica_key = jax.random.fold_in(key, 2**31 + 1)
        return groups | draw_groups(replica_key, reading, joined, self.num_chains)

    def _groups(self, declaration: Declaration, records: Record) -> Groups:
        return self._pool(declaration, [self._by_step(records, len(records.ess))])

    def _by_step(self, records: Record, length: int) -> tuple[np.ndarray, dict[str, Any]]:
        """A round's evidence goes to the newest step that it saw."""
        summary = np.reshape(records.summary, (-1, *records.summary.shape[2:]))[:length]
        newest = np.arange(len(records.ess)) * self.block + max(self.lag, 1) - 1
        evidence = np.bincount(np.minimum(newest, length - 1), records.log_evidence, length)
        ess = np.repeat(records.ess, self.block)[:length]
        require_finite((summary, evidence, ess))
        return summary, {"log_evidence_increment": evidence, "ess": ess}

    def _pool(self, declaration: Declaration, runs: list[Any]) -> Groups:
        estimates = summary_dataset(declaration, np.stack([summary for summary, _ in runs]))
        return {
            "smoothed" if self.lag else "filtered": estimates,
            "sample_stats": by_chain([stats for _, stats in runs], ("time",)),
        }


def _windows(reading: Reading, lag: int, block: int) -> tuple[Any, np.ndarray]:
    """Overlapping views of the series, whose last step repeats, and which steps are real."""

    def cut(series: Any, mode: Any = "edge") -> np.ndarray:
        padded = np.pad(series, [(0, lag - 1)] + [(0, 0)] * (np.ndim(series) - 1), mode)
        return np.moveaxis(sliding_window_view(padded, lag, 0)[::block], -1, 1)

    return jax.tree.map(cut, reading.xs), cut(np.ones(reading.length, bool), "constant")
