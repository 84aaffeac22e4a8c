"""Shows on the error stream what a long run is doing."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from cardiozoo.inference.loop import progress

_WIDTH = 20


class Display:
    """A bar for each stage in a terminal or a notebook; elsewhere a line as each stage ends."""

    def __init__(self, is_shown: bool) -> None:
        self._is_shown = is_shown
        self._is_live = is_shown and (sys.stderr.isatty() or "ipykernel" in sys.modules)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        start, shown = time.perf_counter(), [-1]

        def show(share: float) -> None:
            if self._is_live and (filled := int(share * _WIDTH)) > shown[0]:
                shown[0] = filled
                self._write(f"\r{name} [{'#' * filled:{_WIDTH}}]")

        show(0.0)
        try:
            with progress(show):
                yield
        finally:
            line = f"{name}: {time.perf_counter() - start:.1f} s"
            self.say(f"\r{line:{len(name) + _WIDTH + 3}}" if self._is_live else line)

    def say(self, text: str) -> None:
        self._write(f"{text}\n")

    def _write(self, text: str) -> None:
        if self._is_shown:
            print(text, end="", file=sys.stderr, flush=True)
