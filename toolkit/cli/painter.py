"""Draws a command's picture in a second process, which loads matplotlib while this one works."""

import io
import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from cardiozoo.io.writing import Writer
from cardiozoo.process import is_claimed

_MOST_BYTES = 2**26  # more would cost a copy's memory, and the time saved no longer matters


class Painter:
    """Whatever goes wrong in the second process, the picture is drawn in this one."""

    def __init__(self, module: str, function: str) -> None:
        self._names, self._child = (module, function), None
        if is_claimed():
            with suppress(OSError):
                self._child = subprocess.Popen(
                    [sys.executable, "-P", "-m", __name__, module, function],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,
                )

    def start(self, *data: Any) -> Writer:
        """Begin the picture of these xarray objects. The writer waits for it."""
        if self._child and self._child.stdin:
            with suppress(OSError), self._child.stdin as pipe:
                if sum(own.nbytes for own in data) < _MOST_BYTES:
                    pickle.dump(data, pipe)

        def write(path: Path) -> None:
            path.write_bytes(self._received() or _picture(_function(*self._names), data))

        return write

    def _received(self) -> bytes:
        if not (self._child and self._child.stdout):
            return b""
        with self._child as child:
            picture = self._child.stdout.read()
            return b"" if child.wait() else picture


def _function(module: str, name: str) -> Callable[..., Any]:
    return getattr(import_module(module), name)


def _picture(function: Callable[..., Any], data: tuple[Any, ...]) -> bytes:
    function(*data).savefig(file := io.BytesIO(), format="png")
    return file.getvalue()


def _serve(module: str, name: str) -> None:
    sys.modules["dask"] = None  # type: ignore[assignment]  # or xarray would import it
    function = _function(module, name)
    from cardiozoo.analyses.common.plots import stacked_axes

    _picture(lambda: stacked_axes(1, "title")[0], ())  # which loads the fonts
    sys.stdout.buffer.write(_picture(function, pickle.load(sys.stdin.buffer)))
    sys.stdout.flush()
    os._exit(0)  # the command is waiting, and there is nothing to tidy


if __name__ == "__main__":
    _serve(*sys.argv[1:])
