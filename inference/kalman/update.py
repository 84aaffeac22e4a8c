"""The Kalman filter's prediction and update, for every family of methods.

New states x′, outputs and residuals e are affine in the old state x ~ N(m, P) and in standard
normal noise w, so it does not matter which state is observed, or whether they share noise:

    x′ = a + F (x − m) + L w,    e = d + H (x − m) + D w.

Observing is conditioning on e = 0. Let ẽ, H̃ and D̃ belong to the whitened residuals. Then, as in
Durbin & Koopman (2012, §4.3),

    G = F P H̃ᵀ + L D̃ᵀ,    m′ = a − G ẽ,    T = F − G H̃,    M = L − G D̃,
    P′ = F P Fᵀ + L Lᵀ − G Gᵀ    (the short form)
       = T P Tᵀ + M Mᵀ           (Joseph's form).

The short form can use zeros, and a constant L Lᵀ. Joseph's is a sum of squares, so it keeps its
digits when the data are far surer than the prediction. Neither needs jitter or depends on units.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cardiozoo.inference.kalman.linearize import Affine, Gaussian, dense, gram, sandwich
from cardiozoo.inference.linalg import NEGLIGIBLE, diagonal, symmetrize, unless

Form = Literal["short", "joseph", "checked"]
"""The last is the short form, with Joseph's in any step where that cancels too many digits."""

Adapt = Callable[[Affine, Array, Array], Array]
"""From the residuals, H P Hᵀ and which are present, to the covariance that they are to have."""

_UNROLLED = 4  # more observed channels than this are looped over, to keep compilation short
_CANCELLED = 1e-6  # a variance that was cut to this share has lost six of its digits


class Update(NamedTuple):
    state: Gaussian
    rows: Affine  # the new states and then the outputs, given the data: m′, T and M
    variance: Array  # of those rows
    cross: Array  # their covariance with the new state
    gain: Array  # Gᵀ, of the new states
    innovations: Affine  # −ẽ, H̃ and D̃; zero where nothing was learned
    used: Array  # (channels,) which residuals were informative
    log_densities: Array  # of each, given the earlier ones
    is_precise: Array  # false where the short form has cancelled too many digits

    @property
    def log_density(self) -> Array:
        return self.log_densities.sum()


class _Solved(NamedTuple):
    """What the two forms find in their own ways."""

    innovations: Affine
    pivots: Array  # each residual's variance given the earlier ones; infinite if it is not used
    gain: Array  # Gᵀ, of the states and then the outputs
    covariance: Array
    output_cross: Array
    output_variance: Array


def update(
    joint: list[Affine], covariance: Array, present: Array, form: Form, adapt: Adapt | None = None
) -> Update:
    """`joint` holds the new states, the outputs and the residuals, some of them `present`."""
    if not len(present):  # an absent channel spares both forms a special case
        absent = jax.tree.map(lambda own: jnp.zeros((1, *own.shape[1:])), joint[2])
        found = update([*joint[:2], absent], covariance, jnp.zeros(1, bool), form)
        return found._replace(
            gain=found.gain[:0], innovations=joint[2], used=present, log_densities=jnp.zeros(0)
        )
    if form == "joseph":
        solved, is_precise = _joseph(joint, covariance, present, _UNROLLED), jnp.array(True)
    else:
        solved, is_precise = _short(joint, covariance, present, adapt)
    if form == "checked":
        solved = unless(is_precise, solved, lambda: _joseph(joint, covariance, present, 1))
    white, pivots, gain, after, cross, variance = solved
    n, used = len(covariance), pivots != jnp.inf
    mean = joint[0].mean + white.mean @ gain[:, :n]
    rows = Affine(
        jnp.concatenate([mean, joint[1].mean + white.mean @ gain[:, n:]]),
        *(
            jnp.concatenate([dense(own[i]) for own in joint[:2]]) - gain.T @ white[i]
            for i in (1, 2)
        ),
    )
    return Update(
        Gaussian(mean, after),
        rows,
        jnp.concatenate([diagonal(after), variance]),
        jnp.concatenate([after, cross]) if after.ndim == 2 else cross,
        gain[:, :n],
        white,
        used,
        -0.5 * (white.mean**2 + jnp.log(jnp.where(used, 2 * np.pi * pivots, 1.0))),
        is_precise,
    )


def _short(
    joint: list[Affine], covariance: Array, present: Array, adapt: Adapt | None
) -> tuple[_Solved, Array]:
    """All channels at once. Also tells whether every variance kept enough digits."""
    (_, f, loading), (_, out, out_loading), (e, h, d) = joint
    hp, outp = (a @ covariance if covariance.ndim == 2 else a * covariance for a in (h, out))
    total = adapt(joint[2], hp @ h.T, present) if adapt else hp @ h.T + d @ d.T
    count, floors = len(e), NEGLIGIBLE * diagonal(total)

    def eliminate(table: Array, i: Any) -> tuple[Array, None]:
        """Towards `total = U Λ Uᵀ`, with U⁻¹ in the table's right half."""
        shares = table[i, :count] / _pivot(table[i, i], floors[i], present[i])
        is_later = (np.arange(count) > i) & present[i]
        return jnp.where(is_later[:, None], table - shares[:, None] * table[i], table), None

    table = _by_channel(
        eliminate, jnp.concatenate([total, np.eye(count)], 1), count - 1, _UNROLLED
    )[0]
    pivots = _pivot(left := diagonal(table[:, :count]), floors, present)
    whitener = jnp.where(
        pivots[:, None] == jnp.inf, 0.0, table[:, count:] * lax.rsqrt(pivots)[:, None]
    )
    gain = whitener @ (f @ hp.T + loading @ d.T).T
    out_gain = whitener @ (hp @ out.T + d @ out_loading.T)
    if covariance.ndim == 2:
        predicted = sandwich(f, covariance) + gram(loading)
        after = predicted - gain.T @ gain
    else:
        squares = jax.tree.map(jnp.square, (f, loading))
        predicted = (squares[0] @ covariance[:, None] + squares[1] @ np.ones((d.shape[1], 1)))[:, 0]
        after = predicted - (gain**2).sum(0)
    prior = (outp * out).sum(1) + (out_loading**2).sum(1)
    solved = _Solved(
        Affine(-(whitener @ e), whitener @ h, whitener @ d),
        pivots,
        jnp.concatenate([gain, out_gain], 1),
        after,
        (f @ outp.T + loading @ out_loading.T).T - out_gain.T @ gain,
        variance := prior - (out_gain**2).sum(0),
    )
    before = jnp.concatenate([diagonal(predicted), prior, jnp.where(present, diagonal(total), 0)])
    return solved, (jnp.concatenate([diagonal(after), variance, left]) >= _CANCELLED * before).all()


def _joseph(joint: list[Affine], covariance: Array, present: Array, unrolled: int) -> _Solved:
    """One channel at a time (Durbin & Koopman 2012, §6.4), with the affine maps as columns."""
    n, kept = len(covariance), len(joint[0].mean) + len(joint[1].mean)
    blocks = ([dense(f).T, dense(loading).T, mean[None]] for mean, f, loading in joint)
    table = jnp.concatenate([jnp.concatenate(block) for block in blocks], 1)

    def weigh(columns: Array) -> Array:
        return jnp.concatenate([covariance @ columns[:n], columns[n:-1]])

    # Rounding enters the coefficients here, and so a variance only as its square.
    floors = 100 * NEGLIGIBLE**2 * (weigh(table[:, kept:]) * table[:-1, kept:]).sum(0)

    def observe(table: Array, i: Any) -> tuple[Array, Any]:
        cross = weigh(table[:, kept + i]) @ table[:-1]
        pivot = _pivot(cross[kept + i], floors[i], present[i])
        white, gain = (
            jnp.where(pivot == jnp.inf, 0.0, own * lax.rsqrt(pivot))
            for own in (table[:, kept + i], cross)
        )
        return table - white[:, None] * gain, (white, pivot, gain[:kept])

    table, (white, pivots, gain) = _by_channel(observe, table, len(present), unrolled)
    weighted, table = weigh(table[:, :kept]), table[:-1, :kept]
    cross, variance = weighted.T @ table[:, :n], (weighted * table)[:, n:].sum(0)
    innovations = Affine(-white[:, -1], white[:, :n], white[:, n:-1])
    return _Solved(innovations, pivots, gain, symmetrize(cross[:n]), cross[n:], variance)


def _pivot(variance: Array, floor: Array, present: Array) -> Array:
    """A residual tells nothing if it is absent, or if the earlier ones left only rounding error.

    It then counts as infinitely noisy. A NaN goes on, to be reported.
    """
    return jnp.where(present & ~(variance <= floor), variance, jnp.inf)


def _by_channel(
    function: Callable[[Array, Any], Any], table: Array, count: int, unrolled: int
) -> Any:
    if count > unrolled:
        return lax.scan(function, table, np.arange(count, dtype=np.uint32))
    found = []
    for i in range(count):
        table, own = function(table, i)
        found.append(own)
    return table, jax.tree.map(lambda *parts: jnp.stack(parts), *found or [None])
