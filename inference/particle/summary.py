"""From a weighted cloud to estimates, and from a run's records to result groups."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array
from scipy.special import ndtri

from cardiozoo.inference.declaration.declaration import Declaration, Layout, Values, Variable
from cardiozoo.inference.errors import InferenceError
from cardiozoo.inference.linalg import wrap
from cardiozoo.inference.particle.motion import Move
from cardiozoo.inference.result import Groups, dataset, moments, require_finite
from cardiozoo.inference.speed import fastmath
from cardiozoo.inference.speed.lanes import particles_first, take


class Estimates(NamedTuple):
    centres: Values
    variances: Values
    probabilities: Values


class Weighed(NamedTuple):
    """What a step records."""

    estimates: Estimates
    stats: Values
    cloud: Values
    log_evidence: Array | None


def estimate(
    declaration: Declaration, moves: Move, weights: Array, best: Array | None
) -> Estimates:
    """Means, or the `best` particle's values, and the spread about them."""
    variables = {name: Variable(name, (), a.dtype) for name, a in moves.values.items()}
    variables |= {v.name: v for v in _variables(declaration)}
    features, centres, squares = {}, {} if best is None else take(moves.values, best), {}
    for name, values in moves.values.items():
        if categories := variables[name].categories:
            features[name] = values[..., None, :] == np.arange(categories)[:, None]
        elif best is None:
            is_angle = variables[name].is_angle
            features[name] = (
                jnp.stack([fastmath.sin(values), fastmath.cos(values)]) if is_angle else values
            )
    means = _averages(features, weights)
    for name, values in moves.values.items():
        if not (v := variables[name]).categories:
            if best is None:
                centres[name] = jnp.arctan2(*means.pop(name)) if v.is_angle else means.pop(name)
            offsets = values - centres[name][..., None]
            squares[name] = (wrap(offsets) if v.is_angle else offsets) ** 2 + moves.variances.get(
                name, 0.0
            )
    return Estimates(centres, _averages(squares, weights), means)


def _averages(arrays: Values, weights: Array) -> Values:
    """In one product, which is far less to compile than a sum for each. The dead may hold NaN."""
    if not arrays:
        return {}
    rows = (a.reshape(-1, len(weights)).astype(float) for a in arrays.values())
    table = jnp.concatenate([jnp.where(weights > 0, own, 0.0) for own in rows])
    return Layout(tuple((name, a.shape[:-1]) for name, a in arrays.items())).unpack(table @ weights)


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
    arrays |= {f"{name}_prob": np.minimum(values, 1) for name, values in probabilities.items()}
    stats = [{name: _as_reported(name, own) for name, own in run.stats.items()} for run in runs]
    if runs[0].log_evidence is not None:
        stats = [
            own | {"log_evidence_increment": run.log_evidence}
            for own, run in zip(stats, runs, strict=True)
        ]
    groups = {"filtered": dataset(arrays), "sample_stats": by_chain(stats, ("time",))}
    if runs[0].cloud:
        groups["particles"] = by_chain([record.cloud for record in runs], ("time", "particle"))
    return groups


def _as_reported(name: str, values: np.ndarray) -> np.ndarray:
    """A rank becomes the standard normal score that a Kalman filter's innovation is."""
    return ndtri(np.clip(values, 1e-16, 1 - 1e-16)) if name.endswith("_innovation") else values


def by_chain(runs: Sequence[Any], dims: tuple[str, ...]) -> xr.Dataset:
    if len(runs) == 1:
        return dataset(runs[0], dims)
    return dataset(jax.tree.map(lambda *parts: np.stack(parts), *runs), ("chain", *dims))


def _pool(declaration: Declaration, runs: Sequence[Estimates]) -> Estimates:
    if len(runs) == 1:
        return runs[0]
    stacked = jax.tree.map(lambda *parts: np.stack(parts), *runs)
    pooled = jax.tree.map(lambda array: array.mean(0), stacked)
    angles = {v.name for v in _variables(declaration) if v.is_angle}
    for name in pooled.variances:
        offsets = stacked.centres[name] - pooled.centres[name]
        if name in angles:
            arrows = np.exp(1j * stacked.centres[name])
            pooled.centres[name] = np.angle(arrows.sum(0))
            offsets = np.angle(arrows * np.exp(-1j * pooled.centres[name]))
        pooled.variances[name] += (offsets**2).mean(0)
    return pooled


def _variables(declaration: Declaration) -> tuple[Variable, ...]:
    return *declaration.states, *declaration.reports
