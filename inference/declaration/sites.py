"""What the backend knows about one `numpyro.sample` statement."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import Distribution, biject_to, constraints

from cardiozoo.inference.linalg import cholesky, divide_by_factor, matvec, wrap

Kind = Literal["gaussian", "angle", "discrete", "other"]
_NORMALS = (dist.Normal, dist.MultivariateNormal, dist.LowRankMultivariateNormal)
PLAIN_NORMALS = tuple(family.__name__ for family in _NORMALS)
WRAPPERS = (dist.ExpandedDistribution, dist.Independent, dist.MaskedDistribution)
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
    plates: tuple[tuple[str, int], ...] = ()  # each with its axis, counted from the end
    can_sample: bool = True
    is_flat: bool = False  # an improper uniform density over all real numbers
    is_masked: bool = False
    is_imputed: bool = False  # where it is masked, its value is unknown and not just unscored

    @property
    def has_gaussian_form(self) -> bool:
        return self.kind in ("gaussian", "angle")

    def lacks(self, data: "Observation") -> Array:
        """Where the site's value is unknown."""
        return ~data.present if self.is_imputed else jnp.isnan(data.value)


class Observation(NamedTuple):
    """An observed site's data. `value` is arbitrary, maybe NaN, where `present` is false."""

    value: Array
    present: Array
    power: Array | None = None  # what `handlers.scale` multiplies the log density by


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

    def log_peak(self, present: Array, kept: int) -> Array:
        """The base's log density at its mean, summed to `kept` leading axes."""
        if self.correlated:
            terms = _marginal_normals(jnp.zeros(present.shape), self.scale, present)
        else:
            terms = jnp.where(present, -jnp.log(self.scale * np.sqrt(2 * np.pi)), 0.0)
        return terms.sum(tuple(range(kept, terms.ndim)))

    def pull(self, data: Observation, kept: int = 0) -> tuple[Observation, Array]:
        """The data before the transforms, and the log Jacobian, summed to `kept` leading axes."""
        present, log_jacobian = data.present, jnp.zeros(())
        if not self.transforms:
            return Observation(jnp.where(present, data.value, 0.0), present), log_jacobian
        value = jnp.where(present, data.value, self.push(jnp.zeros_like(self.loc)))
        for transform in reversed(self.transforms):
            before = transform.inv(value)
            whole = present.all(tuple(range(-transform.codomain.event_dim, 0)))
            terms = jnp.where(whole, transform.log_abs_det_jacobian(before, value), 0)
            log_jacobian -= terms.sum(tuple(range(kept, terms.ndim)))
            padded = whole.reshape(whole.shape + (1,) * transform.domain.event_dim)
            value, present = before, jnp.broadcast_to(padded, before.shape)
        return Observation(value, present), log_jacobian


def unwrap(distribution: Distribution) -> Distribution:
    """The distribution inside plates, `to_event` and masks."""
    while isinstance(distribution, WRAPPERS):
        distribution = distribution.base_dist
    return distribution


def _masks(distribution: Distribution) -> Iterator[tuple[Any, int]]:
    while isinstance(distribution, WRAPPERS):
        if isinstance(distribution, dist.MaskedDistribution):
            yield distribution._mask, distribution.event_dim
        distribution = distribution.base_dist


def mask_of(distribution: Distribution) -> Array:
    """Which elements of a value count towards its density."""
    mask = jnp.asarray(True)
    for own, event_dim in _masks(distribution):
        mask &= over_events(own, event_dim)
    return mask


def over_events(batch: Any, event_dim: int) -> Array:
    return jnp.reshape(batch, jnp.shape(batch) + (1,) * event_dim)


def observation(site: Site, distribution: Distribution, value: Any, power: Any) -> Observation:
    value = jnp.broadcast_to(jnp.asarray(value, float), site.shape)
    power = None if power is None else jnp.broadcast_to(jnp.asarray(power, float), site.shape)
    return Observation(value, ~jnp.isnan(value) & mask_of(distribution), power)


def value_passed_on(site: Site, data: Observation, value: Array) -> Array:
    """A mask drops a datum's density, but NumPyro still hands the datum to the code after it."""
    if not site.is_masked or site.is_imputed:
        return value
    return jnp.where(data.present | jnp.isnan(data.value), value, data.value.astype(site.dtype))


def support_of(distribution: Distribution) -> Any:
    return unwrap(distribution).support or constraints.real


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
    inner, support = unwrap(distribution), support_of(distribution)
    base, transforms = _split_transforms(distribution)
    kind: Kind = "other"
    noise_shape = shape
    if support is constraints.circular:
        kind = "angle"
    elif _is_normal(inner, base):
        kind = "gaussian"
        for transform in reversed(transforms):
            noise_shape = transform.inverse_shape(noise_shape)
    elif support.is_discrete:
        kind = "discrete"
    return Site(
        name,
        type(inner).__name__,
        kind,
        shape,
        np.dtype(np.int64 if kind == "discrete" else np.float64),
        noise_shape,
        observed,
        _categories(support) if kind == "discrete" else None,
        can_sample=_can_sample(base),
        is_masked=any(mask is not True for mask, _ in _masks(distribution)),
    )


def _can_sample(distribution: Distribution) -> bool:
    kind = type(distribution)
    if kind.__module__.startswith(("numpyro.", "cardiozoo.")):
        return kind.sample is not Distribution.sample
    try:
        jax.eval_shape(lambda: distribution.sample(jax.random.key(0)))
    except NotImplementedError:
        return False
    return True


def _is_normal(inner: Distribution, base: Distribution) -> bool:
    """A subclass with a density of its own, such as a folded normal, is not what it inherits."""
    plain = (*_NORMALS, dist.TransformedDistribution)
    densities = {type(layer).log_prob for layer in (inner, base)}
    return isinstance(base, _NORMALS) and densities <= {kind.log_prob for kind in plain}


def is_flat(distribution: Distribution) -> bool:
    """Whether the density is one over all real numbers."""
    support = support_of(distribution)
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    is_off = any(mask is False for mask, _ in _masks(distribution))
    is_improper = is_off or isinstance(unwrap(distribution), dist.ImproperUniform)
    return is_improper and isinstance(support, type(constraints.real))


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
    sample = distribution.expand(batch_shape).sample
    try:
        value = sample(key).astype(site.dtype)
    except NotImplementedError:  # JAX's Poisson sampler takes no other generator than its own
        own = jax.random.wrap_key_data(jax.random.key_data(key), impl="threefry2x32")
        value = sample(own).astype(site.dtype)
    return wrap(value) if site.kind == "angle" else value


def some_value(site: Site, distribution: Distribution, shift: Any) -> Array:
    """A value in the support that needs no sampler. It varies irregularly with `shift`."""
    support = support_of(distribution)

    def scattered(shape: tuple[int, ...]) -> Array:
        return jnp.sin(37.0 * (shift + 0.61 * jnp.arange(1, 1 + prod(shape)))).reshape(shape)

    if site.kind == "gaussian":
        form = gaussian_form(site, distribution)
        return form.push(form.base(scattered(site.noise_shape)))
    inside = _inside_support(site, unwrap(distribution))
    if site.kind == "discrete":
        other = (jnp.abs(scattered(site.shape)) * 97).astype(int) % (site.categories or 3)
        fits = over_events(support(other), support.event_dim)
        return jnp.where(fits, other, inside).astype(int)
    try:
        transform = biject_to(support)
        return transform(scattered(transform.inverse_shape(site.shape)))
    except NotImplementedError:
        return inside


def log_likelihood(site: Site, distribution: Distribution, data: Observation) -> Array:
    """The log density of the channels that are present; zero if none is."""
    return log_densities(site, distribution, data).sum()


def log_densities(site: Site, distribution: Distribution, data: Observation) -> Array:
    """The terms of `log_likelihood`, over the site's independent elements."""
    inner = unwrap(distribution)
    if site.kind == "gaussian" and (form := gaussian_form(site, distribution)).correlated:
        base, log_jacobian = form.pull(data, len(site.shape) - inner.event_dim)
        terms = _marginal_normals(base.value - form.loc, form.scale, base.present)
        terms = terms.sum(tuple(range(len(site.shape) - inner.event_dim, terms.ndim)))
        return tempered(terms + log_jacobian, data)
    # A stand-in inside the support keeps NaN out of gradients.
    value = jnp.where(data.present, data.value, _inside_support(site, inner))
    if site.kind == "discrete":
        value = value.astype(site.dtype)
    whole = data.present.all(tuple(range(-inner.event_dim, 0)))
    density = inner.log_prob(wrap(value) if site.kind == "angle" else value)
    return tempered(jnp.where(whole, density, 0.0), data)


def tempered(terms: Array, data: Observation) -> Array:
    if data.power is None:
        return terms
    return terms * data.power.max(tuple(range(terms.ndim, data.power.ndim)))


def _inside_support(site: Site, distribution: Distribution) -> Array:
    try:
        return support_of(distribution).feasible_like(jnp.zeros(site.shape))
    except NotImplementedError:
        return jnp.zeros(site.shape)


@partial(jnp.vectorize, signature="(n),(n,n),(n)->()")
def _marginal_normals(deviation: Array, scale_tril: Array, present: Array) -> Array:
    identity = jnp.eye(len(present))
    covariance = jnp.where(present & present[:, None], scale_tril @ scale_tril.T, identity)
    factor = cholesky(covariance)
    inverse = divide_by_factor(identity, factor)
    white = matvec(inverse, jnp.where(present, deviation, 0.0))
    log_determinant = jnp.log((factor * identity).sum(0)).sum()
    return -0.5 * (white @ white + present.sum() * jnp.log(2 * jnp.pi)) - log_determinant
