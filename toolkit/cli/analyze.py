"""The commands `analyze` and `demo`."""

import json
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

import cardiozoo as cz
from cardiozoo.cli import options as o
from cardiozoo.cli.running import Outputs, load_model, working

AnyKind = Annotated[
    Literal["ecg", "pulse", "bcg", "scg"] | None,
    typer.Option(help="The main channel's sensor; by default found from the channels' names."),
]


def analyze(
    recording: o.Recording,
    kind: AnyKind = None,
    fs: o.Fs = None,
    channel: o.Channels = None,
    pulse: o.Pulse = None,
    start: o.Start = None,
    stop: o.Stop = None,
    model: o.Model = None,
    seed: o.Seed = 0,
    out: o.Out = o.DEFAULT_OUT,
    overwrite: o.Overwrite = False,
) -> None:
    """Run every analysis that fits the channels, and write a report."""
    from cardiozoo.report.files import SUFFIXES

    outputs = Outputs(recording, "report", SUFFIXES, out, overwrite)
    choices: dict[str, Any] = {"kind": kind, "channel": channel, "pulse": pulse, "seed": seed}
    with working("Analysing"):
        result = cz.analyze(
            recording, fs, start=start, stop=stop, model=load_model(model), **choices
        )
    _report(result, Path(recording).name, outputs)


def demo(out: o.Out = o.DEFAULT_OUT, overwrite: o.Overwrite = False) -> None:
    """Analyse the bundled recording: five minutes of MIT-BIH record 208."""
    from cardiozoo.report.files import SUFFIXES

    outputs = Outputs("mitdb208", "report", SUFFIXES, out, overwrite)
    with working("Analysing"):
        result = cz.analyze(cz.example_recording())
    _report(result, "MIT-BIH record 208 (Moody & Mark; PhysioNet)", outputs)


def _report(result: Any, title: str, outputs: Outputs) -> None:
    from cardiozoo.report.figures import as_written, figures_of
    from cardiozoo.report.files import writers

    typer.echo(f"{'':30}   95% interval")
    for figure in figures_of(result):
        value, interval = as_written(figure)
        typer.echo(f"{figure.label:22}{value:>8}   {interval}")
    for note in json.loads(result.attrs["notes"]):
        typer.echo(f"note: {note}")
    outputs.notes += json.loads(result.attrs["warnings"])
    outputs.write(*writers(result, title))
