"""NumPy twins of simple operations on known arrays, each of which JAX would first compile.

Only those that round exactly are here, so a result has the same bits either way.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cardiozoo.inference.speed.switch import is_on

Twin = Callable[..., np.ndarray]
_SMALLEST = np.finfo(float).tiny  # XLA takes anything less as zero


def _broadcast(x: Any, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(x: Any, *, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _dynamic_slice(x: Any, *starts: Any, slice_sizes: Any) -> np.ndarray:
    firsts = np.clip(np.array(starts, int), 0, np.subtract(x.shape, slice_sizes))
    return x[tuple(map(slice, firsts, firsts + slice_sizes))]


_MOVES: dict[str, Twin] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "dynamic_slice": _dynamic_slice,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis: np.stack(parts, axis),
}
_ARITHMETIC: dict[str, Twin] = {
    "neg": np.negative,
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "max": np.maximum,
    "min": np.minimum,
}


def on_host(name: str, params: Any, operands: Sequence[Any], dtype: Any) -> np.ndarray | None:
    """The result of that `dtype`, or None if the operation is left to JAX."""
    if not is_on() or not isinstance(dtype, np.dtype):
        return None
    if name in _MOVES:
        return np.array(_MOVES[name](*map(np.asarray, operands), **params), dtype)
    if name not in _ARITHMETIC or dtype != np.float64:
        return None
    with np.errstate(all="ignore"):
        result = _ARITHMETIC[name](*(np.asarray(own, float) for own in operands))
        return np.where(np.abs(result) < _SMALLEST, 0 * result, result)
