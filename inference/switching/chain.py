"""Forward–backward and Viterbi for a plain hidden Markov model (Rabiner 1989, §III and §V.A).

That is one whose modes follow one another by constant odds, and whose data rest on the new mode
alone. Scaled probabilities serve in place of logs. If every mode leads to every other, no weight
that matters can underflow. Otherwise the forward pass also bounds what it may have lost.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cardiozoo.inference.declaration.declaration import Declaration, Reading
from cardiozoo.inference.declaration.influence import influence
from cardiozoo.inference.loop import CHUNK, chunk_holding, run_forward_backward
from cardiozoo.inference.speed.compiling import SOON, compiled
from cardiozoo.inference.speed.fastmath import largest
from cardiozoo.inference.speed.switch import is_on
from cardiozoo.inference.switching.conditional import has_gaussian_part, step_odds
from cardiozoo.inference.switching.graph import Graph
from cardiozoo.inference.switching.moves import Banded, Dense, layout_of

_LEAST_LOG_MOVE = -200.0  # a product of three such odds is still a normal number
_MOST_LOST = 1e280  # in units of 1e-300, which is more than a weight can lose in a step


class Passes(NamedTuple):
    """Arrays over time."""

    filtered: np.ndarray
    smoothed: np.ndarray
    path: np.ndarray  # the most probable modes
    log_evidence: np.ndarray


def is_plain_chain(declaration: Declaration, graph: Graph) -> bool:
    if not is_on() or has_gaussian_part(declaration) or layout_of(graph) is None:
        return False
    code = declaration.transition.code
    flow, old = influence(code), set(code.inputs[: len(declaration.states)])
    held = {slot for slot in code.outputs if isinstance(slot, int)}
    latent = {code.site_slots[site] for site in declaration.noise_sites}
    steady = {*code.constants, *old, *latent}
    return (
        latent <= held
        and all(flow.distributions[site.name] <= steady for site in declaration.noise_sites)
        and not any(
            (flow.distributions[s.name] | flow.data[s.name]) & old
            for s in declaration.observed_sites
        )
    )


def forward_backward(reading: Reading, graph: Graph, log_start: Array) -> Passes | None:
    """None if the result is not finite, or may have suffered from underflow."""
    count, log_moves = len(graph.modes), np.asarray(_log_moves(graph, reading.declaration))
    is_mixing = len(log_moves) == count**2 and log_moves.min() > _LEAST_LOG_MOVE
    moves = layout_of(graph).of(graph, log_moves)  # type: ignore[union-attr]
    start = np.exp(log_start), np.asarray(log_start), None if is_mixing else np.ones(count)
    (filtered, log_evidence), (smoothed, path), _ = run_forward_backward(
        _Forward(graph),
        _backward,
        lambda last: _turn(moves, *last[:2]),
        (reading.declaration, moves),
        start,
        reading.xs,
        reading.length,
        chunk_holding(4 * 2 ** (count - 1).bit_length(), 16 * CHUNK),
    )
    is_sound = np.isfinite(log_evidence).all()
    return Passes(filtered, smoothed, path, log_evidence) if is_sound else None


def _odds(graph: Graph, declaration: Declaration, branches: Any, x: Any) -> Any:
    source, choice, _ = graph.steps
    each = jax.vmap(lambda mode, choice: step_odds(declaration, mode, choice, jnp.zeros(0), x))
    return each(graph.modes[source[branches]], choice[branches])


def _log_prior(graph: Graph, declaration: Declaration) -> Array:
    """Of each branch. The inputs are placeholders, since these odds rest on none."""
    x = [jnp.zeros(v.shape, v.dtype) for v in declaration.inputs]
    return _odds(graph, declaration, slice(None), x).log_prior.sum(1)


_log_moves = compiled(_log_prior, SOON, static=("graph",))
Context = tuple[Declaration, Dense | Banded]


@dataclass(frozen=True)
class _Forward:
    graph: Graph
    side_by_side: ClassVar = True

    def __call__(self, context: Context, carry: Any, x: Any) -> tuple[Any, Any]:
        (declaration, moves), (weights, scores, lost) = context, carry
        target = self.graph.steps.target
        into_each = np.zeros(len(weights), int)  # any branch will do for a mode that none enters
        into_each[target] = np.arange(len(target))
        log_fit = _odds(self.graph, declaration, into_each, x).log_likelihood
        fit = jnp.exp(log_fit - (top := largest(log_fit)))
        joint = moves.onward(weights) * fit
        best = moves.best_onward(scores) + (log_fit - top)
        log_evidence = top + jnp.log(total := joint.sum())
        if lost is not None:
            lost = (moves.onward(lost) * fit + 1) / total
            log_evidence = jnp.where(lost.sum() < _MOST_LOST, log_evidence, jnp.nan)
        return (joint / total, best, lost), ((joint / total, log_evidence), scores)


@partial(compiled, options=SOON)
def _turn(moves: Dense | Banded, weights: Array, scores: Array) -> tuple[Array, Array]:
    return moves.onward(weights), scores.argmax().astype(jnp.uint32)


def _backward(context: Context, carry: Any, taped: Any) -> tuple[Any, Any]:
    """`later` holds the next step's probabilities, given all the data."""
    moves, (later, mode), ((filtered, _), scores, _) = context[1], carry, taped
    ratios = moves.back(later / (moves.onward(filtered) + np.finfo(float).tiny))
    smoothed = filtered * ratios
    paths, sources = moves.into(mode, scores)
    return (smoothed, jnp.where(paths == largest(paths), sources, 0).max()), (smoothed, mode)
