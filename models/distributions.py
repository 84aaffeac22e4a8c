"""Distributions and helpers that the declarations share."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpyro
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import promote_shapes


def wrap_angle(angle: ArrayLike) -> Array:
    """The same angle in [-π, π).

    Args:
        angle: In radians, of any shape.

    Returns:
        An array of that shape.

    Example:
        >>> assert np.isclose(cm.wrap_angle(1.5 * np.pi), -0.5 * np.pi)
    """
    angle = jnp.asarray(angle)
    angle -= 2 * jnp.pi * jnp.round(angle / (2 * jnp.pi))  # several times as fast as `mod`
    return angle + 2 * jnp.pi * ((angle < -jnp.pi).astype(int) - (angle >= jnp.pi))


class WrappedNormal(Distribution):
    """A normal distribution wound round the circle. A state that holds it is an angle.

    Args:
        loc, scale: The mean and sd in radians, before wrapping.
        validate_args: As for NumPyro's distributions.

    Example:
        >>> across = cm.WrappedNormal(3.1, 0.1).log_prob(-3.1)
        >>> assert np.isclose(across, dist.Normal(3.1, 0.1).log_prob(2 * np.pi - 3.1), atol=1e-4)
    """

    arg_constraints: ClassVar = {"loc": constraints.real, "scale": constraints.positive}
    reparametrized_params: ClassVar = ["loc", "scale"]
    support = constraints.circular

    def __init__(self, loc: ArrayLike, scale: ArrayLike, *, validate_args: Any = None) -> None:
        self.loc, self.scale = promote_shapes(loc, scale)
        shape = jnp.broadcast_shapes(jnp.shape(loc), jnp.shape(scale))
        super().__init__(batch_shape=shape, validate_args=validate_args)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        noise = jax.random.normal(key, sample_shape + self.batch_shape)
        return wrap_angle(self.loc + self.scale * noise)

    def log_prob(self, value: ArrayLike) -> Array:
        # Three turns serve a narrow density and three harmonics a wide one, both to about 1e-8.
        offset, scale = wrap_angle(value - self.loc), jnp.asarray(self.scale)
        turns = sum(jnp.exp(-2 * jnp.pi * (jnp.pi + side * offset) / scale**2) for side in (-1, 1))
        narrow = jnp.log1p(turns) - 0.5 * (offset / scale) ** 2 - jnp.log(scale)
        damping = jnp.exp(-0.5 * jnp.maximum(scale, 1.5) ** 2)
        wide = jnp.log1p(2 * sum(damping ** (k * k) * jnp.cos(k * offset) for k in (1, 2, 3)))
        half_log_turn = 0.5 * jnp.log(2 * jnp.pi)
        return jnp.where(scale < 1.5, narrow, wide - half_log_turn) - half_log_turn

    @property
    def mean(self) -> Array:
        return jnp.broadcast_to(wrap_angle(self.loc), self.batch_shape)

    @property
    def variance(self) -> Array:
        """The circular variance, as for NumPyro's `VonMises`."""
        return jnp.broadcast_to(-jnp.expm1(-0.5 * self.scale**2), self.batch_shape)


class InverseGaussian(Distribution):
    """When a Brownian motion with drift first reaches a threshold.

    Args:
        loc: The mean.
        concentration: The shape λ; the variance is `loc**3 / concentration`.
        validate_args: As for NumPyro's distributions.

    Example:
        >>> waits = cm.InverseGaussian(0.8, 200.0).sample(jax.random.key(0), (5000,))
        >>> assert np.isclose(waits.var(), 0.8**3 / 200, rtol=0.1)
    """

    arg_constraints: ClassVar = {"loc": constraints.positive, "concentration": constraints.positive}
    support = constraints.positive

    def __init__(
        self, loc: ArrayLike, concentration: ArrayLike, *, validate_args: Any = None
    ) -> None:
        self.loc, self.concentration = promote_shapes(loc, concentration)
        shape = jnp.broadcast_shapes(jnp.shape(loc), jnp.shape(concentration))
        super().__init__(batch_shape=shape, validate_args=validate_args)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Michael, Schucany & Haas (1976): one of two roots, whose product is the squared mean."""
        (first, second), shape = jax.random.split(key), sample_shape + self.batch_shape
        half = self.loc * jax.random.normal(first, shape) ** 2 / (2 * self.concentration)
        larger = 1 + half + jnp.sqrt(half * (2 + half))
        is_larger = jax.random.uniform(second, shape) * (1 + larger) < 1
        return self.loc * jnp.where(is_larger, larger, 1 / larger)

    def log_prob(self, value: Any) -> Array:
        exponent = self.concentration * (value / self.loc - 1) ** 2 / value
        return 0.5 * (jnp.log(self.concentration / (2 * jnp.pi * value**3)) - exponent)

    @property
    def mean(self) -> Array:
        return jnp.broadcast_to(self.loc, self.batch_shape)

    @property
    def variance(self) -> Array:
        return jnp.broadcast_to(self.loc**3 / self.concentration, self.batch_shape)


def observe(name: str, distribution: Distribution, value: Any) -> Array:
    """`numpyro.sample(..., obs=value)` for which NaN is missing under NumPyro's own tools too.

    Args:
        name, distribution: As for `numpyro.sample`.
        value: The data, or None to draw them.

    Returns:
        The site's value, with a feasible number in place of each NaN.

    Example:
        >>> def model(y):
        ...     cm.observe("y", dist.Normal(), y)
        >>> total, _ = numpyro.infer.util.log_density(model, (np.array([0.5, np.nan]),), {}, {})
        >>> assert np.isclose(total, dist.Normal().log_prob(0.5))
    """
    if value is None:
        return numpyro.sample(name, distribution)
    present = ~jnp.isnan(value)
    filled = jnp.where(present, value, distribution.support.feasible_like(jnp.asarray(value)))
    return numpyro.sample(name, distribution.mask(present), obs=filled, infer={"imputed": True})
