"""A model's parameters as one unconstrained vector."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.distributions import biject_to, constraints
from numpyro.infer import init_to_median
from numpyro.infer.util import log_density

from cardiozoo.inference.declaration.capture import HANDLER_STACK
from cardiozoo.inference.declaration.fold import Fold
from cardiozoo.inference.parameters.unknowns import draw_parameters


class ParameterSpace:
    """Use it with 64-bit types enabled."""

    def __init__(self, fold: Fold) -> None:
        self._prior = lambda: draw_parameters(fold)
        self.centre, self._unravel = ravel_pytree(self._typical(jax.random.key(0)))

    def typical(self, key: Array) -> Array:
        """A point near the prior's median."""
        return ravel_pytree(self._typical(key))[0]

    def constrain(self, point: Array) -> tuple[dict[str, Array], Array, Array]:
        """The parameters, their log prior, and the log Jacobian of the map to them."""
        free, values, jacobians = self._unravel(point), {}, []

        def place(site: dict[str, Any]) -> Any:
            if (name := site.get("name", "")) not in free or site["type"] not in (
                "sample",
                "param",
            ):
                return None
            transform = biject_to(_support(site))
            values[name] = transform(free[name])
            jacobians.append(jnp.sum(transform.log_abs_det_jacobian(free[name], values[name])))
            return values[name]

        with HANDLER_STACK:
            placed = handlers.substitute(self._prior, substitute_fn=place)
            log_prior, _ = log_density(placed, (), {}, {})
        return values, log_prior, sum(jacobians, jnp.zeros(()))

    def _typical(self, key: Array) -> dict[str, Array]:
        started = handlers.substitute(handlers.seed(self._prior, key), substitute_fn=init_to_median)
        with HANDLER_STACK, handlers.trace() as sites:
            values = started()
        return {
            n: biject_to(_support(sites[n])).inv(jnp.asarray(v, float)) for n, v in values.items()
        }


def _support(site: dict[str, Any]) -> Any:
    if site["type"] == "param":
        return site["kwargs"].get("constraint", constraints.real)
    return site["fn"].support
