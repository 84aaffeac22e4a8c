"""Completes drawn paths of modes with continuous states, by a simulation smoother along each."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cardiozoo.inference.declaration.declaration import Declaration, Layout, Reading
from cardiozoo.inference.draws import Paths, library
from cardiozoo.inference.kalman.kernel import KalmanKernel
from cardiozoo.inference.kalman.smoother import (
    Adjoint,
    TapingFilter,
    first_noise,
    first_sites,
    smooth_step,
    split_paths,
)
from cardiozoo.inference.loop import run_forward_backward
from cardiozoo.inference.method import start_kernel
from cardiozoo.inference.speed.compiling import SOON, compiled
from cardiozoo.inference.switching.conditional import (
    discrete_sites,
    discrete_states,
    given,
    has_gaussian_part,
)
from cardiozoo.inference.switching.filter import SwitchingKernel

_PATH_STEPS = 2**14  # in a chunk; every path has covariances of its own


@dataclass(frozen=True)
class _AlongPaths:
    kernel: SwitchingKernel

    @property
    def kalman(self) -> KalmanKernel:
        return KalmanKernel(self.kernel.kalman.linearization)

    def start(self, declaration: Declaration, key: Array, first: Array) -> Any:
        def one(choice: Array, key: Array) -> Any:
            return TapingFilter(self.kalman, 1).start(given(declaration, first=choice), key)

        choices = jnp.asarray(self.kernel.graph.first.choice)[first]
        return jax.vmap(one)(choices, jax.random.split(key, len(first)))

    def __call__(self, declaration: Declaration, carry: Any, inputs: Any) -> tuple[Any, Any]:
        (x, branches), (source, choice, _) = inputs, self.kernel.graph.steps

        def one(carry: Any, mode: Array, choice: Array) -> tuple[Any, Any]:
            part = given(declaration, mode=mode, choice=choice)
            carry, taped = TapingFilter(self.kalman, 1)(part, carry, x)
            return carry, ((), taped)

        tables = self.kernel.graph.modes[source], choice
        return jax.vmap(one)(carry, *(jnp.asarray(table)[branches] for table in tables))


def _back_along_paths(declaration: Declaration, later: Adjoint, taped: Any) -> tuple[Adjoint, Any]:
    def one(later: Adjoint, taped: Any) -> tuple[Adjoint, Array]:
        earlier, (_, _, path) = smooth_step(given(declaration), later, (*taped, None))
        return earlier, path[0]

    return jax.vmap(one)(later, taped[1])


@partial(compiled, options=SOON)
def _first_sites(declaration: Declaration, choices: Array, start: Any, earliest: Adjoint) -> Any:
    def one(choice: Array, start: Any, earliest: Adjoint) -> Any:
        noise = first_noise(start, earliest)[0]
        return first_sites(given(declaration, first=choice), noise, jnp.zeros(0))

    return jax.vmap(one)(choices, start, earliest)


def complete_paths(
    key: Array, kernel: SwitchingKernel, reading: Reading, first: Array, branches: np.ndarray
) -> Paths:
    """`first` (paths,) and `branches` (time, paths) number the branches of the kernel's graph."""
    declaration, modes, steps = reading.declaration, kernel.graph.modes, kernel.graph.steps
    states, table = Layout.of(discrete_states(declaration)), library(first, branches).asarray
    choices = table(kernel.graph.first.choice)[first]

    def typed(values: np.ndarray) -> dict[str, np.ndarray]:
        named = states.unpack(values)
        return {v.name: named[v.name].astype(v.dtype) for v in discrete_states(declaration)}

    discrete = Paths(
        typed(table(modes[steps.target])[branches]),
        typed(table(modes[steps.source])[branches]),
        Layout.of(discrete_sites(declaration.transition)).unpack(table(steps.choice)[branches]),
        Layout.of(discrete_sites(declaration.initial)).unpack(choices[None]),
    )
    if not has_gaussian_part(declaration):
        return discrete
    forward, count, n = _AlongPaths(kernel), len(first), Layout.of(given(declaration).states).size
    nothing_later = np.zeros((count, n, 2)), np.zeros((count, n, n))
    start = start_kernel(forward, declaration, key, first)
    _, draws, earliest = run_forward_backward(
        forward,
        _back_along_paths,
        lambda _: Adjoint(*jax.device_put(nothing_later)),
        declaration,
        start.carry,
        (reading.xs, branches),
        reading.length,
        chunk=max(_PATH_STEPS // count, 16),
    )
    continuous = split_paths(
        given(declaration), draws, _first_sites(declaration, choices, start, earliest)
    )
    return Paths(*(one | other for one, other in zip(discrete, continuous, strict=True)))
