"""The switching Kalman filter: generalized pseudo-Bayes of order two (Murphy 1998).

It keeps one Gaussian for each mode. A step runs a Kalman update along every allowed branch, then
merges the branches that enter each mode by matching their moments.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri

from cardiozoo.inference.declaration.declaration import Declaration, Layout, Reading
from cardiozoo.inference.declaration.influence import (
    feeding_back,
    influence,
    uncertain_slots,
    used_slots,
)
from cardiozoo.inference.declaration.recast import counters, with_counters_as_numbers
from cardiozoo.inference.kalman.family import GaussianFilter
from cardiozoo.inference.kalman.kernel import Advance, KalmanKernel, reported
from cardiozoo.inference.kalman.linearize import Gaussian
from cardiozoo.inference.method import start_kernel
from cardiozoo.inference.result import Groups, dataset, moments, require_finite
from cardiozoo.inference.speed.staging import each_branch
from cardiozoo.inference.switching.chain import forward_backward, is_plain_chain
from cardiozoo.inference.switching.conditional import (
    discrete_states,
    given,
    has_gaussian_part,
    start_odds,
    step_odds,
)
from cardiozoo.inference.switching.graph import Graph, find_graph, obstacle_to_switching
from cardiozoo.inference.switching.mixture import Grouping, log_total, mixed_moments

_WRAPS = ("rem", "select_n", "min", "not", "gather", "dynamic_slice", "sub", "xor", "and", "or")


class Mixture(NamedTuple):
    """Arrays over modes."""

    log_weight: Array
    state: Gaussian | None  # None for a hidden Markov model
    path_score: Array  # log probability of the best path into each mode, less that of the best


class FilteredModes(NamedTuple):
    probability: Array  # of each mode
    moments: tuple[Array, Array] | None  # means and variances: states, then deterministic sites
    innovation: Array | None
    parent: Array  # the mode before each mode, on the best path into it
    leader: Array  # the mode in which the best path ends
    log_evidence: Array


class Expansion(NamedTuple):
    """One step's arrays over branches, before they are merged."""

    share: Array  # of the mode that the branch enters
    advance: Advance | None


@dataclass(frozen=True)
class SwitchingKernel:
    graph: Graph
    kalman: KalmanKernel

    def start(self, declaration: Declaration, key: Array | None = None) -> Mixture:
        return self.prior(declaration)[0]

    def __call__(
        self, declaration: Declaration, old: Mixture, x: Any
    ) -> tuple[Mixture, FilteredModes]:
        return self.advance(declaration, old, x)[:2]

    def prior(self, declaration: Declaration) -> tuple[Mixture, Array, Gaussian | None]:
        """The first mixture, with the share and the Gaussian of each branch into it."""
        modes, (_, choice, target) = self.graph.modes, self.graph.first
        odds = jax.vmap(lambda c: start_odds(declaration, c))(choice)
        arrives = (odds.mode == modes[target]).all(1)
        entering = Grouping.by(target, len(modes))
        log_weight, share = entering.normalize(jnp.where(arrives, odds.log_prior.sum(1), -jnp.inf))
        if not has_gaussian_part(declaration):
            return Mixture(log_weight, None, log_weight), share, None
        parts = jax.vmap(lambda c: self.kalman.start(given(declaration, first=c)))(choice)
        state = entering.collapse(share, parts, state_angles(declaration))
        return Mixture(log_weight, state, log_weight), share, parts

    def advance(
        self, declaration: Declaration, old: Mixture, x: Any
    ) -> tuple[Mixture, FilteredModes, Expansion]:
        modes, (source, _, target) = self.graph.modes, self.graph.steps

        log_prior, log_likelihood, steps = self._branches(declaration, old.state, x)
        gain = jnp.where(log_prior == -jnp.inf, -jnp.inf, log_prior + log_likelihood)
        entering = Grouping.by(target, len(modes))
        log_weight, share = entering.normalize(old.log_weight[source] + gain)
        log_evidence = log_total(log_weight)
        log_weight -= log_evidence
        probability = jnp.exp(log_weight)
        score, branch = entering.best(jax.lax.stop_gradient(old.path_score[source] + gain))

        state, mixed, innovation = None, None, None
        if steps is not None:
            state = entering.collapse(share, steps.state, state_angles(declaration))
            weights, angles = probability[target] * share, reported(given(declaration))[1]
            mixed = mixed_moments(weights, steps.record.mean, steps.record.variance, angles)
            if _has_one_gaussian_channel(declaration):
                predicted = jnp.exp(old.log_weight[source] + log_prior)
                innovation = _normal_score(predicted, steps.record.innovation[:, 0])
        parent = jnp.asarray(source, jnp.int16)[branch]
        record = FilteredModes(probability, mixed, innovation, parent, score.argmax(), log_evidence)
        return Mixture(log_weight, state, score - score.max()), record, Expansion(share, steps)

    def _branches(self, declaration: Declaration, states: Gaussian | None, x: Any) -> Any:
        """Each branch's log prior, its log likelihood and its Kalman step."""
        modes, (source, choices, _) = self.graph.modes, self.graph.steps
        if states is None:
            odds = jax.vmap(lambda mode, own: step_odds(declaration, mode, own, jnp.zeros(0), x))
            log_prior, log_likelihood, _ = odds(modes[source], choices)
            return log_prior.sum(1), log_likelihood, None

        def follow(start: tuple[Array, Gaussian], choice: Array) -> Any:
            mode, state = start
            odds = step_odds(declaration, mode, choice, state.mean, x)
            step = self.kalman.advance(given(declaration, mode=mode, choice=choice), state, x)
            return odds.log_prior.sum(), odds.log_likelihood + step.record.log_evidence, step

        return each_branch(follow, (modes, states), source, choices)


def state_angles(declaration: Declaration) -> np.ndarray:
    states = given(declaration).states
    return Layout.of(states).mask(v.name for v in states if v.is_angle)


def _has_one_gaussian_channel(declaration: Declaration) -> bool:
    sites = declaration.observed_sites
    return Layout.of_noise(sites).size == 1 and sites[0].has_gaussian_form


def _normal_score(weights: Array, innovations: Array) -> Array:
    """The standard normal quantile of the datum under the predicted mixture."""
    weights, innovations = jax.lax.stop_gradient((weights, innovations))
    side = jnp.where((weights * innovations).sum() > 0, -1.0, 1.0)  # the tail keeps its digits
    tail = (weights * ndtr(side * innovations)).sum()
    return side * ndtri(jnp.clip(tail, 1e-300, 1 - 1e-16))


class SwitchingKalmanFilter(GaussianFilter):
    """Discrete and continuous states given the data so far, and the most probable discrete path.

    Args:
        linearization: Given the discrete sites, the model is linearized as by `KalmanFilter`.
        model, labelled: See `cardiozoo.inference`.

    Example:
        >>> fit = ci.SwitchingKalmanFilter(cm.steady_switch).run(0, np.repeat([2.0, -2.0], 4))
        >>> fit["filtered"]["on_prob"].values.argmax(1)  # it takes two cues to be convinced
        array([1, 1, 1, 1, 1, 0, 0, 0])
    """

    @classmethod
    def _without_counters(cls, reading: Reading) -> Reading:
        """One with few values, such as a season's, may serve as a mode instead."""
        declaration = reading.declaration
        may_wrap = not declaration.transition.code.primitives.isdisjoint(_WRAPS)
        is_fine = not counters(declaration) or (may_wrap and not cls._obstacle(declaration))
        return reading if is_fine else with_counters_as_numbers(reading)

    def _approximation(self, reading: Reading) -> str | None:
        if reason := super()._approximation(reading):
            return reason
        merged = _merged_states(reading)
        return (
            f"the histories of '{merged[0]}' are merged into one Gaussian a mode"
            if merged
            else None
        )

    @classmethod
    def _obstacle(cls, declaration: Declaration) -> str | None:
        return obstacle_to_switching(declaration)

    def _kernel(self, declaration: Declaration) -> SwitchingKernel:
        kalman = KalmanKernel(self.linearization)
        if has_gaussian_part(declaration):
            kalman = kalman.suited_to(given(declaration), whole=declaration)
        return SwitchingKernel(find_graph(declaration), kalman)

    def _infer(self, key: Array, reading: Reading) -> Groups:
        groups = self._of_plain_chain(key, reading)
        return {n: g for n, g in groups.items() if n != "smoothed"} or super()._infer(key, reading)

    def _of_plain_chain(self, key: Array, reading: Reading) -> Groups:
        """Empty for any other model, and where only logs will do."""
        declaration, kernel = reading.declaration, self._kernel(reading.declaration)
        if not is_plain_chain(declaration, kernel.graph):
            return {}
        modes, start = kernel.graph.modes, start_kernel(kernel, declaration, key)
        if (found := forward_backward(reading, kernel.graph, start.log_weight)) is None:
            return {}
        return {
            "filtered": dataset(marginals(declaration, modes, found.filtered, None)),
            "map": dataset(
                Layout.of(discrete_states(declaration)).unpack(modes.take(found.path, 0))
            ),
            "sample_stats": dataset({"log_evidence_increment": found.log_evidence}),
            "smoothed": dataset(marginals(declaration, modes, found.smoothed, None)),
        }

    def _groups(self, declaration: Declaration, records: FilteredModes) -> Groups:
        require_finite((records.probability, records.moments, records.log_evidence))
        modes, stats = find_graph(declaration).modes, {}
        if records.innovation is not None:
            site = declaration.observed_sites[0]
            stats[f"{site.name}_innovation"] = records.innovation.reshape(-1, *site.noise_shape)
        path = modes[_backtrack(records.parent, int(records.leader[-1]))]
        return {
            "filtered": dataset(
                marginals(declaration, modes, records.probability, records.moments)
            ),
            "map": dataset(Layout.of(discrete_states(declaration)).unpack(path)),
            "sample_stats": dataset({"log_evidence_increment": records.log_evidence} | stats),
        }


def _merged_states(reading: Reading) -> list[str]:
    """The continuous states that a later step reads, and that the mode does not settle."""
    declaration, code = reading.declaration, reading.declaration.transition.code
    gaps = {code.site_slots[site] for site in feeding_back(reading)}
    uncertain, used = uncertain_slots(declaration) | gaps, used_slots(declaration)
    modes = {
        new
        for v, new in zip(declaration.states, code.outputs, strict=False)
        if v.is_discrete and isinstance(new, int)
    }
    rows = zip(declaration.states, code.inputs, influence(code).outputs, strict=False)
    return [
        v.name
        for v, old, causes in rows
        if not v.is_discrete and old in used and causes & uncertain - modes
    ]


def marginals(
    declaration: Declaration, modes: np.ndarray, probability: Any, mixed: Any
) -> dict[str, np.ndarray]:
    """`s_prob` for each discrete state; `x` and `x_sd` for the rest."""
    rows, states = reported(given(declaration))[0], discrete_states(declaration)
    arrays = {} if mixed is None else moments(*map(rows.unpack, mixed))
    for state, values in zip(states, Layout.of(states).unpack(modes).values(), strict=True):
        categories = np.arange(state.categories or values.max() + 1)
        members = (values[..., None] == categories).astype(float)
        is_mode = np.array_equal(members, np.eye(len(modes)))
        arrays[f"{state.name}_prob"] = (
            probability if is_mode else np.tensordot(probability, members, 1)
        )
    return arrays


def _backtrack(parents: Any, last: int) -> np.ndarray:
    path, parent_of = np.empty(len(parents), int), np.asarray(parents).item
    for t in range(len(parents) - 1, -1, -1):
        path[t], last = last, parent_of(t, last)
    return path
