"""Forward–backward and Viterbi for a plain hidden Markov model.

That is one whose modes all lead to one another by constant odds, and whose data rest on the new
mode alone. No weight that matters can then underflow, so probabilities serve in place of logs.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cardiozoo.inference.declaration.declaration import Declaration, Reading
from cardiozoo.inference.declaration.influence import influence
from cardiozoo.inference.linalg import matvec
from cardiozoo.inference.loop import CHUNK, chunk_holding, run_forward_backward
from cardiozoo.inference.speed.compiling import SOON, compiled
from cardiozoo.inference.speed.switch import is_on
from cardiozoo.inference.switching.conditional import has_gaussian_part, step_odds
from cardiozoo.inference.switching.graph import Graph

_LEAST_LOG_MOVE = -200.0  # a product of three such odds is still a normal number


class Passes(NamedTuple):
    """Arrays over time."""

    filtered: np.ndarray
    smoothed: np.ndarray
    path: np.ndarray  # the most probable modes
    log_evidence: np.ndarray


def is_plain_chain(declaration: Declaration, graph: Graph) -> bool:
    count, (source, _, target) = len(graph.modes), graph.steps
    is_complete = np.array_equal(source * count + target, np.arange(count**2))
    if not is_on() or has_gaussian_part(declaration) or not is_complete:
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
        and np.asarray(_log_moves(_Pass(graph), declaration)).min() > _LEAST_LOG_MOVE
    )


def forward_backward(reading: Reading, graph: Graph, log_start: Array) -> Passes:
    def turn(last: Any) -> Any:
        return jax.device_put((np.zeros(count), np.uint32(np.asarray(last[1]).argmax())))

    count, start = len(graph.modes), (np.exp(log_start), np.asarray(log_start))
    (filtered, log_evidence), (smoothed, path), _ = run_forward_backward(
        _Forward(graph),
        _Backward(graph),
        turn,
        reading.declaration,
        jax.device_put(start),
        reading.xs,
        reading.length,
        chunk_holding(4 * count, 8 * CHUNK),
    )
    return Passes(filtered, smoothed, path, log_evidence)


@dataclass(frozen=True)
class _Pass:
    graph: Graph

    def log_moves(self, declaration: Declaration) -> Array:
        """(from, to). The inputs are placeholders, since these odds rest on none."""
        x, count = [jnp.zeros(v.shape, v.dtype) for v in declaration.inputs], len(self.graph.modes)
        return self.odds(declaration, slice(None), x).log_prior.sum(1).reshape(count, count)

    def odds(self, declaration: Declaration, branches: slice, x: Any) -> Any:
        modes, (source, choice, _) = self.graph.modes, self.graph.steps
        each = jax.vmap(lambda mode, choice: step_odds(declaration, mode, choice, jnp.zeros(0), x))
        return each(modes[source[branches]], choice[branches])


_log_moves = compiled(_Pass.log_moves, SOON, static_argnums=0)


@dataclass(frozen=True)
class _Forward(_Pass):
    side_by_side: ClassVar = True

    def __call__(self, declaration: Declaration, carry: Any, x: Any) -> tuple[Any, Any]:
        (weights, scores), log_moves = carry, self.log_moves(declaration)
        log_fit = self.odds(declaration, slice(len(weights)), x).log_likelihood
        fit = jnp.exp(log_fit - (top := log_fit.max()))
        joint = matvec(jnp.exp(log_moves.T), weights) * fit
        best = (log_moves.T + (scores - scores.max())).max(1) + (log_fit - top)
        total = joint.sum()
        return (joint / total, best), ((joint / total, top + jnp.log(total)), scores)


@dataclass(frozen=True)
class _Backward(_Pass):
    def __call__(self, declaration: Declaration, carry: Any, taped: Any) -> tuple[Any, Any]:
        """`later` holds the next step's smoothed probabilities, or is zero at the end."""
        (later, mode), ((filtered, _), scores, _) = carry, taped
        log_moves = self.log_moves(declaration)
        moves = jnp.exp(log_moves)
        ratios = matvec(moves, later / matvec(moves.T, filtered))
        smoothed = filtered * jnp.where(later.sum() > 0, ratios, 1.0)
        paths = scores + log_moves.T[mode]
        before = jnp.where(paths == paths.max(), np.arange(len(paths), dtype=np.uint32), 0).max()
        return (smoothed, before), (smoothed, mode)
