"""Refuses a mask on a latent site if anything unmasked rests on the masked part.

There NumPyro drops the site's density, which leaves it with a flat prior. The backend draws it as
declared. The two agree only if nothing that counts depends on it, as in padding after a sequence.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cardiozoo.inference.declaration.agreement import stand_in
from cardiozoo.inference.declaration.declaration import Declaration, Reading, Values
from cardiozoo.inference.declaration.sites import (
    Observation,
    Site,
    log_densities,
    mask_of,
    some_value,
)
from cardiozoo.inference.errors import DeclarationError
from cardiozoo.inference.loop import run_forward
from cardiozoo.inference.speed.compiling import ONCE, compiled


def check_masks(reading: Reading) -> None:
    declaration = reading.declaration
    sites = (*declaration.initial.sites, *declaration.noise_sites)
    if not (masked := [site.name for site in sites if _is_suspect(site)]):
        return
    leaves, tree = jax.tree.flatten((declaration, reading.xs))
    traced = [leaf for leaf in leaves if isinstance(leaf, jax.core.Tracer)]
    if any(not jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in traced):
        return  # the mask itself may be unknown
    numbers = [stand_in(leaf) if isinstance(leaf, jax.core.Tracer) else leaf for leaf in leaves]
    declaration, xs = jax.tree.unflatten(tree, numbers)
    with jax.core.eval_context():
        _, changed = run_forward(_step, declaration, _start(declaration), xs, reading.length)
    for name, steps in changed.items():
        if steps.any():
            raise DeclarationError(
                f"A mask hides the density of the latent site {' or '.join(map(repr, masked))}, "
                f"but '{name}' rests on the hidden part at step {np.argmax(steps)}. For missing "
                "data, mask the observed site alone, or pass NaN."
            )


def _is_suspect(site: Site) -> bool:
    return site.is_masked and not site.observed and not site.is_flat


class _Point:
    """A rule that takes some value; given an `other`, its values wherever they are unmasked."""

    def __init__(self, shift: Array, other: "_Point | None" = None) -> None:
        self._shift, self._other = shift, other
        self.values: Values = {}
        self.densities: Values = {}

    def __call__(self, site: Site, distribution: Any, data: Observation | None) -> Array:
        value = some_value(site, distribution, self._shift + len(self.values) / 7)
        counts = jnp.broadcast_to(mask_of(distribution), site.shape)
        if self._other is not None:
            value = jnp.where(
                counts | (not _is_suspect(site)), self._other.values[site.name], value
            )
        if data is not None:
            value = jnp.where(data.present, data.value, value)
        self.values[site.name] = value
        self.densities[site.name] = log_densities(
            site, distribution, data or Observation(value, counts)
        )
        return value


@partial(compiled, options=ONCE)
def _start(declaration: Declaration) -> Any:
    one = _Point(jnp.zeros(()))
    return jnp.zeros(()), declaration.start(one), declaration.start(_Point(jnp.array(0.3), one))


def _step(declaration: Declaration, carry: Any, x: Any) -> tuple[Any, Values]:
    time, one = carry[0] + 1, _Point(carry[0] + 1)
    two = _Point(time + 0.3, one)
    states = [
        declaration.step(s, x, rule)[0] for s, rule in zip(carry[1:], (one, two), strict=True)
    ]
    changed = {
        name: ~jnp.isclose(own, two.densities[name], 1e-9, 1e-9, equal_nan=True).all()
        for name, own in one.densities.items()
    }
    return (time, *states), changed
