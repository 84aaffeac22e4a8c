"""`fit_parameters`: the posterior's mode."""

from typing import Any

import jax
import numpy as np
from jax import Array
from numpyro.infer.util import log_density

from cardiozoo.inference.declaration.capture import HANDLER_STACK
from cardiozoo.inference.declaration.reader import Model
from cardiozoo.inference.errors import InferenceError
from cardiozoo.inference.parameters.evidence import MethodFactory
from cardiozoo.inference.parameters.marginal import marginalize
from cardiozoo.inference.parameters.space import ParameterSpace
from cardiozoo.inference.precision import float64, with_fresh_views


def fit_parameters(
    model: Model, /, *args: Any, method: MethodFactory | None = None, **kwargs: Any
) -> dict[str, np.ndarray]:
    """The most probable parameters of `model(*args, **kwargs)`, ready for `handlers.condition`.

    The search is local, from the prior's median. `method` is as for `marginalize`.
    """
    from scipy.optimize import minimize

    model, args, kwargs = map(with_fresh_views, (model, args, kwargs))
    marginal = marginalize(model, method)
    with float64():
        space = ParameterSpace(model, args, kwargs)

        @jax.jit
        @jax.value_and_grad
        def loss(point: Array) -> Array:
            with HANDLER_STACK:
                return -log_density(marginal, args, kwargs, space.constrain(point)[0])[0]

        def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = loss(point)
            if not (np.isfinite(value) and np.isfinite(gradient).all()):
                return np.inf, np.zeros(len(point))
            return float(value), np.asarray(gradient)

        found = minimize(objective, np.asarray(space.centre), jac=True, method="BFGS")
        # BFGS also reports a loss of precision at the mode, so judge by the gain still to be had.
        if not np.isfinite(found.fun) or found.jac @ found.hess_inv @ found.jac > 0.01:
            raise InferenceError(
                f"The search for the mode failed ({found.message}) at a log density of "
                f"{-found.fun:.6g}. Check that the priors suit the data's units."
            )
        return jax.tree.map(np.asarray, space.constrain(jax.numpy.asarray(found.x))[0])
