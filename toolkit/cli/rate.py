"""The command `rate`."""

from typing import Annotated, Literal

import typer

import cardiozoo as cz
from cardiozoo.cli import options as o
from cardiozoo.cli.running import Outputs, load_model, working

Kind = Annotated[
    Literal["ecg", "pulse"] | None,
    typer.Option(
        help="The sensor: ECG, or pressure or PPG. By default an ECG is looked for first."
    ),
]
Motion = Annotated[
    list[str] | None,
    typer.Option(help="An axis of acceleration, or 'none'; for a pulse, by default found by name."),
]


def rate(
    recording: o.Recording,
    kind: Kind = None,
    fs: o.Fs = None,
    channel: o.Channels = None,
    start: o.Start = None,
    stop: o.Stop = None,
    model: o.Model = None,
    seed: o.Seed = 0,
    out: o.Out = o.DEFAULT_OUT,
    overwrite: o.Overwrite = False,
    motion: Motion = None,
) -> None:
    """Track the heart rate in an ECG, a pressure or a PPG."""
    from cardiozoo.analyses.rate.plot import plot_rate
    from cardiozoo.analyses.selection import choose_channels, choose_motion
    from cardiozoo.io.writing import write_csv, write_netcdf

    outputs = Outputs(recording, "rate", "nc csv png", out, overwrite)
    sensor = kind or _kind_at_hand(recording, fs, channel)
    source = choose_channels(
        recording, fs, sensor, channel, "none", start, stop, outputs.notes
    ).source
    used = [str(name) for name in getattr(source, "data_vars", None) or [source.name]]
    axes = None
    if motion or sensor == "pulse":
        axes = choose_motion(recording, fs, motion, start, stop, used)
    with working("Tracking the rate"):
        result = cz.track_rate(source, kind=kind, motion=axes, model=load_model(model), seed=seed)
    label = ", ".join(used) + (f" with the motion {', '.join(map(str, axes))}" if axes else "")
    table = result["rate"].to_dataset()
    if table["locked"].any():
        low, median, high = table["bpm"][table["locked"]].quantile([0.05, 0.5, 0.95]).values
        typer.echo(
            f"{label}: median {median:.0f} bpm, {low:.0f} to {high:.0f} for 90% of the time in "
            f"lock; in lock for {float(table['locked'].mean()):.0%} of the recording."
        )
    else:
        outputs.notes.append(f"{label} is never in lock, so its rate is a guess.")
    outputs.write(
        lambda path: write_netcdf(result, path),
        lambda path: write_csv(table, path),
        lambda path: plot_rate(result).savefig(path),
    )


def _kind_at_hand(recording: str, fs: float | None, named: list[str] | None) -> str:
    from cardiozoo.io.channels import find_name, match_name
    from cardiozoo.io.reader import open_recording

    sensors = open_recording(recording, fs).sensors
    chosen = [match_name(sensors, name) for name in named or sensors]
    sensors = {name: sensors[name] for name in chosen}
    return "pulse" if find_name(sensors, "pulse") and not find_name(sensors, "ecg") else "ecg"
