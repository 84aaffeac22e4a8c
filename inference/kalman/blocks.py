"""A linear model's evidence, from blocks of time that are filtered side by side.

This shares the cost of each operation's dispatch among the blocks. A first pass sums up each block
given the state before it (Särkkä & García-Fernández 2021). Those sums give the filter's state at
each block's start, and a second pass filters on from there.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cardiozoo.inference.declaration.declaration import Declaration
from cardiozoo.inference.kalman.kernel import KalmanKernel
from cardiozoo.inference.kalman.linearize import Gaussian
from cardiozoo.inference.linalg import symmetrize
from cardiozoo.inference.speed.lanes import each_particle, particles_first

_BLOCKS = 48  # with more, XLA spreads single operations over threads, at a net cost
_SEAM = 1e-9  # in sds; blocks that meet less closely have lost digits, or met an exact observation


def evidence_in_blocks(
    kernel: KalmanKernel, declaration: Declaration, first: Gaussian, xs: Any, length: int
) -> tuple[Array, Array]:
    """The log evidence, and whether it is precise: each block must end where the next began."""
    kernel = replace(kernel, form="short") if kernel.form == "checked" else kernel
    count, n = _BLOCKS, len(first.mean)
    steps = np.arange(-(-length // count))[:, None] + -(-length // count) * np.arange(count)
    xs = [jnp.moveaxis(jnp.asarray(x)[np.minimum(steps, length - 1)], 1, -1) for x in xs]

    def sum_up(carry: Any, x: Any) -> Any:
        """Given the start s, the mean is state.mean + slope·s and the log density ηᵀs − sᵀJs/2."""
        state, slope, eta, information = carry
        state, _, update = kernel.advance(declaration, state, x)
        seen = update.innovations.state_jacobian @ slope
        slope = update.rows.state_jacobian[:n] @ slope
        return state, slope, eta + update.innovations.mean @ seen, information + seen.T @ seen

    def cross(start: Gaussian, block: Any) -> tuple[Gaussian, Gaussian]:
        (state, slope, eta, information), (mean, covariance) = block, start
        both = jnp.column_stack([mean + covariance @ eta, covariance])
        both = slope @ jnp.linalg.solve(np.eye(n) + covariance @ information, both)
        spread = symmetrize(both[:, 1:] @ slope.T)
        return Gaussian(state.mean + both[:, 0], state.covariance + spread), start

    def filter_on(carry: Any, inputs: Any) -> Any:
        (state, total, is_precise), (x, is_real) = carry, inputs
        state, record, update = kernel.advance(declaration, state, x)
        total += jnp.where(is_real, record.log_evidence, 0.0)
        return state, total, is_precise & update.is_precise

    def run(step: Any, carry: Any, xs: Any) -> Any:
        each = jax.checkpoint(each_particle(step, count), prevent_cse=False)
        return lax.scan(lambda carry, x: (each(carry, x), None), carry, xs, len(steps))[0]

    vector, matrix = jnp.zeros((n, count)), jnp.zeros((n, n, count))
    sums = run(
        sum_up, (Gaussian(vector, matrix), matrix + np.eye(n)[..., None], vector, matrix), xs
    )
    starts = lax.scan(cross, first, particles_first(sums))[1]
    side_by_side = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), starts)
    nothing_yet = jnp.zeros(count), jnp.ones(count, bool)
    ends, totals, is_precise = run(filter_on, (side_by_side, *nothing_yet), (xs, steps < length))
    mean, covariance = (a[:-1] for a in particles_first(ends))
    sd = jnp.sqrt(jnp.abs(jnp.diagonal(covariance, 0, 1, 2)))
    meets = jnp.abs(mean - starts.mean[1:]) <= _SEAM * sd + 1e-14 * jnp.abs(mean)
    is_as_wide = jnp.abs(covariance - starts.covariance[1:]) <= _SEAM * sd[:, None] * sd[..., None]
    return totals.sum(), is_precise.all() & meets.all() & is_as_wide.all()
