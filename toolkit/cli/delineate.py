"""The command `delineate`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

import cardiozoo as cz
from cardiozoo.cli import options as o
from cardiozoo.cli.running import Outputs, load_model, working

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
    channel: o.Channels = None,
    start: o.Start = None,
    stop: o.Stop = None,
    model: o.Model = None,
    decoding: Decoding = "smoothed",
    out: o.Out = o.DEFAULT_OUT,
    overwrite: o.Overwrite = False,
) -> None:
    """Mark each beat's P wave, QRS complex and T wave, and measure PR, QRS and QT."""
    from cardiozoo.cli.painter import Painter

    outputs = Outputs(recording, "waves", "nc csv ann png", out, overwrite)
    painter = Painter("cardiozoo.analyses.delineation.plot", "plot_delineation")
    from cardiozoo.analyses.delineation.summarize.marks import write_marks
    from cardiozoo.analyses.selection import choose_channels
    from cardiozoo.io.writing import write_csv, write_netcdf

    _, ecg, _, leads, _ = choose_channels(
        recording, fs, "ecg", channel, "none", start, stop, outputs.notes
    )
    rate = ecg.attrs["fs"]
    first = round((start or 0) * rate) / rate
    marks = calibration and _marks_within(calibration, rate, first, len(ecg) / rate)
    options: dict[str, Any] = {"model": load_model(model), "decoding": decoding}
    with working("Delineating"):
        result = cz.delineate(leads, calibration=marks, **options)
    table = result["beats"].to_dataset()
    picture = painter.start(ecg, table)
    count, with_p = table.sizes["beat"], int(table["p_peak"].count())
    names, typical = ", ".join(json.loads(result.attrs["leads"])), result["typical"].dataset
    typer.echo(f"{count} beats in {names}, {with_p} with a P wave.")
    medians = [f"RR {1000 * float(table['rr'].median()):.0f}"] + [
        f"{label} {1000 * float(typical[name]):.0f} ± {1960 * float(typical[name + '_sd']):.0f}"
        for name, label in {"pr": "PR", "qrs": "QRS", "qt": "QT", "qtc": "QTc"}.items()
        if name in typical
    ]
    typer.echo(f"Medians in ms, with 95% intervals: {', '.join(medians)}.")
    outputs.write(
        lambda path: write_netcdf(result, path),
        lambda path: write_csv(table, path),
        lambda path: write_marks(table, rate, path, first),
        picture,
    )


def _marks_within(path: Path, fs: float, start: float, seconds: float) -> dict[str, Any]:
    """An annotation file counts from the record's first sample, an analysis from `start`."""
    from cardiozoo.analyses.delineation.summarize.marks import read_marks

    marks = {point: times - start for point, times in read_marks(path, fs).items()}
    return {point: times[(times >= 0) & (times <= seconds)] for point, times in marks.items()}
