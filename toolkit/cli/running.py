"""What every command does around its analysis: load, show progress, write, report."""

import os
import runpy
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import typer

from cardiozoo.errors import InputError
from cardiozoo.io.writing import Writer, refuse_existing, write_files
from cardiozoo.progress import listen


class Outputs:
    """The files `<out>/<recording>.<label>.<suffix>`, checked before the work starts."""

    def __init__(
        self, recording: str, label: str, suffixes: str, out: Path, overwrite: bool
    ) -> None:
        self._folder, self._suffixes = out, suffixes.split()
        self._stem = f"{Path(recording).stem}.{label}"
        if not overwrite:
            refuse_existing([out / f"{self._stem}.{suffix}" for suffix in self._suffixes])

    def write(self, *writers: Writer) -> None:
        """One writer for each suffix, in order."""
        names = [f"{self._stem}.{suffix}" for suffix in self._suffixes]
        for path in write_files(self._folder, dict(zip(names, writers, strict=True))):
            typer.echo(f"wrote {path}")


@contextmanager
def working(label: str) -> Iterator[None]:
    """Show a progress bar, and keep compiled code for the next run."""
    from rich.console import Console
    from rich.progress import Progress

    _keep_compiled_code()
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(label, total=None)
        with listen(lambda share: bar.update(task, completed=share, total=1)):
            yield


def load_model(spec: str | None) -> Any:
    """The function in `file.py:function`; a zoo name or None passes through."""
    if spec is None or ":" not in spec:
        return spec
    file, _, name = spec.rpartition(":")
    if not Path(file).is_file():
        raise InputError(f"There is no model file {file}.")
    if not callable(model := runpy.run_path(file).get(name)):
        raise InputError(f"{file} defines no function '{name}'.")
    return model


def pulse_channel(recording: Any, name: str | None) -> Any:
    from cardiozoo.io.channels import find_channel, pick_channel

    if name is None:
        return find_channel(recording, "pulse")
    return None if name.lower() == "none" else pick_channel(recording, "pulse", name)


def _keep_compiled_code() -> None:
    import jax

    if jax.config.values["jax_compilation_cache_dir"] is None:
        root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        jax.config.update("jax_compilation_cache_dir", str(root / "cardiozoo"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
