"""A snapshot of all that a model can reach. Two calls with equal snapshots do the same.

Only what is listed here can be compared. A model that reaches anything else has no snapshot.
"""

import dis
import sys
from collections.abc import Hashable
from functools import WRAPPER_ASSIGNMENTS, lru_cache, partial
from itertools import pairwise
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np
from numpyro.distributions.constraints import Constraint

_PURE_LIBRARIES = frozenset("jax jaxlib numpy numpyro math functools operator typing abc".split())
# Not `isinstance`, by which a model could treat its data otherwise than a tracer.
_PURE_BUILTINS = frozenset(
    "abs all any bool dict divmod enumerate filter float frozenset int len list map max min object "
    "pow range reversed round set slice sorted str sum super tuple zip "
    "NotImplementedError TypeError ValueError".split()
)
# By these, a pure library reads or writes the outside world.
_IMPURE_NAMES = frozenset(
    "random load loadtxt genfromtxt fromfile memmap save savez savetxt tofile config debug lib "
    "experimental pure_callback empty empty_like".split()
)
_IMPURE_MODULES = ("numpy.random", "numpy.lib", "jax.debug", "jax.experimental")
_IMPURE_OPERATIONS = frozenset(
    "IMPORT_NAME STORE_GLOBAL DELETE_GLOBAL MATCH_CLASS CHECK_EXC_MATCH".split()
)
# Written by dataclasses and named tuples, and of no effect on a model.
_GENERATED = frozenset(
    "__repr__ __eq__ __hash__ __setattr__ __delattr__ __replace__ __getnewargs__ _replace "
    "_asdict _make _fields _field_defaults _abc_impl".split()
)
_PLAIN = (type(None), bool, int, str, bytes, range, type(...), np.dtype)
_JITTED = type(jax.jit(abs))
_MOST_BYTES, _MOST_ITEMS = 2**20, 2000  # comparing more would cost as much as reading


class _OpaqueError(Exception):
    pass


def snapshot(item: Any) -> Hashable | None:
    try:
        return _Walk()(item)
    except (_OpaqueError, RecursionError):
        return None


class _Walk:
    def __init__(self) -> None:
        self._seen: dict[int, tuple[int, Any]] = {}
        self._bytes = 0

    def __call__(self, item: Any) -> Hashable:
        kind: Any = type(item)
        if kind in _PLAIN or isinstance(item, np.dtype):
            return kind, item
        if kind in (float, complex, slice) or isinstance(item, np.number | np.bool_):
            return kind, repr(item)
        if id(item) in self._seen:
            return "again", self._seen[id(item)][0]
        self._seen[id(item)] = len(self._seen), item
        _require(len(self._seen) <= _MOST_ITEMS)
        return self._contents(item, kind)

    def _contents(self, item: Any, kind: type) -> Hashable:
        if kind is np.ndarray or isinstance(item, jax.Array):
            _require(not isinstance(item, jax.core.Tracer) and isinstance(item.dtype, np.dtype))
            self._bytes += item.nbytes
            _require(item.dtype.kind in "fiub" and self._bytes <= _MOST_BYTES)
            return kind, item.shape, item.dtype, np.asarray(item).tobytes()
        if kind in (tuple, list) or (isinstance(item, tuple) and hasattr(kind, "_fields")):
            _require(len(item) <= _MOST_ITEMS)
            return self(kind), *map(self, item)
        if kind is dict:
            return kind, self([*item]), self([*item.values()])
        if kind is partial:
            return kind, self((item.func, item.args, item.keywords))
        if kind is MethodType:
            return kind, self((item.__func__, item.__self__))
        if kind in (staticmethod, classmethod, property):
            return kind, self(getattr(item, "fget", None) or item.__func__)
        if isinstance(item, ModuleType):
            _require(_is_pure(item.__name__))
            return item
        if kind is FunctionType:
            return self._function(item)
        if isinstance(item, type):
            return self._class(item)
        if kind is _JITTED:
            return item, self(item.__wrapped__)
        if _is_offered(item):
            return item
        if callable(item) and kind.__name__ in ("ufunc", "builtin_function_or_method"):
            _require(isinstance(getattr(item, "__self__", None), ModuleType | None))
            _require(kind.__name__ == "ufunc" or _is_pure(item.__module__))
            return item
        # An instance, if all that it holds is in its attributes.
        _require(kind.__new__ is object.__new__ or isinstance(item, Constraint))
        _require(hasattr(item, "__dict__"))
        _require(not any(vars(base).get("__slots__") for base in kind.__mro__))
        held = {name: v for name, v in vars(item).items() if name not in WRAPPER_ASSIGNMENTS}
        return self(kind), self(held)

    def _function(self, item: FunctionType) -> Hashable:
        if _is_offered(item):
            return item
        cells = [_held(cell) for cell in item.__closure__ or ()]
        if _is_pure(item.__globals__.get("__name__")):  # it may wrap the user's, as from jax.vmap
            _require(item.__name__ not in _IMPURE_NAMES)
            return item.__code__, self((cells, item.__defaults__))
        names, scope = _globals_of(item.__code__), item.__globals__
        _require(names is not None and all(n in scope or n in _PURE_BUILTINS for n in names))
        used = [scope[name] for name in names or () if name in scope]
        own = item.__defaults__, item.__kwdefaults__, vars(item)
        return item.__code__, self((used, cells, own))

    def _class(self, item: type) -> Hashable:
        if _is_pure(item.__module__) or item.__name__ in _PURE_BUILTINS:
            return item
        ignored = {*getattr(item, "_fields", ()), *_GENERATED}
        own = {
            name: value
            for name, value in vars(item).items()
            if name not in ignored and (not name.endswith("__") or type(value) is FunctionType)
        }
        return item, self(own), self(item.__bases__)


@lru_cache(maxsize=512)
def _globals_of(code: CodeType) -> tuple[str, ...] | None:
    """None if the code may touch the outside world."""
    steps = list(dis.get_instructions(code))
    inner = [_globals_of(own) for own in code.co_consts if isinstance(own, CodeType)]
    attributes = {
        step.argval
        for before, step in pairwise(steps)
        if step.opname in ("LOAD_ATTR", "LOAD_METHOD")
        and (before.argval, step.argval) != ("jax", "random")
    }
    is_impure = not _IMPURE_NAMES.isdisjoint(attributes) or None in inner
    if is_impure or any(step.opname in _IMPURE_OPERATIONS for step in steps):
        return None
    names = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    return tuple(sorted(names.union(*(own or () for own in inner))))


def _held(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        raise _OpaqueError from None


def _is_offered(item: Any) -> bool:
    """Whether it is a pure library's own, under its name there."""
    module, name = getattr(item, "__module__", None), getattr(item, "__name__", "")
    if not _is_pure(module) or name in _IMPURE_NAMES:
        return False
    return callable(item) and getattr(sys.modules.get(str(module)), str(name), None) is item


def _is_pure(module: Any) -> bool:
    is_listed = str(module).partition(".")[0] in _PURE_LIBRARIES
    return is_listed and not module.startswith(_IMPURE_MODULES)


def _require(holds: bool) -> None:
    if not holds:
        raise _OpaqueError
