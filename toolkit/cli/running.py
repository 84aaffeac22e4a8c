"""What every command does around its analysis: load, show progress, write, report."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import typer

from cardiozoo.analyses.common.progress import listen
from cardiozoo.io.writing import Writer, refuse_existing, refuse_unwritable, write_files
from cardiozoo.model_files import load_model
from cardiozoo.process import reusing_code

__all__ = ["Outputs", "load_model", "working"]


class Outputs:
    """The files `<out>/<recording>.<label>.<suffix>`, checked before the work starts."""

    def __init__(
        self, recording: str, label: str, suffixes: str, out: Path, overwrite: bool
    ) -> None:
        self._folder, self._input, self._overwrite = out, Path(recording).expanduser(), overwrite
        stem = re.sub(r'[\x00-\x1f/\\:*?"<>|]', "_", f"{Path(recording).stem}.{label}")
        self._names = [f"{stem}.{suffix}" for suffix in suffixes.split()]
        self.notes: list[str] = []  # what was assumed or left out, shown with the files
        self._check()

    def write(self, *writers: Writer) -> None:
        """One writer for each suffix, in order."""
        self._check()  # again, as another run may have finished meanwhile
        for note in self.notes:
            typer.echo(f"warning: {note}")
        for path in write_files(self._folder, dict(zip(self._names, writers, strict=True))):
            typer.echo(f"wrote {path}")

    def _check(self) -> None:
        paths = [self._folder / name for name in self._names]
        refuse_unwritable(paths, [self._input])
        if not self._overwrite:
            refuse_existing(paths)


@contextmanager
def working(label: str) -> Iterator[None]:
    """Show a progress bar, and keep compiled code for the next run."""
    with reusing_code(label), _progress_bar(label):
        yield


@contextmanager
def _progress_bar(label: str) -> Iterator[None]:
    if not sys.stderr.isatty():
        yield
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(label, total=None)
        with listen(lambda share: bar.update(task, completed=share, total=1)):
            yield
