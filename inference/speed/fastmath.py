"""Sine, cosine and logarithm as polynomials, accurate to rounding; and an argmax.

In double precision XLA calls the C library once per element for the three, which also keeps the
loop around them from being vectorized.
"""

from collections.abc import Sequence
from functools import reduce
from math import factorial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Chebyshev, Polynomial

from cardiozoo.inference.speed.storing import stored
from cardiozoo.inference.speed.switch import is_on


def _economized(series: Sequence[float], reach: float, count: int) -> list[float]:
    """So many coefficients that match a power series as closely as they can on [0, reach]."""
    whole = Polynomial(series)
    dropped = whole.convert(kind=Chebyshev, domain=[0, reach])
    dropped.coef[:count] = 0
    return list((whole - dropped.convert(kind=Polynomial)).coef[:count])


_PI_PARTS = (3.141592651605606, 1.9841871479187034e-09, 1.1442377452219664e-17)  # short mantissas
_SINE = _economized([(-1) ** k / factorial(2 * k + 1) for k in range(12)], np.pi**2 / 4, 8)
_ARTANH = _economized([2 / (2 * k + 1) for k in range(12)], (3 - 8**0.5) ** 2, 8)
_LONGEST_UNROLLED_MAXIMUM = 8
_ROOT_HALF_BITS = np.sqrt(0.5).view(np.int64)
_ONE_BITS, _TWO_TO_52_BITS, _BIAS = 1023 << 52, 1075 << 52, 1023


def sin(x: Array) -> Array:
    if not is_on():
        return jnp.sin(x)
    turns = jnp.round(x * (1 / np.pi))
    return _reduced_sine(x, turns, turns)


def cos(x: Array) -> Array:
    if not is_on():
        return jnp.cos(x)
    turns = jnp.round(x * (1 / np.pi) + 0.5)
    return _reduced_sine(x, turns - 0.5, turns)


def _reduced_sine(x: Array, shift: Array, turns: Array) -> Array:
    """(−1)^turns · sin(x − shift · π)."""
    for part in _PI_PARTS:
        x = x - shift * part
    return small_sin(jnp.where(jnp.round(turns * 0.5) * 2 == turns, x, -x))


def small_sin(x: Array) -> Array:
    """Within a quarter turn of zero."""
    return x * _polynomial(_SINE, x * x) if is_on() else jnp.sin(x)


def to_float(whole: Array) -> Array:
    """For integers from 0 to 2⁵², which few CPUs can convert side by side."""
    if not is_on():
        return whole.astype(float)
    return lax.bitcast_convert_type(whole | _TWO_TO_52_BITS, jnp.float64) - 2.0**52


def log(x: Array) -> Array:
    """For positive normal numbers only."""
    if not is_on():
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    biased = lax.shift_right_logical(bits + (_ONE_BITS - _ROOT_HALF_BITS), np.int64(52))
    mantissa = lax.bitcast_convert_type(bits - (biased << 52) + _ONE_BITS, jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    return (to_float(biased) - _BIAS) * np.log(2) + ratio * _polynomial(_ARTANH, ratio * ratio)


def larger(one: Array, other: Array) -> Array:
    """For numbers that are not NaN, which takes one instruction in place of five."""
    return jnp.where(one > other, one, other)


def largest(array: Array) -> Array:
    """Along the last axis, of numbers that are not NaN."""
    is_short = is_on() and array.shape[-1] <= _LONGEST_UNROLLED_MAXIMUM
    return reduce(larger, jnp.unstack(array, axis=-1)) if is_short else array.max(-1)


def row_argmax(scores: Array) -> Array:
    """With the column written into a score's last bits it is a plain maximum, which vectorizes.

    Scores that agree in all other bits count as tied, and the last of a tie wins.
    """
    count = scores.shape[1]
    if not is_on():
        return (count - 1 - scores[:, ::-1].argmax(1)).astype(jnp.int32)
    bits, mask = lax.bitcast_convert_type(scores, jnp.int64), 2 ** count.bit_length() - 1
    ranks = (bits ^ (bits >> 63 & 2**63 - 1)) & ~mask | jnp.arange(count)
    width = min(count, max(16, count // 16))
    starts = [min(start, count - width) for start in range(0, count, width)]
    tops = reduce(jnp.maximum, [ranks[:, start : start + width] for start in starts])
    return stored((stored(tops).max(1) & mask).astype(jnp.int32))


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total
