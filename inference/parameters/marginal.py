"""`marginalize`: a NumPyro model over the parameters alone."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from jax import Array
from jax.flatten_util import ravel_pytree

from cardiozoo.inference.declaration.capture import ParameterPass
from cardiozoo.inference.declaration.declaration import Declaration
from cardiozoo.inference.declaration.reader import Model, parameter_sites
from cardiozoo.inference.errors import DeclarationError, UnsupportedModelError
from cardiozoo.inference.kalman.filter import KalmanFilter
from cardiozoo.inference.parameters.evidence import MethodFactory, log_evidence, reading_at
from cardiozoo.inference.precision import float64
from cardiozoo.inference.switching.filter import SwitchingKalmanFilter

_FORWARD_MODE_LIMIT = 12  # up to this many parameters, one loop with tangents beats two loops


def marginalize(model: Model, method: MethodFactory | None = None) -> Model:
    """The model with its states integrated out, for NumPyro's NUTS and SVI.

    `method` is `KalmanFilter` or `SwitchingKalmanFilter`, by default the one that fits. The
    likelihood is computed in float64 whatever JAX's setting, and has first derivatives.
    """
    if method and not isinstance(method(model), KalmanFilter | SwitchingKalmanFilter):
        raise UnsupportedModelError(
            "marginalize takes KalmanFilter or SwitchingKalmanFilter: a particle filter's evidence "
            "is noisy and has no gradient. Use ParticleMarginalMH with it."
        )

    @wraps(model, updated=())
    def marginal(*args: Any, **kwargs: Any) -> None:
        values = draw_parameters(model, args, kwargs)

        def evidence(values: dict[str, Array]) -> Array:
            reading = reading_at(model, values, args, kwargs)
            chosen = (method or _fitting(reading.declaration))(model)
            return log_evidence(chosen, reading, jax.random.key(0))

        numpyro.factor("log_evidence", _in_float64(evidence, values))

    return marginal


def draw_parameters(model: Model, args: Any, kwargs: Any) -> dict[str, Array]:
    """Sample the model's parameters under the caller's handlers, and nothing else of it."""
    with float64():
        names = parameter_sites(model, *args, **kwargs)
    values = ParameterPass(names).run(model, *args, **kwargs)
    if not values:
        raise DeclarationError(
            "The model has no free parameter. Sample one before the scan and use it in the step."
        )
    for name, value in values.items():
        if not jnp.issubdtype(jnp.result_type(value), jnp.floating):
            raise DeclarationError(
                f"Parameter '{name}' is discrete. Fix it, or put it in the carry as a state."
            )
    return values


def _fitting(declaration: Declaration) -> MethodFactory:
    is_switching = SwitchingKalmanFilter._obstacle(declaration) is None
    return (
        SwitchingKalmanFilter
        if is_switching and KalmanFilter._obstacle(declaration)
        else KalmanFilter
    )


def _in_float64(function: Callable[[Any], Array], values: dict[str, Array]) -> Array:
    """JAX differentiates outside `enable_x64`, so a custom rule takes the gradient inside."""
    with float64():
        unravel = ravel_pytree({k: jnp.zeros(jnp.shape(v)) for k, v in values.items()})[1]
    flat = ravel_pytree(values)[0]

    def value(flat: Array) -> Array:
        return function(unravel(flat))

    def value_and_gradient(flat: Array) -> tuple[Array, Array]:
        if flat.size > _FORWARD_MODE_LIMIT:
            return jax.value_and_grad(value)(flat)
        push = jax.vmap(lambda tangent: jax.jvp(value, (flat,), (tangent,)), out_axes=(None, 0))
        return push(jnp.eye(flat.size))

    def widened(compute: Callable[[Array], Any], flat: Array) -> Any:
        with float64():
            results = jax.jit(compute)(flat.astype(float))
            return jax.tree.map(lambda result: result.astype(flat.dtype), results)

    @jax.custom_jvp
    def evidence(flat: Array) -> Array:
        return widened(value, flat)

    @evidence.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        total, gradient = widened(value_and_gradient, primals[0])
        return total, (gradient * tangents[0]).sum()

    return evidence(flat)
