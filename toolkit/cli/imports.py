"""Spares a command the imports that it would never use, which take longer than a short analysis.

Both tricks are undone before the command runs. If one stops working, the imports are only slow.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from types import ModuleType
from typing import Any

# `scipy.signal` takes a function or two from each, for filters that no analysis calls.
_BEHIND_SIGNAL = ("scipy.stats", "scipy.optimize", "scipy.interpolate", "scipy.spatial")
_BEHIND_SPLINES = ("scipy.optimize", "scipy.spatial.transform")  # likewise, for `scipy.interpolate`


def import_lightly(with_splines: bool) -> None:
    _import_without("scipy.signal", _BEHIND_SIGNAL)
    if with_splines:
        _import_without("scipy.interpolate", _BEHIND_SPLINES)
    with suppress(Exception), _replaced({"dask": None}):  # xarray looks for it once, and remembers
        import_module("xarray").DataArray([0.0], {"x": [0]}).sum().to_numpy()


def _import_without(module: str, others: tuple[str, ...]) -> None:
    with suppress(Exception), _replaced({name: _Unloaded(name) for name in others}):
        import_module(module)


@contextmanager
def _replaced(modules: dict[str, Any]) -> Iterator[None]:
    added = {name: own for name, own in modules.items() if name not in sys.modules}
    sys.modules.update(added)
    try:
        yield
    finally:
        for name in added:
            del sys.modules[name]


class _Unloaded(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        if sys.modules.get(self.__name__) is self:
            return _Later(self.__name__, name)
        return getattr(import_module(self.__name__), name)


class _Later:
    """Stands for a function or a class, and imports it on first use."""

    def __init__(self, module: str, name: str) -> None:
        self._module, self._name = module, name

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return getattr(import_module(self._module), self._name)(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(getattr(import_module(self._module), self._name), name)
