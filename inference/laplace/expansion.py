"""The cost to second order about a path, with the noise eliminated from the last step to the first.

This is Newton's method as differential dynamic programming. With z = (x, w) for the old state and
the noise, and the later cost sᵀδ + ½ δᵀSδ in the new state's offset δ,

    Q = ∇²(cost + sᵀf) + FᵀSF,    R = chol(Q_ww)⁻¹,    A = R Q_wx,    a = R ∇_w,
    S ← Q_xx − AᵀA,    s ← ∇_x − Aᵀa,    w − ŵ = Rᵀ(ε − a − A δx).

With ε = 0 the last is Newton's step, and with standard normal ε a draw from the approximation.
A Kalman update could not stand in, since a datum's curvature may be singular or negative.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cardiozoo.inference.declaration.declaration import Declaration, Layout, Reading
from cardiozoo.inference.kalman.kernel import reported
from cardiozoo.inference.kalman.linearize import direction
from cardiozoo.inference.laplace.stage import LOG_ROOT_TURN, Stage
from cardiozoo.inference.linalg import (
    NEGLIGIBLE,
    cholesky,
    diagonal,
    divide_by_factor,
    matvec,
    symmetrize,
    unless,
)
from cardiozoo.inference.loop import scan


class Point(NamedTuple):
    old: Array
    noise: Array
    new: Array


class Later(NamedTuple):
    """The cost still to come, in a state's offset from the path."""

    slope: Array
    curvature: Array

    def at(self, offset: Array) -> Array:
        return ((self.slope + 0.5 * matvec(self.curvature, offset)) * offset).sum()


class Policy(NamedTuple):
    """The approximate distribution of a stage's noise, given the old state and all the data."""

    point: Point
    root: Array  # R
    shift: Array  # a
    gain: Array  # A

    def noise(self, offset: Array, draw: Any = 0.0, step: Any = 1.0) -> Array:
        white = draw - step * self.shift - matvec(self.gain, offset)
        return self.point.noise + matvec(self.root.T, white)

    @property
    def log_volume(self) -> Array:
        """Minus the log density at the mode; −∞ if the curvature is not positive definite."""
        return (jnp.log(jnp.diagonal(self.root, 0, -2, -1)) + LOG_ROOT_TURN).sum()


class Stages(NamedTuple):
    """Something for the start, and the same over time for the steps."""

    first: Any
    steps: Any


def blind_policy(reading: Reading) -> Stages:
    """It leaves all noise at zero."""
    n = Layout.of(reading.declaration.states).size

    def blind(x: Any, old: int, *steps: int) -> Policy:
        m = Stage(reading.declaration, x).noise.size
        shapes = (old,), (m,), (n,), (m, m), (m,), (m, old)
        *point, root, shift, gain = (jnp.zeros((*steps, *shape)) for shape in shapes)
        return Policy(Point(*point), root, shift, gain)

    return Stages(blind(None, 0), blind([], n, reading.length))


def follow(reading: Reading, policy: Stages, step: Any) -> tuple[Stages, Array]:
    """The path that this share of Newton's step leads to, and its cost."""

    def advance(declaration: Declaration, carry: Any, inputs: Any) -> tuple[Any, Point]:
        (old, cost), (x, own) = carry, inputs
        stage = Stage(declaration, x)
        noise = own.noise(stage.offset(old, own.point.old), step=step)
        outcome = stage(old, noise)
        return (outcome.state, cost + outcome.cost), Point(old, noise, outcome.state)

    declaration, nothing = reading.declaration, (jnp.zeros(0), jnp.zeros(()))
    carry, first = advance(declaration, nothing, (None, policy.first))
    (_, cost), points = scan(
        advance, declaration, carry, (reading.xs, policy.steps), reading.length
    )
    return Stages(first, points), cost


def expand(reading: Reading, path: Stages, is_exact: Any = True) -> tuple[Stages, Later]:
    """The policy about `path`, and over time what lies after each old state.

    Unless `is_exact`, each stage's curvature is made positive. The path may have jumps.
    """

    def retreat(declaration: Declaration, later: Later, inputs: Any) -> tuple[Later, Any]:
        later, policy = _eliminate(Stage(declaration, inputs[0]), inputs[1], later, is_exact)
        return later, (policy, later)

    declaration, n = reading.declaration, Layout.of(reading.declaration.states).size
    nothing, inputs = Later(jnp.zeros(n), jnp.zeros((n, n))), (reading.xs, path.steps)
    later, (steps, laters) = scan(retreat, declaration, nothing, inputs, reading.length, True)
    return Stages(_eliminate(Stage(declaration), path.first, later, is_exact)[1], steps), laters


def _eliminate(stage: Stage, point: Point, later: Later, is_exact: Any) -> tuple[Later, Policy]:
    n, costate = len(point.old), jnp.where(is_exact, later.slope, 0.0)
    inner, outer = _differentiators(stage.declaration)

    def lagrangian(z: Array) -> tuple[Array, Array]:
        outcome = stage(z[:n], z[n:])
        return outcome.cost + (costate * outcome.state).sum(), outcome.state

    def twice(z: Array) -> Any:
        both = inner(lagrangian, has_aux=True)(z)
        return both, both

    z = jnp.concatenate([point.old, point.noise])
    (hessian, jacobian), (slope, new) = outer(twice, has_aux=True)(z)
    if is_exact is not True:
        exact = hessian
        hessian = unless(is_exact, exact, lambda: jnp.where(is_exact, exact, _positive(exact)))
    jump = stage.offset(new, point.new)
    slope += matvec(jacobian.T, later.slope - costate + matvec(later.curvature, jump))
    q = symmetrize(hessian + jacobian.T @ (later.curvature @ jacobian))
    root = _inverse_factor(q[n:, n:])
    shift, gain = matvec(root, slope[n:]), root @ q[n:, :n]
    earlier = Later(slope[:n] - matvec(gain.T, shift), q[:n, :n] - gain.T @ gain)
    return earlier, Policy(point, root, shift, gain)


def _inverse_factor(matrix: Array) -> Array:
    if len(matrix) == 1:
        return jnp.where(matrix > 0, lax.rsqrt(jnp.where(matrix > 0, matrix, 1.0)), 0.0)
    return divide_by_factor(jnp.eye(len(matrix)), cholesky(matrix))


def _positive(hessian: Array) -> Array:
    """L |D| Lᵀ, with the largest pivot first. For an outlier this is a reweighted square."""

    def eliminate(carry: tuple[Array, Array], _: None) -> tuple[Any, None]:
        rest, total = carry
        sizes = jnp.abs(diagonal(rest))
        is_largest = sizes == (size := sizes.max())  # argmax fails under a float32 jit
        is_pivot = is_largest & (matvec(jnp.tri(len(rest)), 1.0 * is_largest) == 1)
        column = matvec(rest, 1.0 * is_pivot)
        part = jnp.where(size > floor, column[:, None] * column / size, 0.0)
        return (rest - jnp.sign((column * is_pivot).sum()) * part, total + part), None

    floor = 100 * NEGLIGIBLE * jnp.abs(hessian).max()
    return lax.scan(eliminate, (hessian, jnp.zeros_like(hessian)), length=len(hessian))[0][1]


def _differentiators(declaration: Declaration) -> tuple[Any, Any]:
    """For a scalar, and for a vector."""
    mode = direction(declaration.initial.code.primitives | declaration.transition.code.primitives)
    return (
        jax.jacfwd if mode == "forward" else jax.grad,
        jax.jacrev if mode == "reverse" else jax.jacfwd,
    )


def moments_along(reading: Reading, policy: Stages) -> tuple[Array, Array]:
    """The means and variances of the states and the deterministic sites, to first order."""
    declaration, n = reading.declaration, Layout.of(reading.declaration.states).size

    def advance(declaration: Declaration, covariance: Array, inputs: Any) -> tuple[Array, Any]:
        (x, own), count = inputs, len(covariance)
        rows = Layout.of(declaration.states) if x is None else reported(declaration)[0]

        def values(z: Array) -> tuple[Array, Array]:
            return (rows.pack(Stage(declaration, x)(z[:count], z[count:]).values),) * 2

        z = jnp.concatenate(own.point[:2])
        jacobian, mean = _differentiators(declaration)[1](values, has_aux=True)(z)
        loading = jacobian[:, count:] @ own.root.T
        carried = jacobian[:, :count] - loading @ own.gain
        weighted = carried @ covariance
        variance = (weighted * carried).sum(1) + (loading**2).sum(1)
        new = weighted[:n] @ carried[:n].T + loading[:n] @ loading[:n].T
        return symmetrize(new), (mean, variance)

    first, _ = advance(declaration, jnp.asarray(np.zeros((0, 0))), (None, policy.first))
    return scan(advance, declaration, first, (reading.xs, policy.steps), reading.length)[1]
