"""Runs a folder of recordings on a Dask cluster, so that a run may be killed and resumed."""

import json
import shutil
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from cardiozoo.errors import InputError
from cardiozoo.io.reader import recordings_in
from cardiozoo.io.writing import write_csv, write_files, write_netcdf

Row = dict[str, Any]
_DONE = "summary.json"  # written last, so it marks a finished record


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
        if not (marker := self.out / _DONE).is_file():
            return None
        saved = json.loads(marker.read_text("utf-8"))
        if Settings(**saved["settings"]) != self.settings:
            raise InputError(
                f"{self.out} was made with other options. Choose another --out, or --overwrite."
            )
        return saved["row"]


def plan_jobs(folder: Path, out: Path, settings: Settings) -> list[Job]:
    folder, out = folder.resolve(), out.resolve()
    if folder.is_relative_to(out):
        raise InputError(f"The recordings lie in {out}. Choose another --out.")
    paths = [path for path in recordings_in(folder) if not path.is_relative_to(out)]
    if not paths:
        raise InputError(f"There is no recording in {folder}.")
    names = [path.relative_to(folder).as_posix() for path in paths]
    return [Job(name, path, out / name, settings) for name, path in zip(names, paths, strict=True)]


def run_jobs(jobs: list[Job], scheduler: str | None, workers: int | None) -> Iterator[Row]:
    """Each job's row of the cohort's table, as it finishes."""
    try:
        from distributed import Client, KilledWorker, LocalCluster, as_completed
    except ImportError:
        raise InputError("batch needs Dask. Install cardiozoo with the extra [batch].") from None

    with ExitStack() as stack:
        local = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
        cluster = scheduler or stack.enter_context(LocalCluster(n_workers=workers, **local))
        client = stack.enter_context(Client(cluster))
        futures = {client.submit(run_job, job, pure=False): job for job in jobs}
        for future in as_completed(futures):
            try:
                yield future.result()
            except KilledWorker:
                yield _failure(futures[future], "It kept killing its worker; it may be too large.")
            future.release()  # or the loss of its worker would have it done again


def run_job(job: Job) -> Row:
    try:
        return job.finished_row() or _analyse(job)
    except Exception as error:  # whatever one record does, the others go on
        cause = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        return _failure(job, " ".join(f"{cause}{error}".split()))


def forget(job: Job) -> None:
    (job.out / _DONE).unlink(missing_ok=True)


def _failure(job: Job, message: str) -> Row:
    return {"record": job.name, "status": "failed", "message": message}


def _analyse(job: Job) -> Row:
    from cardiozoo.analysis import analyze, choose_channels
    from cardiozoo.beats.analysis import find_beats
    from cardiozoo.cli.running import load_model
    from cardiozoo.report import files
    from cardiozoo.report.figures import key_figures

    s, model = job.settings, load_model(job.settings.model)
    if s.only_beats:
        notes: list[str] = []
        kind, _, pulse, source = choose_channels(
            job.path, s.fs, s.kind, s.channel, s.pulse, None, None, notes
        )
        result = find_beats(source, kind=kind, pulse=pulse, model=model, seed=s.seed)
        writers: dict[str, Any] = {
            "beats.nc": lambda path: write_netcdf(result, path),
            "beats.csv": lambda path: write_csv(result["beats"].to_dataset(), path),
        }
    else:
        result = analyze(
            job.path, s.fs, kind=s.kind, channel=s.channel, pulse=s.pulse, model=model, seed=s.seed
        )
        notes, names = (
            json.loads(result.attrs["warnings"]),
            [f"report.{x}" for x in files.SUFFIXES.split()],
        )
        writers = dict(zip(names, files.writers(result, job.name), strict=True))
    row = {"record": job.name, "status": "done", **key_figures(result), "message": " ".join(notes)}
    marker = json.dumps({"settings": asdict(s), "row": row})
    for leftover in job.out.glob(".partial-*"):  # from a killed run
        shutil.rmtree(leftover, ignore_errors=True)
    write_files(job.out, writers | {_DONE: lambda path: path.write_text(marker, "utf-8")})
    return row
