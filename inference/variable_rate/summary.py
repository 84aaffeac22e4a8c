"""Weighted moments and probabilities of the particles, and the dataset that they become.

All that is reported of a particle lies in one row, so that a whole block is pooled at once.
"""

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from cardiozoo.inference.declaration.declaration import Declaration, Layout, Variable
from cardiozoo.inference.result import dataset, moments
from cardiozoo.inference.variable_rate.particle import Move, diagonal
from cardiozoo.inference.variable_rate.plan import Plan

_TIMING = "changepoint timing"  # whether there is one, and the fraction of the step before it


def describe_move(plan: Plan, declaration: Declaration, move: Move) -> tuple[Array, Array]:
    """The particle's row of means and its row of variances."""
    particle, fraction = move.particle, move.timing.fraction
    values = particle.values | particle.mean | move.reports
    for v in _variables(declaration):
        if v.categories:
            values[v.name] = values[v.name][..., None] == np.arange(v.categories)
        elif v.is_angle:
            values[v.name] = jnp.stack([jnp.cos(values[v.name]), jnp.sin(values[v.name])], -1)
    values[_TIMING] = (fraction < 1) * jnp.stack([jnp.ones(()), fraction])
    layout = _layout(declaration)
    spreads = {name: jnp.zeros(shape) for name, shape in layout.shapes}
    spreads |= plan.linear.unpack(diagonal(particle.covariance))
    return layout.pack(values), layout.pack(spreads | plan.reports.unpack(move.report_variance))


def pool(rows: tuple[Array, Array], weights: Array) -> Array:
    """(steps, 2, row) means and variances, from rows of shape (steps, particles, row)."""

    def average(array: Array) -> Array:
        return jnp.where(weights[:, None] > 0, weights[:, None] * array, 0.0).sum(1)

    mean = average(rows[0])
    return jnp.stack([mean, average(rows[1] + (rows[0] - mean[:, None]) ** 2)], 1)


def summary_dataset(declaration: Declaration, runs: np.ndarray) -> xr.Dataset:
    """`runs` holds what `pool` gave in each independent run."""
    layout, centres = _layout(declaration), runs[:, :, 0]
    means = layout.unpack(centres.mean(0))
    variances = layout.unpack(runs[:, :, 1].mean(0) + centres.var(0))
    arrays = {}
    for v in _variables(declaration):
        mean, variance = means[v.name], variances[v.name]
        if v.categories:
            arrays[f"{v.name}_prob"] = np.minimum(mean, 1.0)
            continue
        if v.is_angle:
            arrow = mean @ np.array([1, 1j])
            mean, variance = np.angle(arrow), -2 * np.log(np.maximum(np.abs(arrow), 1e-300))
        arrays |= moments({v.name: mean}, {v.name: variance})
    chance, first = means[_TIMING].T
    given, name = np.where(chance > 0, chance, np.nan), "changepoint_fraction"
    variance = (variances[_TIMING][:, 1] + first**2) / given - (first / given) ** 2
    arrays |= moments({name: first / given}, {name: variance})
    return dataset(arrays | {"changepoint_prob": np.minimum(chance, 1.0)})


def _layout(declaration: Declaration) -> Layout:
    def shape(v: Variable) -> tuple[int, ...]:
        return (*v.shape, v.categories or 2) if v.categories or v.is_angle else v.shape

    return Layout((*((v.name, shape(v)) for v in _variables(declaration)), (_TIMING, (2,))))


def _variables(declaration: Declaration) -> tuple[Variable, ...]:
    return (*declaration.states, *declaration.reports)
