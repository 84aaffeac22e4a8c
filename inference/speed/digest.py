"""Names a computation alike in every process, if it is made of known parts alone.

Code is named by where it is defined, so it must be a library's whose version the caller records.
A user's class or derivative rule may be edited between runs, and gives no digest.
"""

import dataclasses
import sys
from enum import Enum
from hashlib import blake2b
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any
from weakref import WeakKeyDictionary

import jax
import numpy as np
import numpyro
from jax.extend import core
from numpyro.distributions import Distribution

from cardiozoo.inference.declaration.packing import Packing
from cardiozoo.inference.declaration.program import Code, Rule

_LIBRARIES = ("builtins.", "numpy.", "jax.", "jaxlib.", "numpyro.", "cardiozoo.")
_FOLDERS = tuple(
    str(Path(file).parents[up])
    for file, up in ((jax.__file__, 0), (numpyro.__file__, 0), (__file__, 2))
)
_PLAIN = (type(None), bool, int, float, str, bytes, slice, range, type(...))
# What JAX attaches to an operation, and prints in full.
_PRINTED = frozenset(
    "AbstractMesh Mesh NamedSharding PartitionSpec P ShapedArray UnspecifiedValue "
    "ShapeDtypeStruct".split()
)

_known: WeakKeyDictionary[Code, str] = WeakKeyDictionary()


class _UnknownError(Exception):
    pass


def digest(item: Any) -> str | None:
    try:
        return _hashed(_spelled(item))
    except _UnknownError:
        return None


def _hashed(spelled: Any) -> str:
    data = spelled if isinstance(spelled, bytes) else repr(spelled).encode()
    return blake2b(data, digest_size=16).hexdigest()


def _spelled(item: Any) -> Any:
    """Nested lists of plain values."""
    kind = type(item)
    if kind in _PLAIN:
        return item
    if kind in (tuple, list):
        return [_spelled(own) for own in item]
    if isinstance(item, dict):
        return ["dict", [[_spelled(key), _spelled(own)] for key, own in item.items()]]
    if isinstance(item, np.dtype | Enum | core.Primitive) or kind.__name__ in _PRINTED:
        return kind.__name__, repr(item)
    if isinstance(item, np.ndarray | np.generic | jax.Array):
        return _spelled_array(item)
    if isinstance(item, type | FunctionType):
        return _place_of(item)
    if isinstance(item, CodeType) and item.co_filename.startswith(_FOLDERS):
        return item.co_filename, item.co_firstlineno
    if isinstance(item, jax.tree_util.PyTreeDef):
        if (node := item.node_data()) and issubclass(node[0], Distribution):
            raise _UnknownError(item)  # the order of its leaves is this process's
        return ["tree", _spelled(node), _spelled(item.children())]
    if isinstance(item, Packing):
        return _spelled(item.outline)
    if isinstance(item, Code):
        if item not in _known:
            _known[item] = _hashed(_spelled(item.signature))
        return _known[item]
    if isinstance(item, Rule) and not item.place.partition(" at ")[2].startswith(_FOLDERS):
        raise _UnknownError(item)
    if dataclasses.is_dataclass(item):
        parts = (getattr(item, own.name) for own in dataclasses.fields(item))
        return [_place_of(kind), *map(_spelled, parts)]
    if isinstance(item, tuple):
        return [_place_of(kind), *map(_spelled, item)]
    if isinstance(item, frozenset):
        return ["set", sorted(repr(_spelled(own)) for own in item)]
    raise _UnknownError(item)


def _spelled_array(array: Any) -> Any:
    if isinstance(array, jax.core.Tracer) or not isinstance(array.dtype, np.dtype):
        raise _UnknownError(array)
    return array.shape, str(array.dtype), _hashed(np.asarray(array).tobytes())


def _place_of(code: Any) -> str:
    place = f"{code.__module__}.{code.__qualname__}"
    is_found = getattr(sys.modules.get(code.__module__), code.__qualname__, None) is code
    if not place.startswith(_LIBRARIES) or not (is_found or code is type(None)):
        raise _UnknownError(code)
    return place
