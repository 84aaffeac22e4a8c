"""The command `beats`."""

import json

import typer

import cardiozoo as cz
from cardiozoo.cli import options as o
from cardiozoo.cli.analyze import AnyKind
from cardiozoo.cli.running import Outputs, load_model, working


def beats(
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
    """Find the heartbeats."""
    from cardiozoo.analyses.selection import choose_channels
    from cardiozoo.io.writing import write_csv, write_netcdf

    outputs = Outputs(recording, "beats", "nc csv png", out, overwrite)
    notes: list[str] = []
    found, signal, companion, source, _ = choose_channels(
        recording, fs, kind, channel, pulse, start, stop, notes
    )
    with working("Finding beats"):
        result = cz.find_beats(
            source, kind=found, pulse=companion, model=load_model(model), seed=seed
        )
    table = result["beats"].to_dataset()
    names = json.loads(result.attrs["leads" if found == "ecg" else "channels"])
    summary = f"{table.sizes['beat']} beats in {', '.join(names)}"
    if table["interval"].count():
        summary += f"; median rate {60 / float(table['interval'].median()):.0f} bpm"
    typer.echo(f"{summary}.")
    for note in notes:
        typer.echo(f"warning: {note}")
    if found == "ecg":
        from cardiozoo.analyses.beats.plot import plot_beats

        figure = plot_beats(signal, table)
    else:
        from cardiozoo.analyses.mechanical.plot import plot_mechanical

        figure = plot_mechanical(signal, result)
    outputs.write(
        lambda path: write_netcdf(result, path), lambda path: write_csv(table, path), figure.savefig
    )
