"""A model's parameters as one unconstrained vector."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri
from jax.scipy.stats import norm
from numpyro import handlers
from numpyro.distributions import biject_to, constraints
from numpyro.infer import init_to_median
from numpyro.infer.util import compute_log_probs

from cardiozoo.inference.declaration.capture import HANDLER_STACK, Message
from cardiozoo.inference.declaration.declaration import Layout, Values
from cardiozoo.inference.declaration.fold import Fold
from cardiozoo.inference.declaration.sites import unwrap
from cardiozoo.inference.parameters.unknowns import draw_parameters

_WIDE = 2.0  # stands in for a spread that a prior does not have


class Placed(NamedTuple):
    values: Values
    log_prior: Array  # of the unconstrained vector
    derived: Values  # the deterministic sites that rest on parameters alone


class ParameterSpace:
    """Use it with 64-bit types enabled."""

    def __init__(self, fold: Fold) -> None:
        self._prior = lambda: draw_parameters(fold) if fold.parameters else {}
        self._sites = {name: fold.survey.sites[name].site for name in sorted(fold.parameters)}
        shapes = {}

        def zeros(site: Message, transform: Any) -> Array:
            shapes[site["name"]] = transform.inverse_shape(self._sites[site["name"]].shape)
            return jnp.zeros(shapes[site["name"]])

        jax.eval_shape(lambda: self._walk(zeros)[0])
        self.layout = Layout(tuple(sorted(shapes.items())))
        self.size = self.layout.size
        self.is_smooth = all(site.kind != "discrete" for site in self._sites.values())

    @cached_property
    def centre(self) -> Array:
        return self.typical(jax.random.key(0))

    def typical(self, key: Array) -> Array:
        """A point near the prior's median."""
        seeded = handlers.seed(self._prior, key)
        return self._point_of(handlers.substitute(seeded, substitute_fn=init_to_median), key)

    def draw(self, key: Array) -> Array:
        """A point from the prior."""
        return self._point_of(handlers.seed(self._prior, key), jax.random.fold_in(key, 1))

    def constrain(self, point: Array) -> tuple[Values, Array, Array]:
        """The parameters, the log density of all that rests on them alone, and the log Jacobian."""
        free = self.layout.unpack(point)
        values, densities, log_jacobian, _ = self._walk(lambda site, _: free[site["name"]])
        return values, sum(densities.values(), jnp.zeros(())), log_jacobian

    def place(self, point: Array) -> Placed:
        free = self.layout.unpack(point)
        values, densities, log_jacobian, derived = self._walk(lambda site, _: free[site["name"]])
        own = (density for name, density in densities.items() if name in values)
        return Placed(values, sum(own, log_jacobian), derived)

    def outline(self) -> tuple[Array, Array]:
        """The prior's rough centre and spread. Moments cost far less to compile than samplers."""
        centres, spreads = {}, {}

        def guess(site: Message, transform: Any) -> Array:
            shape = self._sites[name := site["name"]].shape
            centres[name], spreads[name] = _moments(site["fn"], transform, shape)
            return centres[name]

        self._walk(guess)
        return self.layout.pack(centres), self.layout.pack(spreads)

    def _walk(
        self, free_of: Callable[[Message, Any], Array]
    ) -> tuple[Values, Values, Array, Values]:
        values, jacobians = {}, []

        def place(site: Message) -> Any:
            if site["type"] not in ("sample", "param") or site["name"] not in self._sites:
                return None
            free = free_of(site, transform := self._transform(site))
            value = values[site["name"]] = transform(free)
            jacobians.append(jnp.sum(transform.log_abs_det_jacobian(free, value)))
            return value

        with HANDLER_STACK:
            placed = handlers.substitute(self._prior, substitute_fn=place)
            densities, sites = compute_log_probs(placed, (), {}, {})
        derived = {n: site["value"] for n, site in sites.items() if site["type"] == "deterministic"}
        return values, densities, sum(jacobians, jnp.zeros(())), derived

    def _point_of(self, run: Callable[[], Values], key: Array) -> Array:
        with HANDLER_STACK, handlers.trace() as sites:
            values = run()
        free = {}
        for place, (name, value) in enumerate(values.items()):
            if isinstance(transform := self._transform(sites[name]), _Quantile):
                free[name] = transform.some_inverse(value, jax.random.fold_in(key, place))
            else:
                free[name] = transform.inv(jnp.asarray(value, float))
        return self.layout.pack(free)

    def _transform(self, site: Message) -> Any:
        if site["type"] == "param":
            return biject_to(site["kwargs"].get("constraint", constraints.real))
        own = self._sites[site["name"]]
        if own.kind == "discrete":
            return _Quantile(site["fn"], own.categories or 0, own.shape)
        return biject_to(site["fn"].support)


class _Quantile:
    """A discrete parameter as the quantile at which a standard normal one lies."""

    def __init__(self, distribution: Any, categories: int, shape: tuple[int, ...]) -> None:
        self._inner = inner = unwrap(distribution)
        values = jnp.arange(categories).reshape(-1, *(1,) * len(shape))
        masses = jnp.where(inner.support(values), jnp.exp(inner.log_prob(values)), 0.0)
        self._masses = jnp.broadcast_to(masses, (categories, *shape))
        self._edges = self._masses.cumsum(0)

    def __call__(self, free: Array) -> Array:
        return (self._edges[:-1] <= ndtr(free) * self._edges[-1]).sum(0)

    def log_abs_det_jacobian(self, free: Array, value: Array) -> Array:
        """What turns the site's own log mass into the density of `free`."""
        return norm.logpdf(free) - self._inner.log_prob(value)

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return shape

    def some_inverse(self, value: Array, key: Array) -> Array:
        top, mass = (jnp.take_along_axis(a, value[None], 0)[0] for a in (self._edges, self._masses))
        return ndtri(top - mass * jax.random.uniform(key, value.shape))


def _moments(distribution: Any, transform: Any, shape: tuple[int, ...]) -> tuple[Array, Array]:
    zeros, inner = jnp.zeros(transform.inverse_shape(shape)), unwrap(distribution)
    if isinstance(transform, _Quantile) or zeros.shape != shape:
        return zeros, zeros + 1
    if type(inner).__name__ == "LogNormal":  # whose mean lies far above its bulk
        return zeros + inner.loc, zeros + inner.scale
    scale = jnp.asarray(getattr(inner, "scale", np.nan), float)
    fallbacks = getattr(inner, "loc", scale), (_WIDE * scale) ** 2
    try:
        found = inner.mean, inner.variance
    except NotImplementedError:
        found = fallbacks
    mean, variance = (
        jnp.broadcast_to(jnp.where(jnp.isfinite(own), own, other), shape).astype(float)
        for own, other in zip(found, fallbacks, strict=True)
    )
    centre, spread = jax.jvp(transform.inv, (mean,), (jnp.sqrt(variance),))
    is_known = jnp.isfinite(centre + spread) & (spread != 0)
    return jnp.where(jnp.isfinite(centre), centre, 0.0), jnp.where(is_known, abs(spread), _WIDE)
