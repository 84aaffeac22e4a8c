"""Moments of a report such as `exp(x)`, by quadrature over its Gaussian argument.

Linearizing it would give the wrong mean, and might give one outside its range.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from cardiozoo.inference.declaration.declaration import Declaration, Reading
from cardiozoo.inference.loop import run_forward

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(64)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


@dataclass(frozen=True)
class _Quadrature:
    report: int  # places among the step's outputs
    argument: int

    def __call__(self, declaration: Declaration, carry: Any, inputs: Any) -> tuple[Any, Any]:
        (x, mean, sd), step = inputs, declaration.transition
        state = [jnp.zeros(v.shape, v.dtype) for v in declaration.states]

        def at(node: Array) -> Array:
            pinned = {step.code.outputs[self.argument]: mean + node * sd}
            return step.replay(lambda *_: jnp.zeros(()), [*state, *x], pinned)[self.report]

        values = jax.vmap(at, out_axes=-1)(jnp.asarray(_NODES))
        centre = (values * _WEIGHTS).sum(-1)
        return carry, (centre, jnp.sqrt(((values - centre[..., None]) ** 2 * _WEIGHTS).sum(-1)))


def mend_moments(group: xr.Dataset, reading: Reading) -> set[str]:
    """Overwrites the linearized moments in `group`. Returns the reports mended at every step."""
    declaration, mended = reading.declaration, set()
    names = [v.name for v in (*declaration.states, *declaration.reports)]
    for name, argument in reading.outline.arguments.items():
        step = _Quadrature(names.index(name), names.index(argument))
        inputs = reading.xs, group[argument].values, group[f"{argument}_sd"].values
        _, moments = run_forward(step, declaration, (), inputs, reading.length)
        is_defined = np.isfinite(moments).all(0)  # not so for the root of a Gaussian, say
        for own, values in zip((name, f"{name}_sd"), moments, strict=True):
            group[own].values = np.where(is_defined, values, group[own].values)
        mended |= {name} if is_defined.all() else set()
    return mended
