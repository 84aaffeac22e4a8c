"""From a weighted cloud to estimates, and from a run's records to result groups."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from cardiozoo.inference.declaration.declaration import Declaration, Values, Variable
from cardiozoo.inference.errors import InferenceError
from cardiozoo.inference.linalg import wrap
from cardiozoo.inference.particle.motion import Move
from cardiozoo.inference.result import Groups, dataset, moments, require_finite
from cardiozoo.inference.speed import fastmath
from cardiozoo.inference.speed.lanes import particles_first


class Estimates(NamedTuple):
    centres: Values
    variances: Values
    probabilities: Values


class Record(NamedTuple):
    """A step of a method that has no evidence."""

    estimates: Estimates
    stats: Values
    cloud: Values


class EvidenceRecord(NamedTuple):
    estimates: Estimates
    stats: Values
    cloud: Values
    log_evidence: Array


def estimate(
    declaration: Declaration, moves: Move, weights: Array, centres: Values | None = None
) -> Estimates:
    """Means, or the given `centres`, and the spread about them. Angles are averaged as angles."""
    found = Estimates(dict(centres or {}), {}, {})

    def average(values: Array) -> Array:
        return jnp.where(weights > 0, weights * values, 0.0).sum(-1)  # the dead may hold NaN

    for v in _variables(declaration):
        values = moves.values[v.name]
        if v.categories:
            matches = values[..., None, :] == jnp.arange(v.categories)[:, None]
            found.probabilities[v.name] = average(matches)
            continue
        if centres is None and v.is_angle:
            sine, cosine = average(fastmath.sin(values)), average(fastmath.cos(values))
            found.centres[v.name] = jnp.arctan2(sine, cosine)
        elif centres is None:
            found.centres[v.name] = average(values)
        offsets = values - found.centres[v.name][..., None]
        squares = (wrap(offsets) if v.is_angle else offsets) ** 2
        found.variances[v.name] = average(squares + moves.variances.get(v.name, 0.0))
    return found


def cloud_of(moves: Move, log_weights: Array) -> Values:
    spreads = {f"{name}_sd": jnp.sqrt(jnp.maximum(v, 0)) for name, v in moves.variances.items()}
    return particles_first(moves.values | spreads | {"log_weight": log_weights})


def require_survivors(record: Any) -> None:
    if (dead := ~np.isfinite(record.stats["ess"])).any():
        raise InferenceError(
            f"Every particle has weight zero at time step {int(dead.argmax())}. Look there for an "
            "observation that is infinite or that the model rules out, or a NaN among the inputs. "
            "More particles or an observation noise with wider tails may help."
        )
    require_finite(record.estimates)


def filter_groups(declaration: Declaration, runs: Sequence[Any]) -> Groups:
    """Estimates pool the independent `runs`; the rest gains a `chain` axis if there are several."""
    for record in runs:
        require_survivors(record)
    centres, variances, probabilities = _pool(declaration, [record.estimates for record in runs])
    arrays = centres | moments({name: centres[name] for name in variances}, variances)
    arrays |= {f"{name}_prob": values for name, values in probabilities.items()}
    stats = [record.stats for record in runs]
    if isinstance(runs[0], EvidenceRecord):
        stats = [record.stats | {"log_evidence_increment": record.log_evidence} for record in runs]
    groups = {"filtered": dataset(arrays), "sample_stats": by_chain(stats, ("time",))}
    if runs[0].cloud:
        groups["particles"] = by_chain([record.cloud for record in runs], ("time", "particle"))
    return groups


def by_chain(runs: Sequence[Any], dims: tuple[str, ...]) -> xr.Dataset:
    if len(runs) == 1:
        return dataset(runs[0], dims)
    return dataset(jax.tree.map(lambda *parts: np.stack(parts), *runs), ("chain", *dims))


def _pool(declaration: Declaration, runs: Sequence[Estimates]) -> Estimates:
    if len(runs) == 1:
        return runs[0]
    stacked = jax.tree.map(lambda *parts: np.stack(parts), *runs)
    pooled = jax.tree.map(lambda array: array.mean(0), stacked)
    for v in _variables(declaration):
        if v.name in pooled.variances:
            offsets = stacked.centres[v.name] - pooled.centres[v.name]
            if v.is_angle:
                arrows = np.exp(1j * stacked.centres[v.name])
                pooled.centres[v.name] = np.angle(arrows.sum(0))
                offsets = np.angle(arrows * np.exp(-1j * pooled.centres[v.name]))
            pooled.variances[v.name] += (offsets**2).mean(0)
    return pooled


def _variables(declaration: Declaration) -> tuple[Variable, ...]:
    return *declaration.states, *declaration.reports
