"""The Kalman smoother, in the modified Bryson–Frazier form, which inverts no covariance.

Paths are drawn as by Durbin & Koopman (2002): the smoothed mean plus the error that the same
smoother makes on noise simulated from the linearized model.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cardiozoo.inference.declaration.declaration import Declaration, Layout, Reading
from cardiozoo.inference.declaration.reader import Model
from cardiozoo.inference.draws import Paths, check_draws, draw_groups
from cardiozoo.inference.kalman.filter import (
    KalmanFilter,
    KalmanKernel,
    Linearization,
    reported,
    wrap_angles,
)
from cardiozoo.inference.kalman.linearize import Affine, Gaussian
from cardiozoo.inference.linalg import matmul, matvec, symmetrize
from cardiozoo.inference.loop import CHUNK, run_forward_backward
from cardiozoo.inference.method import start_kernel
from cardiozoo.inference.result import Groups, dataset, moments, require_finite


class Simulation(NamedTuple):
    key: Array
    error: Array  # (n, paths): the filter's error on each simulated series


class Tape(NamedTuple):
    cross: Array  # (rows, n): filtered covariance of each row with the new state
    carry_over: Array  # (n, n): how the old state's error reaches the new one's
    sensitivity: Array  # (channels, n): how it reaches the innovations
    innovations: Array  # (channels, 1 + paths): the real ones, then the simulated ones
    rows: Array | None  # (rows, paths): the filtered mean plus each simulated error


class Adjoint(NamedTuple):
    """What the later data say of a state: smoothed = mean + P·score, P − P·information·P."""

    score: Array  # (n, 1 + paths)
    information: Array  # (n, n)


@dataclass(frozen=True)
class TapingFilter:
    kernel: KalmanKernel
    paths: int

    def start(self, declaration: Declaration, key: Array) -> tuple[Gaussian, Simulation | None]:
        state, rows = self.kernel.prior(declaration)
        if not self.paths:
            return state, None
        key, noise_key = jax.random.split(key)
        noise = jax.random.normal(noise_key, (rows.on_noise.shape[1], self.paths))
        return state, Simulation(key, matmul(rows.on_noise, noise))

    def __call__(self, declaration: Declaration, carry: Any, x: Any) -> tuple[Any, Any]:
        state, simulation = carry
        state, record, update, cross = self.kernel.advance(declaration, state, x, self.paths > 0)
        n, innovations, rows = len(state.mean), update.innovations.mean[:, None], None
        if simulation is not None:
            key, noise_key = jax.random.split(simulation.key)
            noise = jax.random.normal(noise_key, (update.rows.on_noise.shape[1], self.paths))

            def error_of(part: Affine) -> Array:
                return matmul(part.on_state, simulation.error) + matmul(part.on_noise, noise)

            errors = error_of(update.rows)
            innovations = jnp.concatenate([innovations, error_of(update.innovations)], axis=1)
            rows, simulation = update.rows.mean[:, None] + errors, Simulation(key, errors[:n])
        tape = Tape(cross, update.rows.on_state[:n], update.innovations.on_state, innovations, rows)
        return (state, simulation), (record, tape)


def smooth_step(declaration: Declaration, later: Adjoint, taped: Any) -> tuple[Adjoint, Any]:
    record, tape, _ = taped
    size, angles = len(record.mean), reported(declaration)[1]
    shift, cross = matmul(tape.cross, later.score), tape.cross[:size]
    mean = wrap_angles(record.mean + shift[:size, 0], angles)
    variance = record.variance - matvec(matmul(cross, later.information), cross)
    paths = None if tape.rows is None else (tape.rows + shift[:, :1] - shift[:, 1:]).T
    back, seen = tape.carry_over.T, tape.sensitivity.T
    score = matmul(seen, tape.innovations) + matmul(back, later.score)
    information = matmul(seen, seen.T) + matmul(matmul(back, later.information), back.T)
    return Adjoint(score, symmetrize(information)), (mean, variance, paths)


class KalmanSmoother(KalmanFilter):
    """Each state given all the data, and `num_chains × num_draws` independent joint paths."""

    def __init__(
        self,
        model: Model,
        *,
        linearization: Linearization = "taylor",
        num_draws: int = 0,
        num_chains: int = 1,
    ) -> None:
        super().__init__(model, linearization=linearization)
        check_draws(num_draws, num_chains)
        self.num_draws = num_draws
        self.num_chains = num_chains

    def _infer(self, key: Array, reading: Reading) -> Groups:
        declaration, count = reading.declaration, self.num_draws * self.num_chains
        forward, n = (
            TapingFilter(self._kernel(declaration), count),
            Layout.of(declaration.states).size,
        )
        nothing_later = Adjoint(np.zeros((n, 1 + count)), np.zeros((n, n)))  # type: ignore[arg-type]
        records, (mean, variance, draws), _ = run_forward_backward(
            forward,
            smooth_step,
            lambda _: jax.device_put(nothing_later),
            declaration,
            start_kernel(forward, declaration, key),
            reading.xs,
            reading.length,
            CHUNK * 4 if n <= 4 and not count else CHUNK,  # cheap steps feel each call's cost
        )
        groups, (rows, _) = self._groups(declaration, records), reported(declaration)
        require_finite((mean, variance))
        groups["smoothed"] = dataset(moments(rows.unpack(mean), rows.unpack(variance)))
        if count:
            paths = split_paths(declaration, draws)
            groups |= draw_groups(jax.random.fold_in(key, 2), reading, paths, self.num_chains)
        return groups


def split_paths(declaration: Declaration, draws: np.ndarray) -> Paths:
    (rows, angles), states = reported(declaration), Layout.of(declaration.states)
    values, previous, noise = np.split(draws, [rows.size, rows.size + states.size], axis=-1)
    values[..., angles] = (values[..., angles] + np.pi) % (2 * np.pi) - np.pi
    latent = Layout.of(declaration.noise_sites)
    return Paths(rows.unpack(values), states.unpack(previous), latent.unpack(noise))
