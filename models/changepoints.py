"""Changepoints in continuous time, declared inside a scan over regular samples.

Equation numbers are those of Bunch 2012.
"""

from math import factorial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax
from numpyro.distributions import Distribution, constraints

_BISECTIONS = 30


class Changepoint(Distribution):
    """The wait for the next changepoint, cut off at `horizon`: one time step of Bunch's (10).

    A value below `horizon` is a changepoint, that long after the step began; `horizon` itself means
    that there was none.

    Args:
        interval: The distribution of the time between changepoints. It needs a `cdf` or, for
            accuracy far in its tail, a `log_survival`.
        age: The time since the last one.
        horizon: The length of a step.
        validate_args: As for NumPyro's distributions.

    Example:
        >>> wait = cm.Changepoint(dist.Exponential(2.0), age=0.3, horizon=0.1)
        >>> assert np.isclose(wait.log_prob(0.1), -2.0 * 0.1)  # of no changepoint in the step
    """

    arg_constraints: ClassVar = {"age": constraints.nonnegative, "horizon": constraints.positive}
    pytree_data_fields = ("interval", "age", "horizon")

    def __init__(
        self, interval: Distribution, age: Any, horizon: Any = 1.0, *, validate_args: Any = None
    ) -> None:
        self.interval, self.age, self.horizon = interval, age, horizon
        shape = jnp.broadcast_shapes(interval.batch_shape, jnp.shape(age), jnp.shape(horizon))
        super().__init__(batch_shape=shape, validate_args=validate_args)

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> Any:
        return constraints.interval(0.0, self.horizon)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        shape = sample_shape + self.batch_shape
        target = self._log_survival(0.0) - jax.random.exponential(key, shape)

        def halve(i: Array, low: Array) -> Array:
            middle = low + self.horizon * 0.5 ** (i + 1)
            return jnp.where(self._log_survival(middle) > target, middle, low)

        low = lax.fori_loop(0, _BISECTIONS, halve, jnp.zeros(shape))
        return jnp.where(self._log_survival(self.horizon) > target, self.horizon, low)

    def log_prob(self, value: Any) -> Array:
        """A log density below `horizon`, and a log probability at it."""
        changed = self.interval.log_prob(self.age + value)
        alive = self._log_survival(0.0)
        unchanged = jnp.minimum(self._log_survival(self.horizon), alive)
        return jnp.where(value < self.horizon, changed, unchanged) - alive

    def _log_survival(self, wait: Any) -> Array:
        """(4)."""
        if hasattr(self.interval, "log_survival"):
            return self.interval.log_survival(self.age + wait)
        return jnp.log1p(-self.interval.cdf(self.age + wait))


class ShiftedInverseGamma(Distribution):
    """`shift + scale / Gamma(concentration)`. A whole `concentration` has a closed-form tail."""

    arg_constraints: ClassVar = {"scale": constraints.positive, "shift": constraints.real}
    pytree_aux_fields = ("concentration",)
    support = constraints.positive

    def __init__(self, concentration: int, scale: Any, shift: Any) -> None:
        if concentration != int(concentration) or not 2 <= concentration <= 12:
            raise ValueError(f"concentration is a whole number from 2 to 12, not {concentration}.")
        self.concentration, self.scale, self.shift = int(concentration), scale, shift
        super().__init__(batch_shape=jnp.broadcast_shapes(jnp.shape(scale), jnp.shape(shift)))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        shape = sample_shape + self.batch_shape
        return self.shift + self.scale / jax.random.gamma(key, self.concentration, shape)

    def log_prob(self, value: Any) -> Array:
        k, z = self.concentration, self._gamma_variate(value)
        density = (k + 1) * jnp.log(z) - z - jnp.log(factorial(k - 1) * self.scale)
        return jnp.where(value > self.shift, density, -jnp.inf)

    def log_survival(self, value: Any) -> Array:
        """The chance that a Poisson count of mean z reaches k, from whichever side is accurate."""
        k, z = self.concentration, self._gamma_variate(value)
        terms = jnp.array([1 / factorial(j) for j in reversed(range(k + 14))])
        few = jnp.polyval(terms[-k:], z, unroll=k) * jnp.exp(-z)
        many = z**k * jnp.polyval(terms[:-k], z, unroll=14) * jnp.exp(-z)
        return jnp.log(jnp.where(z < 1, many, 1 - few))

    def _gamma_variate(self, value: Any) -> Array:
        return self.scale / jnp.maximum(value - self.shift, 1e-6 * self.scale)

    @property
    def mean(self) -> Array:
        return self.shift + self.scale / (self.concentration - 1)


class LogLogisticMixture(Distribution):
    """Intervals round one `median`: the share `stray` with a wide log scale, the rest a narrow."""

    arg_constraints: ClassVar = {
        "median": constraints.positive,
        "narrow": constraints.positive,
        "wide": constraints.positive,
        "stray": constraints.unit_interval,
    }
    support = constraints.positive

    def __init__(self, median: Any, narrow: Any, wide: Any, stray: Any) -> None:
        self.median, self.narrow, self.wide, self.stray = median, narrow, wide, stray
        shapes = map(jnp.shape, (median, narrow, wide, stray))
        super().__init__(batch_shape=jnp.broadcast_shapes(*shapes))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        shape, (first, second) = sample_shape + self.batch_shape, jax.random.split(key)
        scale = jnp.where(jax.random.bernoulli(first, self.stray, shape), self.wide, self.narrow)
        return self.median * jnp.exp(scale * dist.Logistic().sample(second, shape))

    def log_prob(self, value: Any) -> Array:
        density = sum(
            share * odds / (1 + odds) ** 2 / scale for share, scale, odds in self._odds(value)
        )
        return jnp.log(density / jnp.maximum(value, 1e-30))

    def log_survival(self, value: Any) -> Array:
        return jnp.log(sum(share / (1 + odds) for share, _, odds in self._odds(value)))

    def _odds(self, value: Any) -> list[tuple[Any, Any, Array]]:
        """Each component's share, its scale, and its odds of an interval below `value`."""
        ratio = jnp.log(jnp.maximum(value, 1e-30) / self.median)
        parts = (1 - self.stray, self.narrow), (self.stray, self.wide)
        return [(share, scale, jnp.exp(jnp.minimum(ratio / scale, 300))) for share, scale in parts]
