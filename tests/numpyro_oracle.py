"""Exact answers for a linear-Gaussian model, from NumPyro's own log density and nothing of ours.

That density is quadratic in the latent sites, so its Hessian gives the posterior and the evidence.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.infer.util import log_density

from cardiozoo.inference.precision import with_fresh_views
from cardiozoo.inference.speed.compiling import ONCE, compiled


class Exact(NamedTuple):
    log_evidence: float
    mean: dict  # of each latent and deterministic site
    sd: dict


def exact(model, *args, **kwargs):
    model, args = with_fresh_views(model), with_fresh_views(args)
    with jax.enable_x64(True):
        zeros = _latent_zeros(model, args, kwargs)
        origin, unravel = ravel_pytree(zeros)

        def evaluate(point):
            density, sites = log_density(model, args, kwargs, unravel(point))
            values = {n: s["value"] for n, s in sites.items() if s["type"] == "deterministic"}
            return density, unravel(point) | values

        def expansion(point):
            (density, values), slope = jax.value_and_grad(evaluate, has_aux=True)(point)
            return slope, values, density

        def everything(point):
            return expansion(point), jax.jacfwd(expansion)(point)[:2]

        found = jax.device_get(compiled(everything, ONCE)(origin))
    (slope, values, density), (hessian, loadings) = found
    used = hessian.any(0)  # masked padding is in no density
    covariance = np.linalg.inv(-hessian[np.ix_(used, used)])
    centre = covariance @ slope[used]
    log_evidence = density + slope[used] @ centre / 2
    loadings = {name: loading[..., used] for name, loading in loadings.items()}
    return Exact(
        log_evidence + np.linalg.slogdet(2 * np.pi * covariance)[1] / 2,
        {name: values[name] + loadings[name] @ centre for name in values},
        {name: np.sqrt((a @ covariance * a).sum(-1)) for name, a in loadings.items()},
    )


def _latent_zeros(model, args, kwargs):
    def zero(site):
        is_open = site["type"] == "sample" and site["value"] is None
        if is_open:
            names.add(site["name"])
        return jnp.zeros(site["fn"].shape(site["kwargs"]["sample_shape"])) if is_open else None

    def values():
        sites = handlers.trace(handlers.substitute(model, substitute_fn=zero))
        return {n: s["value"] for n, s in sites.get_trace(*args, **kwargs).items() if n in names}

    names = set()
    return jax.tree.map(lambda a: np.zeros(a.shape), jax.eval_shape(values))
