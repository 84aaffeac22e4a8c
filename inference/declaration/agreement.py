"""Checks a reading against NumPyro's own log density of the untouched model.

NumPyro runs the model at some point. The reading replays that point, and every site must have the
same density at every step. This happens once for each structure.
"""

from collections.abc import Hashable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cardiozoo.inference.declaration.binding import bind
from cardiozoo.inference.declaration.capture import Message, as_array
from cardiozoo.inference.declaration.declaration import Reading, Values
from cardiozoo.inference.declaration.fold import Fold
from cardiozoo.inference.declaration.numpyro_runs import run_at_a_point
from cardiozoo.inference.declaration.outline import NOWHERE, Placement
from cardiozoo.inference.declaration.sites import Observation, Site, log_likelihood, mask_of
from cardiozoo.inference.errors import DeclarationError
from cardiozoo.inference.speed import shelf
from cardiozoo.inference.speed.compiling import ONCE, compiled
from cardiozoo.inference.speed.overlap import postpone

_TOLERANCE = 1e-4  # relative; a model may compute in float32
_NUDGE = 1e-12  # a second replay, disturbed by this, shows where rounding grows chaotically
_ENOUGH_STEPS = 256  # if nothing but the scan's own arguments depends on the length

_agreed: set[Hashable] = set()


class _NumPyroCannotRunError(Exception):
    """Then the model has no meaning there to depart from."""


def check_agreement(fold: Fold, reading: Reading) -> None:
    survey = fold.survey
    sites = tuple((name, outer.role) for name, outer in survey.sites.items())
    key = jax.tree.structure(reading.declaration), sites, survey.habits, fold.parameters
    if key in _agreed:
        return
    if (place := shelf.place_for("agreed", key)) and place.exists():
        _agreed.add(key)
    else:
        postpone(lambda: _check(fold, key, place))


def _check(fold: Fold, key: Hashable, place: Path | None) -> None:
    try:
        closed, shapes = jax.make_jaxpr(lambda: _compare(fold), return_shape=True)()
    except _NumPyroCannotRunError:
        shapes = {}
    if shapes:
        numbers = [stand_in(c) if isinstance(c, jax.core.Tracer) else c for c in closed.consts]
        with jax.core.eval_context():
            compute = compiled(lambda c: jax.core.eval_jaxpr(closed.jaxpr, c), ONCE)
            results = jax.tree.unflatten(
                jax.tree.structure(shapes), jax.device_get(compute(numbers))
            )
        for name, (theirs, ours) in results.items():
            _require_equal(name, theirs, *ours)
    _agreed.add(key)
    if place:
        shelf.put(place)


def stand_in(tracer: Any) -> np.ndarray:
    """Numbers for what the caller's `jit` or `grad` keeps abstract."""
    if jnp.issubdtype(tracer.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():
            return jax.random.split(jax.random.key(0), tracer.shape)  # type: ignore[return-value]
    values = np.random.default_rng(0).uniform(0.2, 0.8, tracer.shape)
    is_float = jnp.issubdtype(tracer.dtype, jnp.floating)
    return np.asarray(values if is_float else values > 0.5, tracer.dtype)


def _require_equal(name: str, theirs: np.ndarray, ours: np.ndarray, nudged: np.ndarray) -> None:
    with np.errstate(invalid="ignore", over="ignore"):
        slack = _TOLERANCE * (1 + np.abs(theirs)) + 1e3 * np.nan_to_num(np.abs(ours - nudged))
        wrong = np.isfinite(theirs) & ~(np.abs(ours - theirs) <= slack)
    if wrong.any():
        at = int(np.argmax(wrong))
        raise DeclarationError(
            f"The backend would misread site '{name}': at a test point, NumPyro gives it a log "
            f"density of {theirs[at]:.6g}{f' at step {at}' if len(theirs) > 1 else ''}, and the "
            f"reading {ours[at]:.6g}. Look for a handler of your own, a distribution whose "
            "parameters broadcast differently once stacked over time, or a model that changes "
            "from call to call. Declare that site plainly inside the scan."
        )


def _compare(fold: Fold) -> dict[str, tuple[Array, Array]]:
    """By site: NumPyro's log densities, NaN where there is nothing to compare, and ours twice."""
    survey = fold.survey
    is_short = survey.is_bare and not fold.series and not fold.observed and survey.scan
    steps = min(fold.length, _ENOUGH_STEPS) if is_short else None
    try:
        messages = run_at_a_point(survey, steps)
        theirs = {
            name: _log_density(msg) for name, msg in messages.items() if msg["type"] == "sample"
        }
    except Exception as error:  # any: it comes from the user's code or from NumPyro
        raise _NumPyroCannotRunError from error
    reading = bind(fold, {name: messages[name]["value"] for name in fold.parameters})
    if steps:
        reading = reading.between(0, steps)
    every, declaration = np.arange(reading.length), reading.declaration
    placements = {n: p for n, p in reading.outline.placements.items() if n in theirs}
    layers = {layer for placement in placements.values() for layer in placement.layers}
    for site in declaration.transition.sites:
        if site.name not in layers:
            placements[site.name] = Placement(0, every, {site.name: every})
    whole = [site.name for site in declaration.initial.sites if site.name in messages]
    first = {name: messages[name]["value"] for name in whole}
    for name, placement in placements.items():
        value = _value(messages[name])
        first |= {own: value.take(i, placement.axis) for i, own in enumerate(placement.head)}
    series = {
        layer: placement.by_step(layer, _value(messages[name]))
        for name, placement in placements.items()
        for layer in placement.layers
    }
    starts, (densities, gaps) = jax.vmap(lambda nudge: _replay(reading, first, series, nudge))(
        jnp.array([0, _NUDGE])
    )
    found = {name: (theirs[name].sum()[None], starts[name][:, None]) for name in whole}
    for name, placement in placements.items():
        own = theirs[name]
        if own.size <= max(_value(messages[name]).size, reading.length):  # else NumPyro's is awry
            found[name] = _paired(placement, own, starts | densities, gaps)
    return found


def _paired(placement: Placement, theirs: Array, densities: Values, gaps: Values) -> Any:
    has_time = placement.axis is not None and placement.axis < theirs.ndim
    totals: Any = [], [], []
    for layer, index in placement.layers.items():
        here = np.flatnonzero(index != NOWHERE)
        totals[0].append(placement.by_step(layer, theirs)[here] if has_time else theirs[None])
        totals[1].append(densities[layer][:, here])
        totals[2].append(gaps[layer][0, here])
    ours, is_gap = jnp.concatenate(totals[1], 1), jnp.concatenate(totals[2])
    if not has_time:
        ours = jnp.column_stack([ours, *(densities[name] for name in placement.head)])
        return jnp.where(is_gap.any(), jnp.nan, theirs.sum())[None], ours.sum(1, keepdims=True)
    by_step = jnp.concatenate(totals[0]).reshape(len(is_gap), -1).sum(1)
    return jnp.where(is_gap, jnp.nan, by_step), ours


def _value(msg: Message) -> Array:
    value = as_array(msg["value"])
    return jnp.broadcast_to(value, jnp.broadcast_shapes(value.shape, msg["fn"].shape()))


def _log_density(msg: Message) -> Array:
    """As in `numpyro.infer.util.log_density`, before its sum."""
    value = as_array(msg["value"])
    return msg["fn"].log_prob(jnp.asarray(value)) * (1.0 if msg["scale"] is None else msg["scale"])


def _replay(reading: Reading, first: Values, series: Values, nudge: Array) -> Any:
    class Score:
        def __init__(self, values: Values) -> None:
            self.values, self.densities, self.gaps = values, {}, {}  # type: ignore[var-annotated]

        def __call__(self, site: Site, distribution: Any, data: Observation | None) -> Array:
            value = jnp.broadcast_to(self.values[site.name], site.shape)
            if data is None:
                data = Observation(value, jnp.broadcast_to(mask_of(distribution), site.shape))
                self.gaps[site.name] = jnp.array(False)
            else:  # a masked datum must reach the later code without the site's help
                self.gaps[site.name] = jnp.isnan(data.value).any()
                value = jnp.where(data.present, data.value, jnp.where(site.lacks(data), value, 1))
            self.densities[site.name] = log_likelihood(site, distribution, data)
            return value

    def step(state: Values, inputs: Any) -> tuple[Values, Any]:
        state = {n: v * (1 + nudge) if v.dtype.kind == "f" else v for n, v in state.items()}
        state, _ = reading.declaration.step(state, inputs[0], score := Score(inputs[1]))
        return state, (score.densities, score.gaps)

    state = reading.declaration.start(start := Score(first))
    return start.densities, lax.scan(step, state, (reading.xs, series), reading.length)[1]
