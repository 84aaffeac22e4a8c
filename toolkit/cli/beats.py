"""The command `beats`."""

import typer

import cardiozoo as cz
from cardiozoo.cli import options as o
from cardiozoo.cli.running import Outputs, pulse_channel, working


def beats(
    recording: o.Recording,
    fs: o.Fs = None,
    channel: o.Channel = None,
    pulse: o.Pulse = None,
    start: o.Start = None,
    stop: o.Stop = None,
    out: o.Out = o.DEFAULT_OUT,
    overwrite: o.Overwrite = False,
) -> None:
    """Find the heartbeats."""
    from cardiozoo.io.channels import pick_channel
    from cardiozoo.io.writing import write_csv, write_netcdf
    from cardiozoo.plots import plot_beats

    outputs = Outputs(recording, "beats", "nc csv png", out, overwrite)
    data = cz.read(recording, fs=fs, start=start, stop=stop)
    signal = pick_channel(data, "ecg", channel)
    with working("Finding beats"):
        result = cz.find_beats(signal, pulse=pulse_channel(data, pulse))
    table = result["beats"].to_dataset()
    rate = 60 / float(table["interval"].median())
    typer.echo(f"{table.sizes['beat']} beats in {signal.name}; median rate {rate:.0f} bpm.")
    outputs.write(
        lambda path: write_netcdf(result, path),
        lambda path: write_csv(table, path),
        lambda path: plot_beats(signal, table).savefig(path),
    )
