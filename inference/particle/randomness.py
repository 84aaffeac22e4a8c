"""Cheap random numbers for a cloud of particles, and the rule that turns them into site values."""

from collections.abc import Container, Iterable, Mapping
from math import prod
from typing import Any, NamedTuple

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
from cardiozoo.inference.speed.storing import stored

_GOLDEN = 0x9E3779B97F4A7C15


def _words(position: Array, shape: tuple[int, ...]) -> Array:
    return _mixed(position + lax.iota(jnp.uint64, prod(shape)) * np.uint64(_GOLDEN)).reshape(shape)


def _mixed(z: Array) -> Array:
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


def _normals(words: Array) -> Array:
    """Box–Muller: 40 bits of a word give the radius, out to 7.5, and 24 the direction."""
    words = stored(words)  # in one loop with the hash, the CPU cannot overlap two draws
    radial, angular = (fastmath.to_float(bits) + 0.5 for bits in (words >> 24, words & 2**24 - 1))
    radius = jnp.sqrt(-2 * fastmath.log(radial * 2.0**-40))
    return radius * fastmath.small_sin((2.0**23 - angular) * (np.pi * 2.0**-24))


def _halves(words: Array) -> Array:
    return jnp.stack([words >> 32, words], axis=-1).astype(jnp.uint32)


def _whole(halves: Array) -> Array:
    return halves[0].astype(jnp.uint64) << 32 | halves[1]


# Keys that name a place among the words, so that any distribution's own sampler gets cheap bits.
_SPLITMIX = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: _halves(_words(seed.astype(jnp.uint64), ())),
    split=lambda key, shape: _halves(_words(_whole(key), shape)),
    random_bits=lambda key, width, shape: _words(_whole(key), shape).astype(f"uint{width}"),
    fold_in=lambda key, data: _halves(_words(_whole(key) ^ _words(~jnp.uint64(data), ()), ())),
    name="splitmix64",
    tag="smx",
)


def cheap_key(seed: Any) -> Array:
    """JAX's own keys cost a loop for each use, both to compile and to run."""
    return jax.random.key(seed, impl=_SPLITMIX)


class RandomWords:
    """SplitMix64 (Steele, Lea & Flood 2014) from `position` on; carry `position` between steps.

    Each word is a function of its place alone, so a cloud's words are computed side by side.
    """

    def __init__(self, position: Array) -> None:
        self._start, self._used = position, 0

    @property
    def position(self) -> Array:
        return self._start + np.uint64(self._used * _GOLDEN % 2**64)

    def resume(self, position: Array) -> None:
        self._start, self._used = position, 0

    @classmethod
    def of(cls, key: Array) -> "RandomWords":
        return cls(jax.random.bits(key, dtype=jnp.uint64))

    def words(self, shape: tuple[int, ...]) -> Array:
        words = _words(self.position, shape)
        self._used += prod(shape)
        return words

    def rewound(self) -> Array:
        """The position one word earlier."""
        return self.position - np.uint64(_GOLDEN)

    def uniform(self, shape: tuple[int, ...] = ()) -> Array:
        return (self.words(shape) >> 11).astype(jnp.int64) * 2.0**-53

    def normal(self, shape: tuple[int, ...]) -> Array:
        return _normals(self.words(shape))

    def keys(self, shape: tuple[int, ...] = ()) -> Array:
        return jax.random.wrap_key_data(_halves(self.words(shape)), impl=_SPLITMIX)

    def for_sites(self, sites: Iterable[Site], count: int, unused: Container[str] = ()) -> Values:
        """What `Sampled` needs to draw each site, for `count` particles."""
        found, shapes, starts = {}, [], list[Any]()
        for site in sites:
            if site.kind != "gaussian":
                found[site.name] = self.keys((count,))
                continue
            if site.observed or site.name in unused:
                found[site.name] = self.normal((*site.noise_shape, count))
                continue
            shapes.append((site.name, site.noise_shape))
            starts += range(self._used, end := self._used + count * prod(site.noise_shape), count)
            self._used = end
        # One loop for all the latent sites is far less to compile.
        places = (np.array(starts, np.uint64) * np.uint64(_GOLDEN))[:, None] + self._start
        normals = stored(
            _normals(_mixed(places + lax.iota(jnp.uint64, count) * np.uint64(_GOLDEN)))
        )
        ends = np.cumsum([prod(shape) for _, shape in shapes], dtype=int)
        return found | {
            name: normals[end - prod(shape) : end].reshape(*shape, count)
            for (name, shape), end in zip(shapes, ends, strict=True)
        }


class Notes(NamedTuple):
    """What a `Sampled` rule has seen in a replay."""

    values: Values
    log_priors: Values
    log_likelihood: Array
    reports: Values  # the rule's own

    @property
    def log_prior(self) -> Array:
        return sum(self.log_priors.values(), jnp.zeros(()))


class Sampled:
    """A rule for `Declaration.start` or `.step`: a site is `pinned`, or drawn with `randomness`.

    A `typical` rule puts each continuous site at its centre, and draws only those that have none.
    """

    def __init__(
        self, randomness: Values, pinned: Mapping[str, Any] | None = None, typical: bool = False
    ) -> None:
        self._randomness, self._pinned, self._is_typical = randomness, pinned or {}, typical
        self.values: Values = {}
        self.log_priors: Values = {}
        self.reports: Values = {}
        self.log_likelihood = jnp.zeros(())

    def notes(self) -> Notes:
        return Notes(self.values, self.log_priors, self.log_likelihood, self.reports)

    def __call__(self, site: Site, distribution: Any, data: Observation | None) -> Array:
        is_pinned = site.name in self._pinned
        value = self._pinned[site.name] if is_pinned else self._propose(site, distribution)
        everywhere = jnp.ones(site.shape, bool)
        if data is None:
            self.log_priors[site.name] = checked_density(site, distribution, value, everywhere)
        else:
            value = jnp.where(data.present, data.value, value).astype(site.dtype)
            seen = checked_density(site, distribution, *data)
            self.log_likelihood += seen
            if is_pinned:  # what stood in for missing data is as latent as any other draw
                whole = checked_density(site, distribution, value, everywhere)
                self.log_priors[site.name] = whole - checked_density(site, distribution, *data[:2])
        self.values[site.name] = value
        return value

    def _propose(self, site: Site, distribution: Any) -> Array:
        randomness = self._randomness.get(site.name)
        if site.kind == "gaussian" and (self._is_typical or randomness is not None):
            form = gaussian_form(site, distribution)
            return form.push(
                form.loc if self._is_typical else form.base(self._randomness[site.name])
            )
        drawn = _draw(site, distribution, randomness)
        try:
            has_centre = self._is_typical and site.kind != "discrete"
            mean = unwrap(distribution).mean if has_centre else None
        except NotImplementedError:
            return drawn
        return drawn if mean is None else jnp.where(jnp.isfinite(mean), mean, drawn)


def _draw(site: Site, distribution: Any, key: Array | None) -> Array:
    if key is None or not site.can_sample:  # its value goes unused
        return jnp.zeros(site.shape, site.dtype)
    return draw(site, distribution, key)


def checked_density(
    site: Site, distribution: Any, value: Array, present: Array, power: Any = None
) -> Array:
    """NumPyro's `log_prob` checks the support only when validation is on."""
    density = log_likelihood(site, distribution, Observation(value, present, power))
    if site.has_gaussian_form:
        return density
    inner = unwrap(distribution)
    whole = present.all(tuple(range(-inner.event_dim, 0)))
    return jnp.where((support_of(inner)(value) | ~whole).all(), density, -jnp.inf)
