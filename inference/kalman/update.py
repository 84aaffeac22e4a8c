"""The Kalman update, one scalar observation at a time and in Joseph's form.

It works on the coefficients of an `Affine`, so the covariance that follows is a sum of squares:
no inverse, no jitter, and no dependence on units.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cardiozoo.inference.kalman.linearize import Affine
from cardiozoo.inference.linalg import matvec, product, symmetrize
from cardiozoo.inference.speed.switch import is_on

_UNROLLED = 4  # more observed channels than this are looped over, to keep compilation short
_LEAST_FOR_BLOCKS = 14  # rows
_KNOWN = 1e-26  # a residual left with this share of its variance is fixed by the earlier ones


class Update(NamedTuple):
    rows: Affine  # the rows that were not residuals, given the data
    innovations: Affine  # independent and standardized; zero where nothing was learned
    used: Array  # (channels,) which residuals were informative
    log_density: Array


def condition(joint: Affine, covariance: Array, present: Array) -> Update:
    """Condition `joint` on its last `len(present)` rows being zero, where they are present."""
    channels, kept = len(present), len(joint.mean) - len(present)
    if not channels:
        return Update(joint, Affine(*(part[:0] for part in joint)), present, jnp.zeros(()))
    is_large = channels > _UNROLLED and kept >= _LEAST_FOR_BLOCKS and is_on()
    return (_in_one_block if is_large else _one_by_one)(joint, covariance, present)


def _one_by_one(joint: Affine, covariance: Array, present: Array) -> Update:
    channels, kept = len(present), len(joint.mean) - len(present)
    floor = _KNOWN * variances(Affine(*(part[kept:] for part in joint)), covariance)

    def observe(joint: Affine, i: Array | int) -> tuple[Affine, tuple[Affine, Array, Array]]:
        residual = Affine(*(part[kept + i] for part in joint))
        cross = matvec(joint.on_state, matvec(covariance, residual.on_state))
        cross += matvec(joint.on_noise, residual.on_noise)
        variance = cross[kept + i]
        used = present[i] & ~(variance <= floor[i])  # a NaN must go on, to be reported
        variance = jnp.where(used, variance, 1.0)
        weight = lax.rsqrt(variance)
        white = Affine(*(jnp.where(used, part * weight, 0.0) for part in residual))
        gain = jnp.where(used, cross * weight, 0.0)
        joint = Affine(
            joint.mean - gain * white.mean,
            joint.on_state - gain[:, None] * white.on_state,
            joint.on_noise - gain[:, None] * white.on_noise,
        )
        density = jnp.where(used, -0.5 * (white.mean**2 + jnp.log(2 * jnp.pi * variance)), 0.0)
        return joint, (white._replace(mean=-white.mean), used, density)

    if channels <= _UNROLLED:
        steps = []
        for i in range(channels):
            joint, step = observe(joint, i)
            steps.append(step)
        innovations, used, densities = jax.tree.map(lambda *parts: jnp.stack(parts), *steps)
    else:
        joint, (innovations, used, densities) = lax.scan(observe, joint, jnp.arange(channels))
    return Update(Affine(*(part[:kept] for part in joint)), innovations, used, densities.sum())


def _in_one_block(joint: Affine, covariance: Array, present: Array) -> Update:
    """The residuals are made independent among themselves; then the other rows take all at once."""
    kept = len(joint.mean) - len(present)
    rows, residuals = (
        Affine(*(part[cut] for part in joint)) for cut in (slice(kept), slice(kept, None))
    )
    n, columns = len(covariance), len(covariance) + joint.on_noise.shape[1]
    # Each row holds a residual's coefficients, their product with the causes' covariance, its mean.
    weighted = product(residuals.on_state, covariance), residuals.on_noise
    table = jnp.column_stack([*residuals[1:], *weighted, residuals.mean])
    floor = _KNOWN * (table[:, :columns] * table[:, columns:-1]).sum(1)

    def observe(table: Array, i: Array) -> Any:
        cross = matvec(table[:, :columns], table[i, columns:-1])
        used = present[i] & ~(cross[i] <= floor[i])
        variance = jnp.where(used, cross[i], 1.0)
        gain = jnp.where(used & (jnp.arange(len(table)) > i), cross / variance, 0.0)
        return table - gain[:, None] * jnp.where(used, table[i], 0.0), (used, variance)

    table, (used, variance) = lax.scan(observe, table, jnp.arange(len(table)))
    white = jnp.where(used[:, None], table * lax.rsqrt(variance)[:, None], 0.0)
    gain = product(jnp.column_stack(rows[1:]), white[:, columns:-1].T)
    innovations = Affine(-white[:, -1], white[:, :n], white[:, n:columns])
    rows = Affine(
        rows.mean + matvec(gain, innovations.mean),
        *(own - product(gain, seen) for own, seen in zip(rows[1:], innovations[1:], strict=True)),
    )
    densities = jnp.where(used, innovations.mean**2 + jnp.log(2 * jnp.pi * variance), 0.0)
    return Update(rows, innovations, used, -0.5 * densities.sum())


def variances(rows: Affine, covariance: Array) -> Array:
    return matvec(product(rows.on_state, covariance), rows.on_state) + (rows.on_noise**2).sum(1)


def second_moments(rows: Affine, covariance: Array, n: int) -> tuple[Array, Array, Array]:
    """The covariance of the first `n` rows, of every row with those, and every row's variance."""
    spread = product(rows.on_state, covariance)
    cross = product(spread, rows.on_state[:n].T) + product(rows.on_noise, rows.on_noise[:n].T)
    return symmetrize(cross[:n]), cross, matvec(spread, rows.on_state) + (rows.on_noise**2).sum(1)
