"""The Kalman smoother, in the modified Bryson–Frazier form, which inverts no covariance.

Paths are drawn as by Durbin & Koopman (2002): the smoothed mean plus the error that the same
smoother makes on noise simulated from the linearized model.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cardiozoo.inference.declaration.declaration import Declaration, Layout, Reading, Values
from cardiozoo.inference.declaration.reader import Model
from cardiozoo.inference.declaration.recast import curved_outputs
from cardiozoo.inference.draws import (
    Paths,
    Replicated,
    check_draws,
    draw_groups,
    library,
    replicate,
)
from cardiozoo.inference.kalman.diffuse import GivenFirstNoise, flat_posterior
from cardiozoo.inference.kalman.filter import KalmanFilter
from cardiozoo.inference.kalman.kernel import (
    Filtered,
    KalmanKernel,
    flat_sites,
    noise_of,
    reported,
    start_from,
)
from cardiozoo.inference.kalman.linearize import Affine, Gaussian, Linearization, wrap_angles
from cardiozoo.inference.linalg import matvec
from cardiozoo.inference.loop import CHUNK, chunk_holding, run_forward_backward
from cardiozoo.inference.method import start_kernel
from cardiozoo.inference.result import Groups, dataset, moments, require_finite
from cardiozoo.inference.speed.compiling import SOON, compiled

_VAGUE = 1e5  # a smoothed variance loses twice the digits that a filtered one does


class Simulation(NamedTuple):
    key: Array
    error: Array  # (n, paths): the filter's error on each simulated series


class Tape(NamedTuple):
    cross: Array  # (rows, n): filtered covariance of each row with the new state
    transition: Array  # T: how the old state's error reaches the new one's
    observation: Array  # H̃: how it reaches the innovations
    innovations: Array  # (channels, 1 + paths): the real ones, then the simulated ones
    rows: Array | None  # (rows, paths): the filtered mean plus each simulated error


class Adjoint(NamedTuple):
    """What the later data say of a state: smoothed = mean + P·score, P − P·information·P."""

    score: Array  # (n, 1 + paths)
    information: Array  # (n, n)


class Start(NamedTuple):
    """The first carry, and how the first state rests on the noise of the sites before the scan."""

    carry: tuple[Gaussian, Simulation | None]
    loading: Array  # (n, noise terms)
    noise: Array  # (noise terms, paths): what each simulated series began with


@dataclass(frozen=True)
class TapingFilter:
    """The last `probes` of its `paths` have no noise; all but one follow a flat direction."""

    kernel: KalmanKernel
    paths: int
    probes: int = 0

    def start(self, declaration: Declaration, key: Array, flat: Any = None) -> Start:
        """`flat` is the flat sites' posterior mean, with a factor of their covariance."""
        state, loading = self.kernel.prior(declaration)
        if not self.paths:
            return Start((state, None), loading, jnp.zeros(0))
        key, noise = self._noise(key, loading.shape[1])
        error = loading @ noise
        if self.probes:
            slope = self.kernel.flat_loading(declaration)
            state = state._replace(mean=state.mean + matvec(slope, flat[0]))
            error = error.at[:, -self.probes : -1].set(slope @ flat[1])
        return Start((state, Simulation(key, error)), loading, noise)

    def _noise(self, key: Array, size: int) -> tuple[Array, Array]:
        key, own = jax.random.split(key)
        noise = jax.random.normal(own, (size, self.paths - self.probes))
        return key, jnp.pad(noise, ((0, 0), (0, self.probes)))

    def __call__(self, declaration: Declaration, carry: Any, x: Any) -> tuple[Any, Any]:
        state, simulation = carry
        state, record, update = self.kernel.advance(declaration, state, x, self.paths > 0)
        n, innovations, rows = len(state.mean), update.innovations.mean[:, None], None
        if simulation is not None:
            key, noise = self._noise(simulation.key, update.rows.noise_jacobian.shape[1])

            def error_of(part: Affine) -> Array:
                return part.state_jacobian @ simulation.error + part.noise_jacobian @ noise

            errors = error_of(update.rows)
            innovations = jnp.concatenate([innovations, error_of(update.innovations)], axis=1)
            rows, simulation = update.rows.mean[:, None] + errors, Simulation(key, errors[:n])
        jacobians = update.rows.state_jacobian[:n], update.innovations.state_jacobian
        return (state, simulation), (record, Tape(update.cross, *jacobians, innovations, rows))


def smooth_step(declaration: Declaration, later: Adjoint, taped: Any) -> tuple[Adjoint, Any]:
    """Durbin & Koopman (2012, §4.4): r ← H̃ᵀṽ + Tᵀr and N ← H̃ᵀH̃ + TᵀNT."""
    record, (cross, t, h, innovations, rows), _ = taped
    size, angles = len(record.mean), reported(declaration)[1]
    shift, cross = cross @ later.score, cross[:size]
    mean = wrap_angles(record.mean + shift[:size, 0], angles)
    variance = record.variance - matvec(cross @ later.information, cross)
    paths = None if rows is None else (rows + shift[:, :1] - shift[:, 1:]).T
    score = h.T @ innovations + t.T @ later.score
    information = h.T @ h + t.T @ (later.information @ t)
    return Adjoint(score, information), (mean, variance, paths)


@dataclass(frozen=True)
class _WithProbes:
    """Adds the variance along the flat directions, and keeps the paths only for draws."""

    draws: int

    def __call__(self, declaration: Declaration, later: Adjoint, taped: Any) -> tuple[Adjoint, Any]:
        earlier, (mean, variance, paths) = smooth_step(declaration, later, taped)
        variance += ((paths[self.draws : -1, : len(mean)] - mean) ** 2).sum(0)
        return earlier, (mean, variance, paths if self.draws else None)


class KalmanSmoother(KalmanFilter):
    """Each state given all the data, and independent joint paths.

    Args:
        linearization: As for `KalmanFilter`.
        model, num_draws, num_chains, labelled: See `cardiozoo.inference`.

    Example:
        >>> fit = ci.KalmanSmoother(walk, num_draws=50).run(0, y)
        >>> fit["posterior"]["level"].shape
        (1, 50, 100)
        >>> assert cd.rmse(truth, fit["smoothed"]["level"]) < 0.5  # the noise's sd is 1
    """

    def __init__(
        self,
        model: Model,
        *,
        linearization: Linearization = "taylor",
        num_draws: int = 0,
        num_chains: int = 1,
        labelled: bool = False,
    ) -> None:
        super().__init__(model, linearization=linearization, labelled=labelled)
        check_draws(num_draws, num_chains)
        self.num_draws = num_draws
        self.num_chains = num_chains

    def _infer(self, key: Array, reading: Reading) -> Groups:
        declaration = reading.declaration
        kernel = KalmanKernel(self.linearization).suited_to(declaration)
        if flat_sites(declaration):
            last, filtered = self._filter(self._kernel(declaration), key, reading)
            require_finite((filtered.mean, filtered.log_evidence))
            self._check_end(declaration, last)
            complete = self._smooth(key, reading, kernel, flat_posterior(last))[1]
        else:
            filtered, complete = self._smooth(key, reading, kernel, (np.zeros(0), None))
            if again := self._from_vague_start(key, reading, filtered, _VAGUE):
                kernel, last, filtered = again
                complete = self._smooth(key, reading, kernel, flat_posterior(last))[1]
        return self._groups(declaration, filtered) | complete()

    def _draws_one(self, declaration: Declaration) -> bool:
        return not flat_sites(declaration)

    def _draw_one(self, key: Array, reading: Reading) -> tuple[Replicated, Array]:
        declaration, n = reading.declaration, Layout.of(reading.declaration.states).size
        forward = TapingFilter(KalmanKernel(self.linearization).suited_to(declaration), 1)
        start, nothing = (
            forward.start(declaration, key),
            Adjoint(jnp.zeros((n, 2)), jnp.zeros((n, n))),
        )
        records, (_, _, draws), earliest = run_forward_backward(
            forward, smooth_step, lambda _: nothing, declaration, start.carry, *reading[1:3]
        )
        first = _first_sites(declaration, first_noise(start, earliest), np.zeros((1, 0)))
        paths, key = split_paths(declaration, draws, first), jax.random.fold_in(key, 2)
        drawn = replicate(key, reading, paths, curved_outputs(declaration))
        return drawn, records.log_evidence.sum()

    def _smooth(
        self, key: Array, reading: Reading, kernel: KalmanKernel, flat: Any
    ) -> tuple[Filtered, Callable[[], Groups]]:
        """The filter's records, and a function for the groups that rest on all the data."""
        declaration, count = reading.declaration, self.num_draws * self.num_chains
        n, probes = Layout.of(declaration.states).size, len(flat[0]) + bool(len(flat[0]))
        forward = TapingFilter(kernel, count + probes, probes)
        nothing_later = np.zeros((n, 1 + forward.paths)), np.zeros((n, n))
        start = start_kernel(forward, declaration, key, flat)
        records, (mean, variance, draws), earliest = run_forward_backward(
            forward,
            _WithProbes(count) if probes else smooth_step,
            lambda _: Adjoint(*jax.device_put(nothing_later)),
            declaration,
            start.carry,
            reading.xs,
            reading.length,
            chunk_holding(2 * n * (n + forward.paths), 4 * CHUNK),
        )

        def complete() -> Groups:
            require_finite((mean, variance))
            rows = reported(declaration)[0]
            groups = {"smoothed": dataset(moments(rows.unpack(mean), rows.unpack(variance)))}
            if count:
                paths = _paths(key, declaration, kernel, start, earliest, draws, count, flat)
                curved, own = curved_outputs(declaration), jax.random.fold_in(key, 2)
                groups |= draw_groups(own, reading, paths, self.num_chains, curved)
            return groups

        return records, complete


def _paths(
    key: Array,
    declaration: Declaration,
    kernel: KalmanKernel,
    start: Start,
    earliest: Adjoint,
    draws: Any,
    count: int,
    flat: Any,
) -> Paths:
    """A draw of the flat sites moves each path along the probes."""
    noise, values = np.asarray(first_noise(start, earliest)), np.tile(flat[0], (count, 1))
    if probes := len(flat[0]):
        weights = np.asarray(jax.random.normal(jax.random.fold_in(key, 3), (count, probes)))
        # The last of the paths has neither noise nor a direction, so it is the mean.
        noise = noise[:count] + weights @ (noise[count:-1] - noise[-1])
        draws = draws[:, :count] + weights @ (draws[:, count:-1] - draws[:, -1:])
        values = values + weights @ flat[1].T
    if isinstance(kernel, GivenFirstNoise):
        noise, values = values, values[:, :0]
    return split_paths(declaration, draws, _first_sites(declaration, noise, values))


def first_noise(start: Start, earliest: Adjoint) -> Array:
    """(paths, noise terms): posterior draws of the noise behind the first state."""
    return (start.noise + start.loading.T @ (earliest.score[:, :1] - earliest.score[:, 1:])).T


def first_sites(declaration: Declaration, noise: Array, flat: Array) -> Values:
    return start_from(declaration, noise[: noise_of(declaration.initial).size], flat)[1]


@partial(compiled, options=SOON)
def _first_sites(declaration: Declaration, noise: Array, flat: Array) -> Values:
    return jax.vmap(first_sites, (None, 0, 0))(declaration, noise, flat)


def split_paths(declaration: Declaration, draws: np.ndarray, first: Values) -> Paths:
    (rows, angles), states = reported(declaration), Layout.of(declaration.states)
    own = library(draws)
    values, previous, noise = own.split(draws, [rows.size, rows.size + states.size], axis=-1)
    if angles.any():
        values = own.where(angles, (values + np.pi) % (2 * np.pi) - np.pi, values)
    sites = Layout.of(declaration.transition.sites).unpack(noise)
    start = {name: library(value).asarray(value)[None] for name, value in first.items()}
    return Paths(rows.unpack(values), states.unpack(previous), sites, start)
