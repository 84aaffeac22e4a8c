"""The command `batch`."""

from pathlib import Path
from typing import Annotated

import typer

from cardiozoo.cli import options as o
from cardiozoo.cli.analyze import AnyKind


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
    workers: Annotated[int | None, typer.Option(min=1, help="Local workers; one a core.")] = None,
    out: o.Out = o.DEFAULT_OUT,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Redo finished records.")] = False,
) -> None:
    """Analyse a cohort. Run it again to resume; it exits with 1 if a record failed."""
    import pandas as pd

    from cardiozoo import cohort
    from cardiozoo.io.writing import write_csv, write_files

    if model and ":" in model:  # workers may start in another folder
        file, _, function = model.rpartition(":")
        model = f"{Path(file).resolve()}:{function}"
    settings = cohort.Settings(only_beats, kind, fs, channel, pulse, model, seed)
    jobs = cohort.plan_jobs(folder, out, settings)
    if overwrite:
        for job in jobs:
            cohort.forget(job)
    rows = {job.name: row for job in jobs if (row := job.finished_row())}
    typer.echo(f"{len(jobs)} recordings, of which {len(rows)} are already done.")
    if pending := [job for job in jobs if job.name not in rows]:
        for row in cohort.run_jobs(pending, scheduler, workers):
            rows[row["record"]] = row
            outcome = "done" if row["status"] == "done" else f"failed: {row['message']}"
            typer.echo(f"[{len(rows)}/{len(jobs)}] {row['record']} {outcome}")
    table = pd.DataFrame([rows[job.name] for job in jobs]).set_index("record")
    table["message"] = table.pop("message")
    [path] = write_files(out, {"cohort.csv": lambda path: write_csv(table.to_xarray(), path)})
    typer.echo(f"wrote {path}")
    if (table["status"] != "done").any():
        raise typer.Exit(1)
