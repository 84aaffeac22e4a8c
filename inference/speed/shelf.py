"""Keeps compiled functions and passed checks on disk, for the next process.

JAX's own cache is found by a function's lowered text, so it spares the compiler but not the
tracing. The shelf is found by the arguments. It is closed unless a command opens it.
"""

import os
import pickle
import platform
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from shutil import rmtree
from tempfile import NamedTemporaryFile
from time import time
from typing import Any

import jax
import numpy as np
import numpyro
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from cardiozoo.inference.speed.digest import digest
from cardiozoo.inference.speed.switch import is_on

_UNUSED_SECONDS = 30 * 86400  # then another installation's shelf is deleted
_LEAST_SECONDS = "jax_persistent_cache_min_compile_time_secs"

_folder: Path | None = None


def open_shelf(parent: Path) -> None:
    """Each installation has a shelf of its own."""
    global _folder
    with suppress(OSError):
        (own := parent / f"shelf-{digest(_installation())}").mkdir(parents=True, exist_ok=True)
        own.touch()
        _folder = own
        for other in parent.glob("shelf-*"):
            if time() - other.stat().st_mtime > _UNUSED_SECONDS:
                rmtree(other)


def place_for(*about: Any) -> Path | None:
    """None if the shelf is closed, or if `about` has no lasting name."""
    if _folder is None or not is_on():
        return None
    name = digest((jax.config.values["jax_enable_x64"], about))
    return _folder / name if name else None


def is_open() -> bool:
    return _folder is not None and is_on()


def put(place: Path, content: bytes = b"") -> None:
    """Whole or not at all. A full disk costs only time."""
    with suppress(OSError):
        with NamedTemporaryFile(dir=place.parent, delete=False) as file:
            file.write(content)
        os.replace(file.name, place)


@contextmanager
def in_place_of_the_cache() -> Iterator[None]:
    """JAX writes none of what is compiled in the block."""
    before = jax.config.values[_LEAST_SECONDS]
    jax.config.update(_LEAST_SECONDS, float("inf"))
    try:
        yield
    finally:
        jax.config.update(_LEAST_SECONDS, before)


def put_code(place: Path, code: jax.stages.Compiled) -> None:
    with suppress(Exception):  # any: not all code can be saved, nor every result's structure
        put(place, zlib.compress(pickle.dumps(serialize(code)), 1))


def code_at(place: Path) -> Callable[..., Any] | None:
    try:
        code, inputs, outputs = pickle.loads(zlib.decompress(place.read_bytes()))
        if b"lapack_" in code:
            _bind_lapack()
        return deserialize_and_load(code, inputs, outputs, execution_devices=jax.devices()[:1])
    except Exception:  # any: it is absent or damaged, and will be written anew
        return None


@cache
def _bind_lapack() -> None:
    """JAX finds LAPACK's routines when it first lowers a call to one. Loaded code would crash."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))


def _installation() -> Any:
    """All else that compiled code rests on. Results of edited sources must not be reused."""
    inference = Path(__file__).parents[1]
    sources = [*inference.rglob("*.py"), *inference.with_name("models").glob("*.py")]
    stamps = [(str(own), (stat := own.stat()).st_mtime_ns, stat.st_size) for own in sources]
    versions = [own.__version__ for own in (jax, jax.lib, np, numpyro)]
    settings = [own for own in os.environ.items() if own[0].startswith(("JAX_", "XLA_"))]
    return sorted(stamps), versions, sys.version, sorted(settings), _processor()


def _processor() -> list[str]:
    """A home folder may be shared by machines with other instructions."""
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        return [next((own for own in lines if own.startswith(("flags", "Features"))), "")]
    return [platform.node(), platform.machine()]
