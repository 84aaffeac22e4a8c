"""What every command does around its analysis: load, show progress, write, report."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import typer

from cardiozoo.analyses.common.progress import listen
from cardiozoo.errors import InputError
from cardiozoo.io.writing import Writer, refuse_existing, refuse_unwritable, write_files
from cardiozoo.model_files import load_model
from cardiozoo.process import reusing_code

__all__ = ["Outputs", "load_model", "read_channels", "working"]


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


def read_channels(
    recording: str | Path,
    fs: float | None,
    start: float | None,
    stop: float | None,
    notes: list[str],
    *,
    need_all: bool = False,
    **wanted: str | None,
) -> list[Any]:
    """Load only the channels wanted: for each kind, the one named or else the one recognised.

    The first is required. Unless `need_all`, a later one is None if it is named "none", or if it
    was not named and is absent or has no signal.
    """
    from cardiozoo.io.channels import find_name, pick_name
    from cardiozoo.io.reader import open_recording

    opened = open_recording(recording, fs)
    notes += opened.source.notes
    chosen: list[str | None] = []
    unasked = set()
    for kind, name in wanted.items():
        free = {other: s for other, s in opened.sensors.items() if other not in chosen}
        if chosen and not need_all and (name is None or name.lower() == "none"):
            chosen.append(None if name else find_name(free, kind))
            unasked.add(chosen[-1])
        elif (picked := pick_name(opened.sensors, kind, name)) in chosen:
            raise InputError(f"The {kind} needs a channel of its own, and {picked} is taken.")
        else:
            chosen.append(picked)
    data = opened.read([name for name in chosen if name], start, stop)
    flat = {name for name in unasked if name and not _varies(data[name])}
    notes += [f"Left out {name}: it is flat or missing throughout." for name in flat]
    return [None if name is None or name in flat else data[name] for name in chosen]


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


def _varies(channel: Any) -> bool:
    import numpy as np

    return bool(np.fmax.reduce(channel.values) > np.fmin.reduce(channel.values))
