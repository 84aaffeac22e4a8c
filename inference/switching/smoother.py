"""The switching Kalman smoother.

The backward pass mirrors the filter: for each mode it keeps what the later data say of the state,
as one Gaussian likelihood in the Bryson–Frazier form. Each branch is weighed against that
likelihood, so later data move the modes through the continuous states too, which Kim's (1994)
smoother leaves out.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cardiozoo.inference.declaration.declaration import Declaration, Layout, Reading
from cardiozoo.inference.declaration.reader import Model
from cardiozoo.inference.declaration.recast import curved_outputs
from cardiozoo.inference.draws import Replicated, check_draws, draw_groups, replicate
from cardiozoo.inference.kalman.kernel import reported
from cardiozoo.inference.kalman.linearize import Gaussian, Linearization, wrap_angles
from cardiozoo.inference.linalg import invert, matvec, symmetrize
from cardiozoo.inference.loop import TAPE_BYTES, Step, chunk_holding, run_forward_backward
from cardiozoo.inference.method import start_kernel
from cardiozoo.inference.result import Groups, dataset, require_finite
from cardiozoo.inference.speed.compiling import SOON, compiled
from cardiozoo.inference.speed.switch import is_on
from cardiozoo.inference.switching.conditional import given
from cardiozoo.inference.switching.filter import (
    Mixture,
    SwitchingKalmanFilter,
    SwitchingKernel,
    marginals,
    state_angles,
)
from cardiozoo.inference.switching.mixture import Grouping, mixed_moments, outer
from cardiozoo.inference.switching.paths import complete_paths
from cardiozoo.inference.switching.renewal import find_renewals, in_parts

_SHARES = 8  # of the tape's memory, of which a part of a long series takes about one


class Message(NamedTuple):
    """Against a filtered (m, P): smoothed = m + P·score, P − P·(information − scatter)·P."""

    score: Array
    information: Array
    scatter: Any  # the covariance of the score over later modes; None if no variance is wanted


class Later(NamedTuple):
    probability: Array  # of each mode, given all the data
    message: Message | None  # for each mode
    key: Array
    drawn: Array  # (paths,) modes


class Tape(NamedTuple):
    """Arrays over branches."""

    merged: Gaussian  # over modes instead
    mean: Array
    variance: Array
    cross: Array  # covariance of each row with the new state
    transition: Array  # T: how the old state's error reaches the new one's
    innovations: Array
    observation: Array  # H̃: how it reaches those


@dataclass(frozen=True)
class _Forward:
    kernel: SwitchingKernel
    moments: bool = True

    def __call__(self, declaration: Declaration, old: Mixture, x: Any) -> tuple[Mixture, Any]:
        new, record, (share, steps) = self.kernel.advance(declaration, old, x)
        if steps is None or new.state is None:
            return new, (record, (share, None))
        n, update = new.state.mean.shape[1], steps.update
        rows = steps.record.mean, steps.record.variance, update.cross
        if not self.moments:
            record = record._replace(moments=None)
            rows = rows[0][:, :n], rows[1][:, :0], rows[2][:, :n]
        tape = Tape(new.state, *rows, update.rows.state_jacobian[:, :n], *update.innovations[:2])
        return new, (record, (share, tape))


@dataclass(frozen=True)
class _Backward:
    kernel: SwitchingKernel

    def __call__(self, declaration: Declaration, later: Later, taped: Any) -> tuple[Later, Any]:
        _, (share, tape), _ = taped
        count, (source, _, target) = len(self.kernel.graph.modes), self.kernel.graph.steps
        entering, leaving = Grouping.by(target, count), Grouping.by(source, count)
        message, mixed = None, None
        if tape is not None:
            n = tape.cross.shape[2]
            parts = Gaussian(tape.mean[:, :n], tape.cross[:, :n])
            share, own = _reweigh(declaration, entering, share, later.message, tape.merged, parts)
        weights = later.probability[target] * share
        probability = leaving.total(weights)
        if tape is not None:
            tape = tape._replace(merged=None)
            if own.scatter is not None:
                rows = jax.vmap(_smoothed_rows)(own, tape)
                mixed = mixed_moments(weights, *rows, reported(given(declaration))[1])
            earlier = jax.vmap(_pull_back)(own, tape)
            message = _merge(leaving, leaving.normalize(jnp.log(weights))[1], earlier)
        key, branches = later.key, later.drawn
        if len(later.drawn):
            key, branches = _draw_branches(later, entering, share)
        before = Later(probability / probability.sum(), message, key, jnp.asarray(source)[branches])
        return before, (later.probability, mixed, branches)


def _reweigh(
    declaration: Declaration,
    entering: Grouping,
    share: Array,
    message: Any,
    merged: Gaussian,
    parts: Gaussian,
) -> tuple[Array, Message]:
    """Each branch's share given the later data, and its mode's message against its own Gaussian."""
    message, merged = jax.tree.map(lambda part: part[entering.group], (message, merged))
    offsets = wrap_angles(parts.mean - merged.mean, state_angles(declaration))
    log_fit, own = jax.vmap(_rebase)(message, offsets, parts.covariance - merged.covariance)
    return entering.normalize(jnp.log(share) + log_fit)[1], own


def _rebase(message: Message, offset: Array, widening: Array) -> tuple[Array, Message]:
    """The gain in the later data's log likelihood, and the message, if (m, P) move by so much."""
    score, information, scatter = message
    if not len(score):
        return jnp.zeros(()), message
    inverse, log_determinant = invert(information @ widening + np.eye(len(score)))
    moved = score - offset @ information
    new_score = inverse @ moved
    fit = ((score + moved) * offset + moved * (new_score @ widening)).sum() - log_determinant
    scatter = None if scatter is None else inverse @ scatter @ inverse.T
    return fit / 2, Message(new_score, symmetrize(inverse @ information), scatter)


def _smoothed_rows(message: Message, tape: Tape) -> tuple[Array, Array]:
    """One branch's means and variances."""
    (score, information, scatter), cross = message, tape.cross
    return tape.mean + cross @ score, tape.variance - matvec(cross @ (information - scatter), cross)


def _pull_back(message: Message, tape: Tape) -> Message:
    """One branch's message about the state before the step."""
    (score, information, scatter), t, h = message, tape.transition, tape.observation
    return Message(
        tape.innovations @ h + score @ t,
        h.T @ h + t.T @ (information @ t),
        None if scatter is None else t.T @ (scatter @ t),
    )


def _merge(leaving: Grouping, share: Array, messages: Message) -> Message:
    score, information = (leaving.average(share, own) for own in messages[:2])
    if messages.scatter is None:
        return Message(score, information, None)
    scatter = messages.scatter + outer(messages.score - score[leaving.group])
    return Message(score, information, leaving.average(share, scatter))


def _draw_branches(later: Later, entering: Grouping, share: Array) -> tuple[Array, Array]:
    key, own = jax.random.split(later.key)
    bounds = entering.gather(share, 0.0).cumsum(1)[later.drawn]
    place = (bounds <= bounds[:, -1:] * jax.random.uniform(own, (len(bounds), 1))).sum(1)
    return key, jnp.asarray(entering.members)[later.drawn, place]


@partial(compiled, options=SOON, static=("paths", "moments"))
def _turn(last: Mixture, key: Array, paths: int, moments: bool = True) -> Later:
    key, own = jax.random.split(key)
    drawn = jax.random.categorical(own, last.log_weight, shape=(paths,)) if paths else np.zeros(0)
    nothing = None
    if last.state is not None:
        score, information = map(jnp.zeros_like, last.state)
        nothing = Message(score, information, information if moments else None)
    return Later(jnp.exp(last.log_weight), nothing, key, jnp.asarray(drawn, int))


@partial(compiled, options=SOON, static=("kernel",))
def _draw_first(kernel: SwitchingKernel, declaration: Declaration, later: Later) -> Array:
    mixture, share, parts = kernel.prior(declaration)
    entering = Grouping.by(kernel.graph.first.target, len(kernel.graph.modes))
    if parts is not None and mixture.state is not None:
        share = _reweigh(declaration, entering, share, later.message, mixture.state, parts)[0]
    return _draw_branches(later, entering, share)[1]


class SwitchingKalmanSmoother(SwitchingKalmanFilter):
    """Discrete and continuous states given all the data, and independent joint paths.

    Args:
        linearization: As for `SwitchingKalmanFilter`.
        moments: False leaves out the means and sds of what is continuous, which saves a third or
            more.
        model, num_draws, num_chains, labelled: See `cardiozoo.inference`.

    Example:
        >>> fit = ci.SwitchingKalmanSmoother(cm.steady_switch).run(0, np.repeat([2.0, -2.0], 4))
        >>> fit["smoothed"]["on_prob"].values.argmax(1)
        array([1, 1, 1, 1, 0, 0, 0, 0])
    """

    def __init__(
        self,
        model: Model,
        *,
        linearization: Linearization = "taylor",
        num_draws: int = 0,
        num_chains: int = 1,
        labelled: bool = False,
        moments: bool = True,
    ) -> None:
        super().__init__(model, linearization=linearization, labelled=labelled)
        check_draws(num_draws, num_chains)
        self.num_draws = num_draws
        self.num_chains = num_chains
        self.moments = moments

    def _infer(self, key: Array, reading: Reading) -> Groups:
        declaration, count = reading.declaration, self.num_draws * self.num_chains
        if not count and (groups := self._of_plain_chain(key, reading)):
            return groups
        kernel, size = self._kernel(declaration), Layout.of(given(declaration).states).size
        numbers = len(kernel.graph.steps.source) * (2 * size * (size + 2) + 1)  # in a step's tape
        start = start_kernel(kernel, declaration, key)
        spacing = TAPE_BYTES // (8 * numbers * _SHARES)
        chunk = chunk_holding(numbers // 4)  # longer than the cache holds, as each call costs much

        def smooth(part: Reading, forward: Step, backward: Step) -> Any:
            passes = forward, backward, lambda last: _turn(last, key, count, self.moments)
            return run_forward_backward(*passes, declaration, start, part.xs, part.length, chunk)

        is_long = is_on() and not count and reading.length > _SHARES * spacing
        if is_long and (renewals := find_renewals(reading, kernel.graph)).begins[1:].any():
            lean, begins = replace(kernel, graph=renewals.graph), renewals.begins
            passes = _Forward(lean, self.moments), _Backward(lean)
            records, (probability, mixed, _) = in_parts(
                lambda *a: smooth(*a)[:2], *passes, reading, begins, spacing
            )
            records.parent[1:][begins[1:]] = records.leader[:-1][begins[1:], None]
        else:
            found = smooth(reading, _Forward(kernel, self.moments), _Backward(kernel))
            records, (probability, mixed, branches), earliest = found
        groups = self._groups(declaration, records)
        require_finite((probability, mixed))
        groups["smoothed"] = dataset(marginals(declaration, kernel.graph.modes, probability, mixed))
        if count:
            first = _draw_first(kernel, declaration, earliest)
            paths = complete_paths(jax.random.fold_in(key, 1), kernel, reading, first, branches)
            curved, key = curved_outputs(declaration), jax.random.fold_in(key, 2)
            groups |= draw_groups(key, reading, paths, self.num_chains, curved)
        return groups

    def _draws_one(self, declaration: Declaration) -> bool:
        return True

    def _draw_one(self, key: Array, reading: Reading) -> tuple[Replicated, Array]:
        declaration, kernel = reading.declaration, self._kernel(reading.declaration)
        passes = _Forward(kernel, False), _Backward(kernel), lambda last: _turn(last, key, 1, False)
        records, (_, _, branches), earliest = run_forward_backward(
            *passes, declaration, kernel.start(declaration), reading.xs, reading.length
        )
        first = _draw_first(kernel, declaration, earliest)
        paths = complete_paths(jax.random.fold_in(key, 1), kernel, reading, first, branches)
        drawn = replicate(jax.random.fold_in(key, 2), reading, paths, curved_outputs(declaration))
        return drawn, records.log_evidence.sum()
