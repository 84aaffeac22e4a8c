"""The command `hrv`."""

import json
import warnings
from typing import Annotated

import typer

import cardiozoo as cz
from cardiozoo.cli import options as o
from cardiozoo.cli.running import Outputs, load_model, working


def hrv(
    recording: o.Recording,
    kind: o.Kind = "ecg",
    fs: o.Fs = None,
    channel: o.Channels = None,
    pulse: o.Pulse = None,
    start: o.Start = None,
    stop: o.Stop = None,
    draws: Annotated[int, typer.Option(help="How many posterior draws.")] = 400,
    model: o.Model = None,
    seed: o.Seed = 0,
    out: o.Out = o.DEFAULT_OUT,
    overwrite: o.Overwrite = False,
) -> None:
    """Measure heart rate variability, with 95% intervals."""
    from cardiozoo.analyses.hrv.plot import as_shown, plot_variability, summary_table
    from cardiozoo.analyses.selection import choose_channels
    from cardiozoo.io.writing import write_csv, write_netcdf

    outputs = Outputs(recording, "hrv", "nc csv png", out, overwrite)
    chosen = choose_channels(recording, fs, kind, channel, pulse, start, stop, outputs.notes)
    with working("Measuring variability"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=UserWarning, module=__name__)  # printed below
        result = cz.variability(
            chosen.source,
            kind=kind,
            pulse=chosen.pulse,
            num_draws=draws,
            model=load_model(model),
            seed=seed,
        )
    table = summary_table(result)
    for name in table["measure"].values:
        row = table.sel(measure=name)
        label, (median, low, high) = as_shown(
            name, [row[k].item() for k in ("median", "low", "high")]
        )
        typer.echo(f"{label:16}{median:>9.5g}   {low:.5g} to {high:.5g}")
    outputs.notes += json.loads(result.attrs["warnings"])
    outputs.write(
        lambda path: write_netcdf(result, path),
        lambda path: write_csv(table, path),
        plot_variability(result).savefig,
    )
