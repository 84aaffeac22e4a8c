"""A chain's constant transition matrix A, as a whole or as its few diagonals."""

from dataclasses import dataclass, field
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cardiozoo.inference.linalg import matvec
from cardiozoo.inference.speed.fastmath import larger, largest
from cardiozoo.inference.speed.storing import stored
from cardiozoo.inference.switching.graph import Graph

_MOST_DIAGONALS = 48
_MOST_ZEROS = 16  # for each branch; beyond that, following the branches one by one is less work


class Dense(NamedTuple):
    logs: Any  # (to, from)
    entering: Any
    leaving: Any  # (from, to)

    @classmethod
    def of(cls, graph: Graph, log_moves: np.ndarray) -> "Dense":
        logs = np.full((len(graph.modes),) * 2, -np.inf)
        logs[graph.steps.target, graph.steps.source] = log_moves
        return cls(logs, np.exp(logs), np.exp(logs.T).copy())

    def onward(self, weights: Array) -> Array:
        """Aᵀw."""
        return matvec(self.entering, weights)

    def back(self, weights: Array) -> Array:
        """A w."""
        return matvec(self.leaving, weights)

    def best_onward(self, scores: Array) -> Array:
        return largest(self.logs + scores)

    def into(self, mode: Array, scores: Array) -> tuple[Array, Any]:
        """The score of each way into `mode`, and the mode that it comes from."""
        return scores + self.logs[mode], np.arange(len(scores), dtype=np.uint32)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Banded:
    """Its methods are those of `Dense`. A diagonal wraps round, so a ring is banded too."""

    logs: Any  # (diagonals, to)
    entering: Any
    leaving: Any  # (diagonals, from)
    offsets: tuple[int, ...] = field(metadata={"static": True})  # from − to, modulo the modes

    @classmethod
    def of(cls, graph: Graph, log_moves: np.ndarray) -> "Banded":
        offsets, diagonal = np.unique(_offsets(graph), return_inverse=True)
        logs, leaving = np.full((2, len(offsets), len(graph.modes)), -np.inf)
        logs[diagonal, graph.steps.target] = leaving[diagonal, graph.steps.source] = log_moves
        return cls(logs, np.exp(logs), np.exp(leaving), tuple(offsets.tolist()))

    def onward(self, weights: Array) -> Array:
        return reduce(jnp.add, map(jnp.multiply, self.entering, self._turned(weights, 1)))

    def back(self, weights: Array) -> Array:
        return reduce(jnp.add, map(jnp.multiply, self.leaving, self._turned(weights, -1)))

    def best_onward(self, scores: Array) -> Array:
        return reduce(larger, map(jnp.add, self.logs, self._turned(scores, 1)))

    def into(self, mode: Array, scores: Array) -> tuple[Array, Any]:
        sources = (mode + np.array(self.offsets, np.uint32)) % len(scores)
        return scores[sources] + self.logs[:, mode], sources

    def _turned(self, values: Array, sign: int) -> list[Array]:
        count, twice = len(values), stored(jnp.tile(values, 2))
        return [twice[sign * offset % count :][:count] for offset in self.offsets]


@lru_cache(maxsize=16)
def layout_of(graph: Graph) -> type[Dense] | type[Banded] | None:
    count, diagonals = len(graph.modes), len(np.unique(_offsets(graph)))
    if diagonals <= min(count // 3, _MOST_DIAGONALS):
        return Banded
    return Dense if count**2 <= _MOST_ZEROS * len(graph.steps.source) else None


def _offsets(graph: Graph) -> np.ndarray:
    return (graph.steps.source - graph.steps.target) % len(graph.modes)
