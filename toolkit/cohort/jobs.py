"""One record's job: its settings, its folder of results and its row of the cohort's table."""

import shutil
import threading
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path

from cardiozoo.cohort.markers import MARKER, Marker, Row, read_marker
from cardiozoo.errors import InputError
from cardiozoo.io.writing import NO_ROOM, Writer, as_text, refuse_unwritable, write_files

# An analysis has threads of its own. Between records, the libraries' imports, a model file's run
# and NumPyro's handlers would all be shared, and each record would add to the worker's memory.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Settings:
    """What every record is analysed with. `model` is a zoo name or file.py:function."""

    only_beats: bool = False
    kind: str | None = None
    fs: float | None = None
    channel: str | None = None
    pulse: str | None = None
    model: str | None = None
    seed: int = 0


@dataclass(frozen=True)
class Job:
    name: str
    path: Path
    out: Path
    settings: Settings

    def finished_row(self) -> Row | None:
        if not (marker := read_marker(self.out)):
            return None
        if marker.settings != asdict(self.settings):
            raise InputError(
                f"{self.out} was made with other options. Choose another --out, or --overwrite."
            )
        return marker.row | {"record": self.name}

    def failed_row(self, message: str) -> Row:
        return {"record": self.name, "status": "failed", "message": as_text(message)}

    def forget(self) -> None:
        (self.out / MARKER).unlink(missing_ok=True)


Analysis = Callable[[Job], tuple[Row, dict[str, Writer]]]
"""Gives a record's figures and message, and a writer for each of its files."""


def plan_jobs(folder: Path, recordings: list[Path], out: Path, settings: Settings) -> list[Job]:
    out, inner = out.resolve(), [path.relative_to(folder) for path in recordings]
    return [Job(as_text(path.as_posix()), folder / path, out / path, settings) for path in inner]


def run_job(analyse: Analysis, job: Job) -> Row:
    """Whatever one record does, the others go on. Only a full disk is raised, as all would fail."""
    try:
        with _ONE_AT_A_TIME:
            return job.finished_row() or _finish(analyse, job)
    except Exception as error:
        if isinstance(error, OSError) and error.errno in NO_ROOM:
            raise
        cause = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        return job.failed_row(" ".join(f"{cause}{error}".split()))


def _finish(analyse: Analysis, job: Job) -> Row:
    refuse_unwritable([job.out / MARKER], [])
    figures, writers = analyse(job)
    row = {"record": job.name, "status": "done", **figures}
    for leftover in job.out.glob(".partial-*"):  # from a killed run
        shutil.rmtree(leftover, ignore_errors=True)
    write_files(job.out, writers | {MARKER: Marker(asdict(job.settings), row).write})  # it is last
    return row
