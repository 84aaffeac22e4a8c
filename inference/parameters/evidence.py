"""A filter's log evidence as a JAX function of the model's parameters."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from numpyro import handlers

from cardiozoo.inference.declaration.declaration import Reading
from cardiozoo.inference.declaration.reader import Model, read
from cardiozoo.inference.errors import UnsupportedModelError
from cardiozoo.inference.method import Filter

MethodFactory = Callable[[Model], Any]
"""A method's class, or a `functools.partial` of it with its options."""


def reading_at(model: Model, values: dict[str, Any], args: Any, kwargs: Any) -> Reading:
    wide = {name: jnp.asarray(value, float) for name, value in values.items()}
    return read(handlers.substitute(model, wide), *args, **kwargs)


def log_evidence(method: Filter, reading: Reading, key: Array) -> Array:
    declaration = reading.declaration
    method._check(declaration)
    kernel = method._kernel(declaration)

    def step(carry: tuple[Any, Array], x: Any) -> tuple[tuple[Any, Array], None]:
        state, record = kernel(declaration, carry[0], x)
        if not hasattr(record, "log_evidence"):
            raise UnsupportedModelError(
                f"{type(method).__name__} defines no evidence, so it cannot weigh parameters. Use "
                "a Kalman filter, ParticleFilter or MarginalizedParticleFilter."
            )
        return (state, carry[1] + record.log_evidence), None

    first = kernel.start(declaration, key), jnp.zeros(())
    return lax.scan(step, first, reading.xs, length=reading.length)[0][1]
