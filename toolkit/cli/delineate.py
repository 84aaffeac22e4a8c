"""The command `delineate`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import cardiozoo as cz
from cardiozoo.cli import options as o
from cardiozoo.cli.running import Outputs, load_model, read_channels, working

Calibration = Annotated[
    Path | None,
    typer.Option(help="A WFDB annotation file that marks the waves of a few of the beats."),
]
Decoding = Annotated[
    str, typer.Option(help="'smoothed', or the paper's 'stepwise' for --model switching_waves.")
]


def delineate(
    recording: o.Recording,
    calibration: Calibration = None,
    fs: o.Fs = None,
    channel: o.Channel = None,
    start: o.Start = None,
    stop: o.Stop = None,
    model: o.Model = None,
    decoding: Decoding = "smoothed",
    out: o.Out = o.DEFAULT_OUT,
    overwrite: o.Overwrite = False,
) -> None:
    """Mark each beat's P wave, QRS complex and T wave, and measure PR, QRS and QT."""
    from cardiozoo.delineation.figure import plot_delineation
    from cardiozoo.delineation.marks import write_marks
    from cardiozoo.io.writing import write_csv, write_netcdf

    outputs = Outputs(recording, "waves", "nc csv png ann", out, overwrite)
    [ecg] = read_channels(recording, fs, start, stop, ecg=channel)
    rate = ecg.attrs["fs"]
    first = round((start or 0) * rate) / rate
    marks = calibration and _marks_within(calibration, rate, first, len(ecg) / rate)
    with working("Delineating"):
        options: dict[str, Any] = {"model": load_model(model), "decoding": decoding}
        result = cz.delineate(ecg, calibration=marks, **options)
    table = result["beats"].to_dataset()
    count, with_p = table.sizes["beat"], int(table["p_peak"].count())
    typer.echo(f"{count} beats in {ecg.name}, {with_p} with a P wave.")
    labels = {"rr": "RR", "pr": "PR", "qrs": "QRS", "qt": "QT", "qtc": "QTc"}
    medians = [
        f"{label} {1000 * float(table[name].median()):.0f}"
        for name, label in labels.items()
        if table[name].count()
    ]
    typer.echo(f"Medians in ms: {', '.join(medians)}.")
    outputs.write(
        lambda path: write_netcdf(result, path),
        lambda path: write_csv(table, path),
        lambda path: plot_delineation(ecg, table).savefig(path),
        lambda path: write_marks(table, rate, path, first),
    )


def _marks_within(path: Path, fs: float, start: float, seconds: float) -> dict[str, Any]:
    """An annotation file counts from the record's first sample, an analysis from `start`."""
    from cardiozoo.delineation.marks import read_marks

    marks = {point: times - start for point, times in read_marks(path, fs).items()}
    return {point: times[(times >= 0) & (times <= seconds)] for point, times in marks.items()}
