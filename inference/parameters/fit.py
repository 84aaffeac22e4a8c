"""`fit_parameters`: the posterior's mode."""

from typing import Any

import jax
import numpy as np
from jax import Array

from cardiozoo.inference.declaration.reader import Model
from cardiozoo.inference.errors import InferenceError
from cardiozoo.inference.parameters.evidence import MethodFactory, require_gaussian
from cardiozoo.inference.parameters.marginal import find_likelihood
from cardiozoo.inference.parameters.space import ParameterSpace
from cardiozoo.inference.parameters.widening import in_float64
from cardiozoo.inference.precision import float64


def fit_parameters(
    model: Model, /, *args: Any, method: MethodFactory | None = None, **kwargs: Any
) -> dict[str, np.ndarray]:
    """The most probable parameters of `model(*args, **kwargs)`.

    The search is local, from the prior's median. A `numpyro.param` has no prior, and starts from
    its initial value.

    Args:
        model, args, kwargs: The model and its arguments.
        method: As for `marginalize`.

    Returns:
        Their values by name, ready for `handlers.substitute`.

    Example:
        >>> assert abs(ci.fit_parameters(open_walk, y)["drift"] - 0.3) < 0.12
    """
    from scipy.optimize import minimize

    require_gaussian(model, method, "fit_parameters")
    likelihood = find_likelihood(model, method, args, kwargs)
    with float64():
        space = ParameterSpace(likelihood.fold)

        @jax.jit
        @jax.value_and_grad
        def loss(point: Array) -> Array:
            values, log_prior, _ = space.constrain(point)
            return -log_prior - in_float64(lambda: likelihood(values))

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
