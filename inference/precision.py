"""Computing in float64 beside a user who computes in float32.

JAX (0.10 to 0.12) remembers what it converted each NumPy array to, whatever the precision then. A
matrix that a model closes over would come back as float32 after `Predictive`, or break a later
float32 run. So the backend runs a copy of the model that holds fresh views of its arrays.
"""

import copy
import sys
from contextlib import AbstractContextManager
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np

_LIBRARIES = sys.stdlib_module_names | {"jax", "jaxlib", "numpy", "pandas", "scipy", "xarray"}
_LONGEST_CONTAINER = 1000  # anything longer is data, not a model's settings
_DEEPEST = 24
_EMPTY = CellType()
_JITTED = type(jax.jit(abs))


def float64() -> AbstractContextManager[Any]:
    """Enable 64-bit types for a block, in this thread alone."""
    return jax.enable_x64(True)


def with_fresh_views(item: Any) -> Any:
    """`item`, copied just far enough that each NumPy array within its reach is a new view."""
    new = _Viewer()(item)
    return getattr(new, "__dict__", {}).get("__call__", new)  # Python would call the class's own


class _Viewer:
    def __init__(self) -> None:
        self._done: dict[Any, tuple[Any, Any]] = {}
        self._depth = 0

    def __call__(self, item: Any, names: frozenset[str] = frozenset()) -> Any:
        """`names` are the attributes that the code at hand may look up on a module or a class."""
        if item is None or isinstance(item, int | float | str) or self._depth > _DEEPEST:
            return item
        key = id(item), names if isinstance(item, ModuleType | type) else None
        if key not in self._done:
            self._done[key] = item, item  # what refers back to it keeps the original
            self._depth += 1
            self._done[key] = item, self._copy(item, names)
            self._depth -= 1
        return self._done[key][1]

    def _copy(self, item: Any, names: frozenset[str]) -> Any:
        if type(item) is np.ndarray:
            return item.view()
        if isinstance(item, FunctionType):
            return self._function(item)
        if isinstance(item, _JITTED):
            inner = item.__wrapped__  # type: ignore[attr-defined]
            return item if self(inner) is inner else self(inner)
        if isinstance(item, MethodType):
            parts = item.__func__, item.__self__
            return item if self(parts) is parts else MethodType(*self(parts))
        if type(item) is partial:
            whole = item.func, item.args, item.keywords
            function, args, keywords = self(whole)
            return item if self(whole) is whole else partial(function, *args, **keywords)
        if isinstance(item, tuple | list | dict):
            return self._container(item)
        if isinstance(item, ModuleType | type):
            return self._namespace(item, names)
        return self._instance(item)

    def _changed(self, entries: Any, names: frozenset[str] = frozenset()) -> dict[Any, Any]:
        return {key: new for key, old in list(entries) if (new := self(old, names)) is not old}

    def _container(self, item: Any) -> Any:
        entries = item.items() if isinstance(item, dict) else enumerate(item)
        if len(item) > _LONGEST_CONTAINER or not (changed := self._changed(entries)):
            return item
        new = list(item) if isinstance(item, tuple) else copy.copy(item)
        for key, value in changed.items():
            new[key] = value
        return tuple.__new__(type(item), new) if isinstance(item, tuple) else new

    def _function(self, item: FunctionType) -> FunctionType:
        is_library = _is_library(item.__globals__.get("__name__"), "numpyro")
        names = frozenset(() if is_library else _names_in(item.__code__))
        known, cells = item.__globals__, item.__closure__ or ()
        new_globals = self._changed(((n, known[n]) for n in names if n in known), names)
        filled = ((i, c.cell_contents) for i, c in enumerate(cells) if c != _EMPTY)
        new_cells = self._changed(filled, names)
        defaults = item.__defaults__, item.__kwdefaults__
        if not new_globals and not new_cells and self(defaults) is defaults:
            return item
        closure = tuple(
            CellType(new_cells[i]) if i in new_cells else c for i, c in enumerate(cells)
        )
        scope = known | new_globals if new_globals else known
        new = FunctionType(item.__code__, scope, item.__name__, closure=closure)
        new.__defaults__, new.__kwdefaults__ = self(defaults)
        new.__dict__.update(item.__dict__)
        return new

    def _namespace(self, item: Any, names: frozenset[str]) -> Any:
        is_module = isinstance(item, ModuleType)
        if _is_library(item.__name__ if is_module else item.__module__, "numpyro"):
            return item
        used = [(name, value) for name, value in vars(item).items() if name in names]
        if is_module and (changed := self._changed(used, names)):
            module = ModuleType(item.__name__)
            vars(module).update(vars(item) | changed)
            return module
        arrays = self._changed(entry for entry in used if type(entry[1]) is np.ndarray)
        return type(item.__name__, (item,), arrays) if arrays and type(item) is type else item

    def _instance(self, item: Any) -> Any:
        kind = type(item)
        if _is_library(kind.__module__) and kind.__name__ != "SimpleNamespace":
            return item
        if not isinstance(own := getattr(item, "__dict__", None), dict):
            return item
        classes = [c for c in reversed(kind.__mro__) if not _is_library(c.__module__, "numpyro")]
        inherited = {name: value for c in classes for name, value in vars(c).items()}
        methods = self._changed(e for e in inherited.items() if isinstance(e[1], FunctionType))
        arrays = {name: v for name, v in inherited.items() if type(v) is np.ndarray}
        if not (changed := self._changed((arrays | own).items())) and not methods:
            return item
        try:
            new = copy.copy(item)
        except (TypeError, copy.Error):
            return item
        bound = {name: MethodType(f, new) for name, f in methods.items() if name not in own}
        vars(new).update(bound | changed)
        return new


def _is_library(module: Any, *others: str) -> bool:
    root = str(module).partition(".")[0]
    return root != "__main__" and (root in _LIBRARIES or root in others)


def _names_in(code: CodeType) -> set[str]:
    inner = (_names_in(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)
