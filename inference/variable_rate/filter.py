"""`VariableRateParticleFilter`."""

from typing import Any, Literal

import jax
import numpy as np
import xarray as xr
from jax import Array
from numpy.lib.stride_tricks import sliding_window_view

from cardiozoo.inference.declaration.declaration import Declaration, Reading
from cardiozoo.inference.declaration.reader import Model
from cardiozoo.inference.linalg import NEGLIGIBLE
from cardiozoo.inference.loop import CHUNK, run_forward
from cardiozoo.inference.particle.backward import Trace, first_cloud, trace
from cardiozoo.inference.particle.base import ParticleMethod
from cardiozoo.inference.particle.loop import ParticleKernel
from cardiozoo.inference.particle.split import Split, obstacle_to_sampling
from cardiozoo.inference.particle.summary import Weighed
from cardiozoo.inference.result import Groups, dataset, moments
from cardiozoo.inference.variable_rate.marks import find_mark
from cardiozoo.inference.variable_rate.sampler import Blocks, Changepoints
from cardiozoo.inference.variable_rate.start import tried_start
from cardiozoo.inference.variable_rate.timing import (
    CHANGED,
    FRACTION,
    MARK,
    changepoint_sites,
)


class VariableRateParticleFilter(ParticleMethod):
    """Changepoints in continuous time, with a Kalman filter per particle for the linear states.

    Args:
        lag: Zero is the plain filter, and gives `filtered`. Otherwise each round draws so many
            steps, and the result has `smoothed`.
        block: How many of those it keeps; half by default.
        proposal: With a lag, "guided" looks for changepoints in the window, and "prior" draws them
            blindly.
        moves: Resamples each round, and then takes so many Metropolis steps over the window.
        model, num_particles, num_draws, num_chains, labelled: See `cardiozoo.inference`.

    Example:
        >>> method = ci.VariableRateParticleFilter(cm.piecewise_level, lag=10)
        >>> chances = method.run(0, np.repeat([-1.0, 1.5], 20))["smoothed"]["changepoint_prob"]
        >>> assert chances[20] > 0.9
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
        moves: int = 0,
    ) -> None:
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
        if moves != int(moves) or moves < 0 or (moves and not lag):
            raise ValueError(f"moves is a whole number from 0, and needs a lag; it is {moves}.")
        super().__init__(model, int(num_particles), num_draws, num_chains, False, labelled)
        self.lag, self.block, self.proposal = int(lag), int(block), proposal
        self.moves = int(moves)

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

    def _exact_kernel(self, declaration: Declaration) -> ParticleKernel:
        split, scheme = Split.updating_least(declaration), Changepoints("systematic", 0.5)
        if self.lag:
            guided = self.proposal == "guided"
            mark = find_mark(split, declaration) if guided else None
            scheme = Blocks("systematic", 0.5, self.block, guided, mark, self.moves)
        return ParticleKernel(split, scheme, self.num_particles)

    def _kernel(self, declaration: Declaration) -> ParticleKernel:
        if self.lag:
            raise ValueError("The block sampler needs data ahead. To go step by step, use lag=0.")
        return self._exact_kernel(declaration)

    def _infer(self, key: Array, reading: Reading) -> Groups:
        return self._run(self._exact_kernel(reading.declaration), key, reading)

    def _draws_one(self, declaration: Declaration) -> bool:
        return not self.lag

    def _filter(self, kernel: ParticleKernel, key: Array, reading: Reading) -> Any:
        if not self.lag:
            return super()._filter(kernel, key, reading)
        rounds, chunk = self._rounds(reading), max(CHUNK // self.block, 1)
        cloud = self._start(kernel, key, rounds, chunk)[0]
        records = run_forward(kernel, rounds.declaration, cloud, *rounds[1:3], chunk)[1]
        return self._by_step(records, reading.length)

    def _start(self, kernel: ParticleKernel, key: Array, rounds: Reading, chunk: int) -> Any:
        if self.proposal == "prior":
            return first_cloud(kernel, rounds.declaration, key)
        return tried_start(kernel, key, rounds, chunk)

    def _trace(self, kernel: ParticleKernel, key: Array, reading: Reading) -> tuple[Any, Trace]:
        if not self.lag:
            return super()._trace(kernel, key, reading)
        rounds = self._rounds(reading)
        start = self._start(kernel, key, rounds, max(CHUNK // self.block, 1))
        records, found = trace(kernel, key, rounds, "ancestry", self.num_draws, self.block, start)
        indices = np.repeat(found.indices, self.block, 0)[: reading.length]
        found = Trace(found.first, _in_sequence(found.sites, reading.length), indices)
        return self._by_step(records, reading.length), found

    def _rounds(self, reading: Reading) -> Reading:
        """Overlapping views of the series, whose last step repeats, and which steps are real."""

        def cut(series: Any, mode: Any = "edge") -> np.ndarray:
            padded = np.pad(series, [(0, self.lag - 1)] + [(0, 0)] * (np.ndim(series) - 1), mode)
            return np.moveaxis(sliding_window_view(padded, self.lag, 0)[:: self.block], -1, 1)

        is_real = cut(np.ones(reading.length, bool), "constant")
        return reading._replace(xs=[jax.tree.map(cut, reading.xs), is_real], length=len(is_real))

    def _by_step(self, rounds: Weighed, length: int) -> Weighed:
        """A round's evidence goes to the newest step that it saw."""
        newest = np.minimum(np.arange(0, length, self.block) + self.lag - 1, length - 1)
        evidence: Any = np.bincount(newest, rounds.log_evidence, length)
        stats: Any = {
            name: np.repeat(own, self.block)[:length] for name, own in rounds.stats.items()
        }
        return Weighed(_in_sequence(rounds.estimates, length), stats, {}, evidence)

    def _pooled(self, declaration: Declaration, runs: list[Any]) -> Groups:
        groups = super()._pooled(declaration, runs)
        estimates = _with_timing(groups.pop("filtered"))
        return {"smoothed" if self.lag else "filtered": estimates} | groups


def _in_sequence(blocks: Any, length: int) -> Any:
    return jax.tree.map(lambda a: a.reshape(len(a) * a.shape[1], *a.shape[2:])[:length], blocks)


def _with_timing(data: xr.Dataset) -> xr.Dataset:
    """The chance of a changepoint in each step, and the moments of its place if there is one."""
    chance, first, sd = (data[name].values for name in (CHANGED, FRACTION, f"{FRACTION}_sd"))
    given, name = np.where(chance > 0, chance, np.nan), "changepoint_fraction"
    variance = (sd**2 + first**2) / given - (first / given) ** 2
    arrays = moments({name: first / given}, {name: np.where(variance < NEGLIGIBLE, 0, variance)})
    data = data.drop_vars([own + end for own in (CHANGED, FRACTION, MARK) for end in ("", "_sd")])
    return data.assign(dataset(arrays | {"changepoint_prob": np.minimum(chance, 1.0)}))
