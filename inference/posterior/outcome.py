"""What `Auto`'s routes share: their setting, and the form of what they find."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cardiozoo.inference.laplace.smoother import LaplaceSmoother
from cardiozoo.inference.many import gathered
from cardiozoo.inference.method import Method
from cardiozoo.inference.parameters.paths import PathDrawer, path_groups
from cardiozoo.inference.posterior.problem import Problem
from cardiozoo.inference.posterior.sampling import Sampled, Sampler
from cardiozoo.inference.result import DRAWS, Groups, dataset


class Outcome(NamedTuple):
    problem: Problem
    method: Method  # that drew the paths
    points: np.ndarray
    groups: Groups
    steps: list[str]  # the methods that ran
    reason: str
    findings: dict[str, Any]  # for the result's attributes
    doubts: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, problem: Problem, method: Method, sampled: Sampled, groups: Groups, *told: Any
    ) -> "Outcome":
        """`told` are the steps after the sampler, the reason and the findings."""
        (steps, reason, findings), chains = told, sampled.chains
        stats = {"sample_stats": dataset(chains.stats, DRAWS[:2])} if chains.stats else {}
        steps = list(filter(None, [sampled.sampler, *steps]))
        return cls(
            problem, method, chains.points, groups | stats, steps, reason, findings, sampled.doubts
        )


@dataclass
class Setting:
    sampler: Sampler
    with_states: bool
    with_noise: bool
    abandoned: list[str] = field(default_factory=list)  # why better routes were not taken

    def drawer(self, problem: Problem, method: Method, hints: Any = ()) -> PathDrawer:
        return PathDrawer(method, problem.fold, self.with_noise, self.with_states, hints)

    def weighted_paths(
        self, problem: Problem, drawer: PathDrawer, points: np.ndarray, seeds: np.ndarray
    ) -> tuple[Any, np.ndarray]:
        with self.sampler.display.stage(f"Drawing the states with {name_of(drawer.method)}"):
            return gathered(drawer(problem.named(points), seeds), seeds.size)

    def groups(self, problem: Problem, method: Method, drawn: Any) -> Groups:
        chains = self.sampler.shape[0]
        return path_groups(method, problem.fold, drawn, chains) if self.with_states else {}


def typical(points: np.ndarray) -> np.ndarray:
    """The draw nearest to the middle, which itself may lie between modes."""
    flat = points.reshape(points.shape[0] * points.shape[1], -1)
    return flat[(np.abs(flat - np.median(flat, 0)) / (flat.std(0) + 1e-300)).sum(1).argmin()]


def name_of(method: Method) -> str:
    return type(method).__name__


def with_particles(method: Any) -> str:
    kind = "a Laplace-guided filter" if isinstance(method, LaplaceSmoother) else name_of(method)
    return f"{kind} with {method.num_particles} particles"
