"""Global settings, for a process that is cardiozoo's own: a command, or a worker that it starts."""

import gc
import os
import re
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

from cardiozoo.analyses.common.memory import share_one_heap, start_on_huge_pages

_CACHE_WARNING = r"Error (reading|writing) persistent compilation cache entry for '(.*?)': "

_is_claimed = False


def claim_process() -> None:
    """Says that no other program runs here."""
    global _is_claimed
    _is_claimed = True
    # The libraries make a million lasting objects, which would be walked again and again.
    gc.set_threshold(1_000_000)
    share_one_heap()
    start_on_huge_pages()
    # The work is split among the cores already, where BLAS's own threads would only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def is_claimed() -> bool:
    return _is_claimed


def keep_compiled_code() -> None:
    """In the user's cache folder, unless JAX has one already or that cannot be written."""
    import jax

    from cardiozoo.inference.speed.shelf import open_shelf

    if (folder := jax.config.values["jax_compilation_cache_dir"]) is None:
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "cardiozoo")
            folder.mkdir(parents=True, exist_ok=True)
            TemporaryFile(dir=folder).close()
        except (OSError, RuntimeError):  # the second, for a user with no home
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if _is_claimed:
        open_shelf(Path(folder))
        gc.freeze()  # the libraries' objects stay to the end
        gc.set_threshold(100_000)
    if not isinstance(warnings.showwarning, _CacheMender):
        warnings.filterwarnings("always", _CACHE_WARNING)
        warnings.showwarning = _CacheMender(Path(folder), warnings.showwarning)


@contextmanager
def reusing_code(job: str) -> Iterator[None]:
    """Keeps compiled code, and starts to load what a job of this name used last time."""
    keep_compiled_code()
    import cardiozoo.models  # noqa: F401
    from cardiozoo.inference.speed.ahead import loading_ahead

    with loading_ahead(job):
        yield


class _CacheMender:
    """Shows warnings, but answers one about a damaged cache entry by deleting the entry.

    A kill or a full disk truncates an entry, and JAX never writes over one. It warns before it
    compiles, so the same run writes the entry anew.
    """

    def __init__(self, folder: Path, show: Callable[..., None]) -> None:
        self._folder, self._show, self._has_warned = folder, show, False

    def __call__(self, message: Warning | str, *details: Any, **more: Any) -> None:
        if about := re.match(_CACHE_WARNING, str(message)):
            is_mended = self._delete_damaged(about[2]) and about[1] == "reading"
            if is_mended or self._has_warned:
                return
            self._has_warned = True
        self._show(message, *details, **more)

    def _delete_damaged(self, function: str) -> bool:
        """The warning names only the function. Its entries that are not whole zlib data all go."""
        deleted = False
        for entry in self._folder.glob("*-cache"):
            if entry.name.startswith(f"{function}-"):
                with suppress(OSError):  # another worker may be doing the same
                    try:
                        zlib.decompress(entry.read_bytes())
                    except zlib.error:
                        entry.unlink()
                        deleted = True
        return deleted
