"""A float64 computation inside a caller's float32 `jit`, `vmap` or `grad`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from cardiozoo.inference.declaration.graph import primitives_in
from cardiozoo.inference.kalman.linearize import direction
from cardiozoo.inference.precision import float64

_FORWARD_MODE_LIMIT = 12  # up to this many parameters, one loop with tangents beats two loops


def in_float64(compute: Callable[[], Array]) -> Array:
    """The scalar `compute()`, in the caller's precision. It may close over the caller's tracers.

    JAX differentiates outside `enable_x64`, so a custom rule takes the gradient inside.
    """
    dtype = jnp.result_type(float)
    with float64():
        closed = jax.make_jaxpr(compute)()
    numbers = [None if isinstance(c, jax.core.Tracer) else c for c in closed.consts]
    tracers = {i: c for i, c in enumerate(closed.consts) if isinstance(c, jax.core.Tracer)}
    jaxpr, mode = closed.jaxpr, direction(primitives_in(closed.jaxpr))

    def value(given: dict[int, Array]) -> Array:
        return jax.core.eval_jaxpr(jaxpr, [given.get(i, c) for i, c in enumerate(numbers)])[0]

    def shielded(function: Callable[..., Any]) -> Callable[..., Any]:
        return function if dtype == jnp.float64 else _batched_in_float64(function)

    @jax.custom_jvp
    def narrowed(given: dict[int, Array]) -> Array:
        with float64():
            return shielded(value)(given).astype(dtype)

    def differentiated(given: dict[int, Array], varied: dict[int, Array]) -> Any:
        flat, unravel = ravel_pytree(varied)

        def of_flat(flat: Array) -> Array:
            return value(given | unravel(flat))

        if mode == "reverse" or (mode is None and flat.size > _FORWARD_MODE_LIMIT):
            total, gradient = jax.value_and_grad(of_flat)(flat)
        else:
            push = jax.vmap(lambda t: jax.jvp(of_flat, (flat,), (t,)), out_axes=(None, 0))
            total, gradient = push(jnp.eye(flat.size, dtype=flat.dtype))
        return total.astype(dtype), unravel(gradient.astype(flat.dtype))

    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        (given,), (changes,) = primals, tangents
        varied = {
            i: jnp.asarray(given[i]) for i, t in changes.items() if not isinstance(t, SymbolicZero)
        }
        varied = {i: v for i, v in varied.items() if jnp.issubdtype(v.dtype, jnp.floating)}
        with float64():
            total, gradient = shielded(differentiated)(given, varied)
        return total, sum(
            ((gradient[i] * changes[i]).sum().astype(dtype) for i in varied), jnp.zeros((), dtype)
        )

    narrowed.defjvp(rule, symbolic_zeros=True)
    return narrowed(tracers)


def _batched_in_float64(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `vmap` over traced code runs in the caller's precision, and would narrow each product."""
    shielded = jax.custom_batching.custom_vmap(function)

    @shielded.def_vmap
    def rule(size: int, is_batched: Any, *args: Any) -> Any:
        axes = jax.tree.map(lambda own: 0 if own else None, tuple(is_batched))
        with float64():
            results = _batched_in_float64(jax.vmap(function, axes, axis_size=size))(*args)
        return results, jax.tree.map(lambda _: True, results)

    return shielded
