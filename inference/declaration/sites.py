"""What the backend knows about one `numpyro.sample` statement."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import Distribution, constraints

from cardiozoo.inference.linalg import cholesky, divide_by_factor, matvec, wrap

Kind = Literal["gaussian", "angle", "discrete", "other"]
_NORMALS = (dist.Normal, dist.MultivariateNormal, dist.LowRankMultivariateNormal)
_UNIFORM_ANGLE_SD = np.pi / np.sqrt(3)


@dataclass(frozen=True)
class Site:
    name: str
    family: str
    kind: Kind  # "gaussian" includes invertible transforms of a Gaussian
    shape: tuple[int, ...]
    dtype: np.dtype
    noise_shape: tuple[int, ...]
    observed: bool
    categories: int | None  # a discrete site takes values below this; None if unbounded
    units: str = ""  # from the site's infer={"units": ...}

    @property
    def has_gaussian_form(self) -> bool:
        return self.kind in ("gaussian", "angle")


class Observation(NamedTuple):
    """An observed site's data. `value` is arbitrary, maybe NaN, where `present` is false."""

    value: Array
    present: Array


class GaussianForm(NamedTuple):
    """A site as `transforms(loc + scale · noise)`, with standard normal noise."""

    loc: Array
    scale: Array  # element-wise, or lower triangular if `correlated`
    correlated: bool
    transforms: list[Any]

    def base(self, noise: Array) -> Array:
        spread = matvec(self.scale, noise[..., None, :]) if self.correlated else self.scale * noise
        return self.loc + spread

    def push(self, base: Array) -> Array:
        for transform in self.transforms:
            base = transform(base)
        return base

    def pull(self, data: Observation) -> tuple[Observation, Array]:
        """The data before the transforms, and the log Jacobian that its density gains."""
        if not self.transforms:
            return Observation(jnp.where(data.present, data.value, 0.0), data.present), jnp.zeros(
                ()
            )
        value = jnp.where(data.present, data.value, self.push(jnp.zeros_like(self.loc)))
        present, log_jacobian = data.present, jnp.zeros(())
        for transform in reversed(self.transforms):
            before = transform.inv(value)
            whole = present.all(tuple(range(-transform.codomain.event_dim, 0)))
            log_jacobian -= jnp.where(whole, transform.log_abs_det_jacobian(before, value), 0).sum()
            padded = whole.reshape(whole.shape + (1,) * transform.domain.event_dim)
            value, present = before, jnp.broadcast_to(padded, before.shape)
        return Observation(value, present), log_jacobian


def unwrap(distribution: Distribution) -> Distribution:
    """The distribution inside plates, `to_event` and masks."""
    wrappers = (dist.ExpandedDistribution, dist.Independent, dist.MaskedDistribution)
    while isinstance(distribution, wrappers):
        distribution = distribution.base_dist
    return distribution


def _split_transforms(distribution: Distribution) -> tuple[Distribution, list[Any]]:
    base = unwrap(distribution)
    transforms: list[Any] = []
    while isinstance(base, dist.TransformedDistribution):
        transforms[:0] = base.transforms
        base = unwrap(base.base_dist)
    return base, transforms


def _categories(support: Any) -> int | None:
    if support is constraints.boolean:
        return 2
    bounds = [getattr(support, name, None) for name in ("lower_bound", "upper_bound")]
    if any(bound is None or isinstance(bound, jax.core.Tracer) for bound in bounds):
        return None
    low, high = (np.asarray(bound) for bound in bounds)
    return int(high.max()) + 1 if low.min() >= 0 else None


def describe_site(
    name: str, distribution: Distribution, shape: tuple[int, ...], observed: bool
) -> Site:
    inner = unwrap(distribution)
    base, transforms = _split_transforms(distribution)
    kind: Kind = "other"
    noise_shape = shape
    if inner.support is constraints.circular:
        kind = "angle"
    elif isinstance(base, _NORMALS):
        kind = "gaussian"
        for transform in reversed(transforms):
            noise_shape = transform.inverse_shape(noise_shape)
    elif inner.support.is_discrete:
        kind = "discrete"
    dtype = np.dtype(np.int64 if kind == "discrete" else np.float64)
    categories = _categories(inner.support) if kind == "discrete" else None
    return Site(name, type(inner).__name__, kind, shape, dtype, noise_shape, observed, categories)


def gaussian_form(site: Site, distribution: Distribution) -> GaussianForm:
    """An angle becomes the wrapped normal with the same circular mean and variance."""
    if site.kind == "angle":
        angle = unwrap(distribution)
        scale = jnp.sqrt(-2 * jnp.log1p(-jnp.minimum(angle.variance, 1 - 1e-15)))
        scale = scale if site.observed else jnp.minimum(scale, _UNIFORM_ANGLE_SD)
        return GaussianForm(jnp.broadcast_to(angle.mean, site.shape), scale, False, [])
    base, transforms = _split_transforms(distribution)
    correlated = not isinstance(base, dist.Normal)
    scale = base.scale_tril if correlated else base.scale
    return GaussianForm(jnp.broadcast_to(base.loc, site.noise_shape), scale, correlated, transforms)


def draw(site: Site, distribution: Distribution, key: Array) -> Array:
    batch_shape = site.shape[: len(site.shape) - distribution.event_dim]
    value = distribution.expand(batch_shape).sample(key).astype(site.dtype)
    return wrap(value) if site.kind == "angle" else value


def log_likelihood(site: Site, distribution: Distribution, data: Observation) -> Array:
    """The log density of the channels that are present; zero if none is."""
    inner = unwrap(distribution)
    if site.kind == "gaussian" and (form := gaussian_form(site, distribution)).correlated:
        base, log_jacobian = form.pull(data)
        marginal = jnp.vectorize(_marginal_normal, signature="(n),(n,n),(n)->()")
        return marginal(base.value - form.loc, form.scale, base.present).sum() + log_jacobian
    # A stand-in inside the support keeps NaN out of gradients.
    value = jnp.where(data.present, data.value, _inside_support(site, inner))
    if site.kind == "discrete":
        value = value.astype(site.dtype)
    whole = data.present.all(tuple(range(-inner.event_dim, 0)))
    density = inner.log_prob(wrap(value) if site.kind == "angle" else value)
    return jnp.where(whole, density, 0.0).sum()


def _inside_support(site: Site, distribution: Distribution) -> Array:
    try:
        return distribution.support.feasible_like(jnp.zeros(site.shape))
    except NotImplementedError:
        return jnp.zeros(site.shape)


def _marginal_normal(deviation: Array, scale_tril: Array, present: Array) -> Array:
    identity = jnp.eye(len(present))
    covariance = jnp.where(present & present[:, None], scale_tril @ scale_tril.T, identity)
    factor = cholesky(covariance)
    inverse = divide_by_factor(identity, factor)
    white = matvec(inverse, jnp.where(present, deviation, 0.0))
    log_determinant = jnp.log((factor * identity).sum(0)).sum()
    return -0.5 * (white @ white + present.sum() * jnp.log(2 * jnp.pi)) - log_determinant
