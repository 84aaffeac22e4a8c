"""The command `batch`."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from cardiozoo.cli import options as o
from cardiozoo.cli.analyze import AnyKind
from cardiozoo.cohort import records, tables
from cardiozoo.cohort.jobs import Settings, plan_jobs
from cardiozoo.errors import InputError
from cardiozoo.io.writing import refuse_unwritable


def batch(
    folder: Annotated[Path, typer.Argument(help="The folder of recordings.", show_default=False)],
    only_beats: Annotated[bool, typer.Option("--only-beats", help="Just find the beats.")] = False,
    kind: AnyKind = None,
    fs: o.Fs = None,
    channel: o.Channel = None,
    pulse: o.Pulse = None,
    model: o.Model = None,
    seed: o.Seed = 0,
    scheduler: Annotated[
        str | None, typer.Option(help="A Dask scheduler's address; by default a local cluster.")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(min=1, help="Local workers; one a core, as memory allows.")
    ] = None,
    out: o.Out = o.DEFAULT_OUT,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Redo finished records.")] = False,
) -> None:
    """Analyse a cohort. Run it again to resume; it exits with 1 if a record failed."""
    refuse_unwritable([out / tables.COHORT], [])
    from cardiozoo.cohort.finding import find_recordings

    found = find_recordings(folder, out)
    for line in tables.summarize_left_out(found.left_out):
        typer.echo(line)
    if not found.recordings:
        raise InputError(f"There is no recording in {found.folder}.")
    if model and ":" in model:  # workers may start in another folder
        file, _, function = model.rpartition(":")
        model = f"{Path(file).resolve()}:{function}"
    settings = Settings(only_beats, kind, fs, channel, pulse, model, seed)
    jobs = plan_jobs(found.folder, found.recordings, out, settings)
    rows = {} if overwrite else {job: row for job in jobs if (row := job.finished_row())}
    typer.echo(f"{len(jobs)} recordings, of which {len(rows)} are already done.")
    if pending := [job for job in jobs if job not in rows]:
        if not find_spec("distributed"):
            raise InputError("batch needs Dask. Install cardiozoo with the extra [batch].")
        from cardiozoo.cohort.dispatch import Dispatcher
        from cardiozoo.cohort.workers import connected

        with connected(scheduler, workers, len(pending)) as client:
            dispatcher = Dispatcher(client, typer.echo)
            dispatcher.check(records.check_worker, found.folder, out.resolve(), model)
            for job in jobs if overwrite else ():  # all now, so that a killed run can be resumed
                job.forget()
            with _saying_how_to_resume(overwrite):
                for job, row in dispatcher.run(records.analyse, pending):
                    rows[job] = row
                    outcome = "done" if row["status"] == "done" else f"failed: {row['message']}"
                    typer.echo(f"[{len(rows)}/{len(jobs)}] {job.name} {outcome}")
    for path in tables.write_tables(out, [rows[job] for job in jobs], found.left_out):
        typer.echo(f"wrote {path}")
    if any(row["status"] != "done" for row in rows.values()):
        raise typer.Exit(1)


@contextmanager
def _saying_how_to_resume(overwrite: bool) -> Iterator[None]:
    try:
        yield
    except BaseException:
        again = "Run it again without --overwrite" if overwrite else "Run it again"
        typer.echo(f"Stopped. Finished records are kept. {again} to resume.", err=True)
        raise
