"""Finds an element of a vector site that reaches the data only through a variance.

`linearity` follows whole arrays, and so misses a volatility that is stacked with a level. Here the
step's Jacobian is taken at a few arbitrary points, with the noise at zero and away from it.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cardiozoo.inference.declaration.agreement import stand_in
from cardiozoo.inference.declaration.declaration import Declaration, Layout
from cardiozoo.inference.declaration.noise_form import FromNoise
from cardiozoo.inference.declaration.sites import Observation, Site
from cardiozoo.inference.speed.compiling import ONCE, compiled

_POINTS = 16  # inputs and modes may choose which elements are observed


def unseen_element(declaration: Declaration) -> str | None:
    if "while" in declaration.transition.code.primitives:  # which has no reverse derivative
        return None
    latent = [site for site in declaration.noise_sites if site.has_gaussian_form]
    if all(np.prod(site.noise_shape) == 1 for site in latent):
        return None
    numbers = jax.tree.map(
        lambda a: stand_in(a) if isinstance(a, jax.core.Tracer) else a, declaration
    )
    with jax.core.eval_context():
        patterns = jax.device_get(_patterns(numbers))
    count, noise = _continuous(declaration).size, _noise(declaration)
    seen, relevant = (_behind_the_data(pattern, count) for pattern in patterns)
    lost = noise.unpack((relevant & ~seen)[count:])
    for site in latent:
        if lost[site.name].any():
            place = ", ".join(map(str, np.argwhere(lost[site.name])[0]))
            return f"'{site.name}[{place}]' reaches the data only through a variance"
    return None


def _continuous(declaration: Declaration) -> Layout:
    return Layout.of(v for v in declaration.states if not v.is_discrete)


def _noise(declaration: Declaration) -> Layout:
    return Layout.of_noise(s for s in declaration.transition.sites if s.has_gaussian_form)


def _behind_the_data(pattern: np.ndarray, count: int) -> np.ndarray:
    """`pattern` has rows for the new states and the residuals; columns, old states and noise."""
    found: Any = pattern[count:].any(0)
    for _ in range(count):
        found = found | pattern[:count][found[:count]].any(0)
    return found


@partial(compiled, options=ONCE)
def _patterns(declaration: Declaration) -> tuple[Array, Array]:
    states, noise = _continuous(declaration), _noise(declaration)

    def pattern(shift: Array, size: float) -> Array:
        def arbitrary(item: Any, place: int = 0) -> Array:
            share = (
                jnp.sin(shift * (3.7 + place) + jnp.arange(np.prod(item.shape))).reshape(item.shape)
                ** 2
            )
            is_float = jnp.issubdtype(item.dtype, jnp.floating)
            values = (
                0.2 + 0.6 * share if is_float else (97 * share).astype(int) % (item.categories or 8)
            )
            return values.astype(item.dtype)

        def otherwise(site: Site, _: Any, data: Observation | None) -> Array:
            return arbitrary(site)

        def step(point: Array) -> Array:
            old = {v.name: arbitrary(v, 1) for v in declaration.states} | states.unpack(
                point[: states.size]
            )
            rule = FromNoise(noise.unpack(point[states.size :]), otherwise)
            new, _ = declaration.step(
                old, [arbitrary(v, i) for i, v in enumerate(declaration.inputs)], rule
            )
            return jnp.concatenate([states.pack(new), *map(jnp.ravel, rule.residuals.values())])

        point = 0.2 + 0.6 * jnp.sin(shift + jnp.arange(states.size + noise.size)) ** 2
        return jax.jacrev(step)(point.at[states.size :].multiply(size)) != 0

    shifts = jnp.arange(1.0, _POINTS + 1)
    return jax.vmap(pattern, (0, None))(shifts, 0.0).any(0), jax.vmap(pattern, (0, None))(
        shifts, 1.0
    ).any(0)
