"""Cheap random numbers for a cloud of particles, and the rule that turns them into site values."""

from collections.abc import Iterable, Mapping
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import define_prng_impl

from cardiozoo.inference.declaration.declaration import Values
from cardiozoo.inference.declaration.sites import (
    Observation,
    Site,
    draw,
    gaussian_form,
    log_likelihood,
    support_of,
    unwrap,
)
from cardiozoo.inference.speed import fastmath

_GOLDEN = 0x9E3779B97F4A7C15


def _words(position: Array, shape: tuple[int, ...]) -> Array:
    z = position + lax.iota(jnp.uint64, prod(shape)) * np.uint64(_GOLDEN)
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return (z ^ (z >> 31)).reshape(shape)


def _halves(words: Array) -> Array:
    return jnp.stack([words >> 32, words], axis=-1).astype(jnp.uint32)


def _whole(halves: Array) -> Array:
    return halves[0].astype(jnp.uint64) << 32 | halves[1]


# Keys that name a place in the stream, so that any distribution's own sampler gets cheap bits.
_SPLITMIX = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: _halves(_words(seed.astype(jnp.uint64), ())),
    split=lambda key, shape: _halves(_words(_whole(key), shape)),
    random_bits=lambda key, width, shape: _words(_whole(key), shape).astype(f"uint{width}"),
    fold_in=lambda key, data: _halves(_words(_whole(key) ^ _words(~jnp.uint64(data), ()), ())),
    name="splitmix64",
    tag="smx",
)


class Stream:
    """SplitMix64 (Steele, Lea & Flood 2014) from `position` on; carry `position` between steps.

    Each word is a function of its place alone, so a cloud's words are computed side by side.
    """

    def __init__(self, position: Array) -> None:
        self.position = position

    @classmethod
    def of(cls, key: Array) -> "Stream":
        return cls(jax.random.bits(key, dtype=jnp.uint64))

    def words(self, shape: tuple[int, ...]) -> Array:
        words = _words(self.position, shape)
        self.position = self.position + np.uint64(prod(shape) * _GOLDEN % 2**64)
        return words

    def uniform(self, shape: tuple[int, ...] = ()) -> Array:
        return (self.words(shape) >> 11).astype(jnp.int64) * 2.0**-53

    def normal(self, shape: tuple[int, ...]) -> Array:
        """Box–Muller: 40 bits of a word give the radius, out to 7.5, and 24 the direction."""
        words = self.words((prod(shape),))
        radial, angular = (bits.astype(jnp.int64) + 0.5 for bits in (words >> 24, words % 2**24))
        radius = jnp.sqrt(-2 * fastmath.log(radial * 2.0**-40))
        normal = radius * fastmath.cos(angular * (np.pi * 2.0**-24))
        return normal.reshape(shape)

    def keys(self, shape: tuple[int, ...] = ()) -> Array:
        return jax.random.wrap_key_data(_halves(self.words(shape)), impl=_SPLITMIX)

    def for_sites(self, sites: Iterable[Site], count: int) -> Values:
        """What `Sampled` needs to draw each site, for `count` particles."""
        return {
            site.name: self.normal((*site.noise_shape, count))
            if site.kind == "gaussian"
            else self.keys((count,))
            for site in sites
        }


class Sampled:
    """A rule for `Declaration.start` or `.step`: a site is `pinned`, or drawn with `randomness`.

    After the replay the attributes hold the sites' values and log densities.
    """

    def __init__(self, randomness: Values, pinned: Mapping[str, Any] | None = None) -> None:
        self._randomness = randomness
        self._pinned = pinned or {}
        self.values: Values = {}
        self.log_priors: Values = {}
        self.log_likelihood = jnp.zeros(())

    @property
    def log_prior(self) -> Array:
        return sum(self.log_priors.values(), jnp.zeros(()))

    def __call__(self, site: Site, distribution: Any, data: Observation | None) -> Array:
        is_pinned = site.name in self._pinned
        value = self._pinned[site.name] if is_pinned else self._propose(site, distribution)
        everywhere = jnp.ones(site.shape, bool)
        if data is None:
            self.log_priors[site.name] = _density(site, distribution, value, everywhere)
        else:
            value = jnp.where(data.present, data.value, value).astype(site.dtype)
            seen = _density(site, distribution, *data)
            self.log_likelihood += seen
            if is_pinned:  # what stood in for missing data is as latent as any other draw
                whole = _density(site, distribution, value, everywhere)
                self.log_priors[site.name] = whole - _density(site, distribution, *data[:2])
        self.values[site.name] = value
        return value

    def _propose(self, site: Site, distribution: Any) -> Array:
        if site.name not in self._randomness or not site.can_sample:  # its value goes unused
            return jnp.zeros(site.shape, site.dtype)
        if site.kind == "gaussian":
            form = gaussian_form(site, distribution)
            return form.push(form.base(self._randomness[site.name]))
        key = self._randomness[site.name]
        try:
            return draw(site, distribution, key)
        except NotImplementedError:  # JAX's Poisson sampler takes no other generator than its own
            own = jax.random.wrap_key_data(jax.random.key_data(key), impl="threefry2x32")
            return draw(site, distribution, own)


class Typical(Sampled):
    """Puts each continuous site at its centre, and draws those that have none."""

    def _propose(self, site: Site, distribution: Any) -> Array:
        if site.kind == "gaussian":
            form = gaussian_form(site, distribution)
            return form.push(form.loc)
        drawn = super()._propose(site, distribution)
        try:
            mean = drawn if site.kind == "discrete" else unwrap(distribution).mean
        except NotImplementedError:
            return drawn
        return jnp.where(jnp.isfinite(mean), mean, drawn)


def _density(
    site: Site, distribution: Any, value: Array, present: Array, power: Any = None
) -> Array:
    """NumPyro's `log_prob` checks the support only when validation is on."""
    density = log_likelihood(site, distribution, Observation(value, present, power))
    if site.has_gaussian_form:
        return density
    inner = unwrap(distribution)
    whole = present.all(tuple(range(-inner.event_dim, 0)))
    return jnp.where((support_of(inner)(value) | ~whole).all(), density, -jnp.inf)
