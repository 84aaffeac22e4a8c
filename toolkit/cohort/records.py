"""What a worker does with a record. It alone imports the analyses, so the command stays small."""

import json
from pathlib import Path

from cardiozoo.cohort.jobs import Job
from cardiozoo.cohort.markers import Row
from cardiozoo.cohort.tables import COHORT
from cardiozoo.errors import InputError
from cardiozoo.io.writing import Writer, as_text, refuse_unwritable, write_csv, write_netcdf
from cardiozoo.model_files import load_model


def check_worker(folder: Path, out: Path, model: str | None) -> None:
    """Refuse what would fail every record, before any earlier result is given up."""
    if not folder.is_dir():
        raise InputError(f"The workers do not see {folder}. They need it under the same path.")
    refuse_unwritable([out / COHORT], [])
    if model:
        from cardiozoo.analyses.common.variants import resolve_model

        resolve_model(loaded := load_model(model), loaded)


def analyse(job: Job) -> tuple[Row, dict[str, Writer]]:
    from cardiozoo.analyses.beats.analysis import find_beats
    from cardiozoo.analyses.combined import analyze
    from cardiozoo.analyses.selection import choose_channels
    from cardiozoo.report import files
    from cardiozoo.report.figures import as_columns

    s, model = job.settings, load_model(job.settings.model)
    notes: list[str] = []
    writers: dict[str, Writer]
    if s.only_beats:
        kind, _, pulse, source, _ = choose_channels(
            job.path, s.fs, s.kind, s.channel, s.pulse, None, None, notes
        )
        result = find_beats(source, kind=kind, pulse=pulse, model=model, seed=s.seed)
        writers = {
            "beats.nc": lambda path: write_netcdf(result, path),
            "beats.csv": lambda path: write_csv(result["beats"].to_dataset(), path),
        }
    else:
        result = analyze(
            job.path, s.fs, kind=s.kind, channel=s.channel, pulse=s.pulse, model=model, seed=s.seed
        )
        notes += json.loads(result.attrs["warnings"])
        names = [f"report.{suffix}" for suffix in files.SUFFIXES.split()]
        writers = dict(zip(names, files.writers(result, job.name), strict=True))
    return as_columns(result) | {"message": as_text(" ".join(notes))}, writers
