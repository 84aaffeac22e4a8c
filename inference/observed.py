"""What each observed site saw."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr

from cardiozoo.inference.declaration.declaration import Declaration, Layout, Reading, Values
from cardiozoo.inference.declaration.influence import influence, known_states
from cardiozoo.inference.declaration.program import site_p
from cardiozoo.inference.declaration.sites import Observation, Site
from cardiozoo.inference.loop import CHUNK, chunk_holding, run_forward
from cardiozoo.inference.result import dataset
from cardiozoo.inference.speed.compiling import ONCE, compiled


def observed_data(reading: Reading, known: Any = None) -> tuple[xr.Dataset, dict[str, Any]]:
    """The data, with NaN where they were missing.

    They may rest on states that follow from the inputs, such as a counter. Those start from `known`
    if it is given, and their last values are returned too.
    """
    declaration = reading.declaration
    if plain := _as_passed(reading):
        return dataset(plain), {}
    code, names = declaration.transition.code, known_states(declaration)
    causes = frozenset[int]().union(*influence(code).data.values())
    slots = zip(declaration.states, code.inputs, strict=False)
    if not any(v.name in names and slot in causes for v, slot in slots):
        known = {}
    elif not known:
        known = _first(declaration, tuple(sorted(names)))
    chunk = chunk_holding(16 * Layout.of(declaration.inputs).size, 16 * CHUNK)
    known, values = run_forward(_observe, declaration, known, reading.xs, reading.length, chunk)
    return dataset(values), known


def _as_passed(reading: Reading) -> Values | None:
    """The data, if each site observes one of the scan's series, with no mask."""
    code, found = reading.declaration.transition.code, {}
    series = dict(zip(code.inputs[len(reading.declaration.states) :], reading.xs, strict=True))
    for _, params, atoms, _ in (own for own in code.instructions if own.primitive is site_p):
        if (site := params["site"]).observed:
            slot = params["tree"].unflatten(atoms)[1].value
            if site.is_masked or not isinstance(slot, int) or slot not in series:
                return None
            found[site.name] = np.array(series[slot], float)
    return dict(sorted(found.items()))


@dataclass
class _Notes:
    seen: Values

    def __call__(self, site: Site, _: Any, data: Observation | None) -> Any:
        if data is None:
            return jnp.zeros(site.shape, site.dtype)
        self.seen[site.name] = jnp.where(data.present, data.value, jnp.nan)
        return jnp.where(data.present, data.value, 0.0)


@partial(compiled, options=ONCE, static=("names",))
def _first(declaration: Declaration, names: tuple[str, ...]) -> Values:
    state = declaration.start(_Notes({}))
    return {name: state[name] for name in names}


def _observe(declaration: Declaration, known: Values, x: Any) -> tuple[Values, Values]:
    zeros = {v.name: jnp.zeros(v.shape, v.dtype) for v in declaration.states}
    state, _ = declaration.step(zeros | known, x, notes := _Notes({}))
    return {name: state[name] for name in known}, notes.seen
