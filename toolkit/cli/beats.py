"""The command `beats`."""

from typing import Annotated, Literal

import typer

import cardiozoo as cz
from cardiozoo.cli import options as o
from cardiozoo.cli.running import Outputs, load_model, read_channels, working

Kind = Annotated[
    Literal["ecg", "pulse", "bcg", "scg"],
    typer.Option(help="The sensor: ECG, pressure or PPG, bed, or chest."),
]


def beats(
    recording: o.Recording,
    kind: Kind = "ecg",
    fs: o.Fs = None,
    channel: o.Channel = None,
    pulse: o.Pulse = None,
    start: o.Start = None,
    stop: o.Stop = None,
    model: o.Model = None,
    seed: o.Seed = 0,
    out: o.Out = o.DEFAULT_OUT,
    overwrite: o.Overwrite = False,
) -> None:
    """Find the heartbeats."""
    from cardiozoo.io.writing import write_csv, write_netcdf

    outputs = Outputs(recording, "beats", "nc csv png", out, overwrite)
    wanted = {kind: channel} | ({"pulse": pulse} if kind == "ecg" else {})
    signal, *others = read_channels(recording, fs, start, stop, need_all=False, **wanted)
    with working("Finding beats"):
        companion = others[0] if others else None
        result = cz.find_beats(
            signal, kind=kind, pulse=companion, model=load_model(model), seed=seed
        )
    table = result["beats"].to_dataset()
    summary = f"{table.sizes['beat']} beats in {signal.name}"
    if table["interval"].count():
        summary += f"; median rate {60 / float(table['interval'].median()):.0f} bpm"
    typer.echo(f"{summary}.")
    if kind == "ecg":
        from cardiozoo.plots import plot_beats

        figure = plot_beats(signal, table)
    else:
        from cardiozoo.mechanical.plot import plot_mechanical

        figure = plot_mechanical(signal, result)
    outputs.write(
        lambda path: write_netcdf(result, path), lambda path: write_csv(table, path), figure.savefig
    )
