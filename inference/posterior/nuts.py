"""The No-U-Turn sampler (Hoffman & Gelman 2014), for a likelihood that dwarfs Python's own cost.

NumPyro's would compile the filter into its loop several times, and learn its metric from draws
alone. This one calls one compiled gradient, begins with the curvature at the mode, and refines that
from draws and gradients together, so tens of parameters need a few hundred warm-up steps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cardiozoo.inference.errors import InferenceError
from cardiozoo.inference.loop import report_progress
from cardiozoo.inference.many import each
from cardiozoo.inference.posterior.climbing import peaks_for
from cardiozoo.inference.posterior.importance import Chains
from cardiozoo.inference.posterior.target import Target

_DEEPEST, _DIVERGENT = 8, 1000.0
_WINDOWS, _FEWEST_WINDOWS = (12, 20, 30, 50), 2  # of the warm-up; each renews the metric
_LAST_WINDOW = 16  # it keeps the metric
_ROUND_STEPS = 12  # leapfrog steps to a U-turn, up to which the metric has made the posterior round
_SLICE = 25  # draws between reports of progress


class _State(NamedTuple):
    point: np.ndarray
    density: float
    slope: np.ndarray
    log_likelihood: float
    momentum: Any = None  # in the metric's own coordinates

    @property
    def energy(self) -> float:
        return 0.5 * self.momentum @ self.momentum - self.density


class _Tree(NamedTuple):
    near: _State
    far: _State
    drawn: _State
    log_weight: float
    momentum: np.ndarray  # summed
    is_over: bool


class _Chain:
    def __init__(
        self, rng: np.random.Generator, at: Callable[..., _State], start: _State, factor: np.ndarray
    ) -> None:
        self._rng, self._at, self.state = rng, at, start
        self.factor, self.step = factor, len(start.point) ** -0.25
        self._errors, self._energy = list[float](), 0.0  # of the trajectory under way

    def run(
        self, count: int, acceptance: float | None, is_round: bool = False
    ) -> list[tuple[_State, dict[str, Any]]]:
        """With a target `acceptance`, the step adapts, and ends at its late average."""
        rows, steps = [], []
        for done in range(count):
            rows.append(self._short_flight() if is_round else self._transition())
            if acceptance:
                self.step *= np.exp(
                    2 * (rows[-1][1]["acceptance_rate"] - acceptance) / np.sqrt(done + 2)
                )
                steps.append(np.log(self.step))
        self.step = float(np.exp(np.mean(steps[count // 3 :]))) if steps else self.step
        return rows

    def _transition(self) -> tuple[_State, dict[str, Any]]:
        """Multinomial, and biased towards the newer half (Betancourt 2017, appendix A)."""
        start = self.state._replace(momentum=self._rng.normal(size=len(self.state.point)))
        self._errors, self._energy = [], start.energy
        tree = _Tree(start, start, start, 0.0, start.momentum, False)
        sign = 1
        for depth in range(_DEEPEST):
            if self._rng.random() < 0.5:
                tree, sign = tree._replace(near=tree.far, far=tree.near), -sign
            if (tree := self._join(tree, self._grow(tree.far, sign, depth), True)).is_over:
                break
        return self._move_to(tree.drawn)

    def _short_flight(self) -> tuple[_State, dict[str, Any]]:
        """Plain HMC. On a round posterior it forgets its start in about half a U-turn."""
        start = end = self.state._replace(momentum=self._rng.normal(size=len(self.state.point)))
        self._errors, self._energy = [], start.energy
        for _ in range(int(np.ceil(self._rng.uniform(1.3, 2.5) / self.step))):
            if (tree := self._grow(end, 1, 0)).is_over:
                break
            end = tree.far
        return self._move_to(
            end if np.log(self._rng.random()) < -self._errors[-1] and not tree.is_over else start
        )

    def _move_to(self, state: _State) -> tuple[_State, dict[str, Any]]:
        self.state, errors = state, np.array(self._errors)
        return self.state, {
            "lp": self.state.density,
            "energy": self.state.energy,
            "acceptance_rate": np.exp(-np.maximum(errors, 0)).mean(),
            "diverging": errors.max() > _DIVERGENT,
            "n_steps": len(errors),
            "step_size": self.step,
        }

    def _grow(self, end: _State, sign: int, depth: int) -> _Tree:
        if depth:
            first = self._grow(end, sign, depth - 1)
            if first.is_over:
                return first
            return self._join(first, self._grow(first.far, sign, depth - 1), False)
        half = end.momentum + sign * self.step / 2 * (end.slope @ self.factor)
        new = self._at(end.point + sign * self.step * (self.factor @ half))
        new = new._replace(momentum=half + sign * self.step / 2 * (new.slope @ self.factor))
        self._errors.append(error := new.energy - self._energy)
        return _Tree(new, new, new, -error, new.momentum, error > _DIVERGENT)

    def _join(self, old: _Tree, new: _Tree, is_biased: bool) -> _Tree:
        if new.is_over:
            return old._replace(is_over=True)
        total = np.logaddexp(old.log_weight, new.log_weight)
        odds = new.log_weight - (old.log_weight if is_biased else total)
        spans = [
            (old.near, new.far, old.momentum + new.momentum),
            (old.near, new.near, old.momentum + new.near.momentum),
            (old.far, new.far, old.far.momentum + new.momentum),
        ]
        has_turned = any(min(a.momentum @ own, b.momentum @ own) <= 0 for a, b, own in spans)
        drawn = new.drawn if np.log(self._rng.random()) < odds else old.drawn
        return _Tree(old.near, new.far, drawn, total, spans[0][2], has_turned)


class Nuts:
    def __init__(self, rng: np.random.Generator, target: Target, num_chains: int) -> None:
        self._gradient = target.gradient
        centre, spread = target.problem.outline
        starts = [self._some_start(rng, centre, spread) for _ in range(num_chains)]
        peaks = peaks_for(lambda point: self._at(point)[1:3], [s.point for s in starts], spread)
        target.settle(peaks[0].point if peaks else starts[0].point)
        self._chains, self.is_round = list[_Chain](), False
        for chain, (own, start) in enumerate(zip(rng.spawn(num_chains), starts, strict=True)):
            factor = peaks[chain].factor if peaks else np.diag(0.1 * spread)
            start = self._some_start(rng, peaks[chain].point, factor) if peaks else start
            self._chains.append(_Chain(own, self._at, start, factor))

    def warm_up(self, acceptance: float, stretch: int) -> None:
        """Unless it is stretched, it ends early on a posterior that has become round."""
        for done, count in enumerate(_WINDOWS, 1):
            runs = self._run(stretch * count, acceptance)
            factor = _renewed(self._chains[0].factor, [[row[0] for row in run] for run in runs])
            for chain in self._chains:
                chain.factor = factor
            report_progress(done / (len(_WINDOWS) + 1))
            if stretch == 1 and done >= _FEWEST_WINDOWS and _is_round(runs):
                break
        self.is_round = _is_round(self._run(stretch * _LAST_WINDOW, acceptance)) and stretch == 1
        step = float(np.median([chain.step for chain in self._chains]))
        for chain in self._chains:
            chain.step = min(chain.step, step)

    def sample(self, count: int) -> Chains:
        runs: list[list[Any]] = [[] for _ in self._chains]
        while (left := count - len(runs[0])) > 0:
            parts = self._run(min(left, _SLICE), None, self.is_round)
            runs = [run + part for run, part in zip(runs, parts, strict=True)]
            report_progress(len(runs[0]) / count)
        points, likelihoods = (
            np.array([[getattr(state, name) for state, _ in run] for run in runs])
            for name in ("point", "log_likelihood")
        )
        stats = {n: np.array([[own[n] for _, own in run] for run in runs]) for n in runs[0][0][1]}
        return Chains(points, likelihoods, np.zeros(likelihoods.shape, np.int64), stats)

    def _run(self, *options: Any) -> list[list[Any]]:
        return list(each(lambda chain: chain.run(*options), self._chains))

    def _at(self, point: np.ndarray) -> _State:
        density, slope, log_likelihood = self._gradient(point)
        if not (np.isfinite(density) and np.abs(slope).max() < 1e100):
            return _State(point, -np.inf, np.zeros(len(point)), -np.inf)
        return _State(point, float(density), slope, float(log_likelihood))

    def _some_start(self, rng: np.random.Generator, centre: np.ndarray, spread: Any) -> _State:
        """`spread` is a prior's, of which a part is used, or a factor of the posterior's."""
        factor = spread if spread.ndim == 2 else np.diag(0.3 * spread)
        for shrink in 0.8 ** np.arange(30):
            state = self._at(centre + shrink * factor @ rng.normal(size=len(centre)))
            if np.isfinite(state.density):
                return state
        raise InferenceError(
            "There is no finite likelihood and gradient near the prior's centre. Look for an "
            "observation that the model rules out or a NaN among the inputs, and check that the "
            "priors suit the data's units."
        )


def _is_round(runs: list[list[Any]]) -> bool:
    steps = [np.mean([stats["n_steps"] for _, stats in run]) for run in runs]
    return bool(max(steps) <= _ROUND_STEPS) and not any(
        s["diverging"] for run in runs for _, s in run
    )


def _renewed(factor: np.ndarray, runs: list[list[_State]]) -> np.ndarray:
    """The geometric mean of the draws' covariance and the inverse of their gradients'.

    For a Gaussian that is exact once the draws span the space. The old metric counts as two draws.
    """

    def scatter(rows: np.ndarray) -> np.ndarray:
        offsets = np.concatenate(rows - rows.mean(1, keepdims=True))
        return offsets.T @ offsets + 2 * np.eye(len(factor))

    def power(matrix: np.ndarray, exponent: float) -> np.ndarray:
        values, axes = np.linalg.eigh(matrix)
        return axes * np.maximum(values, 1e-14 * values[-1]) ** exponent @ axes.T

    points, slopes = (np.array([[state[i] for state in run] for run in runs]) for i in (0, 2))
    draws, gradients = scatter(points @ np.linalg.inv(factor).T), scatter(slopes @ factor)
    root, inverse = power(gradients, 0.5), power(gradients, -0.5)
    return factor @ power(inverse @ power(root @ draws @ root, 0.5) @ inverse, 0.5)
