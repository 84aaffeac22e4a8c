"""The commands `denoise` and `ptt`."""

from typing import Annotated, Any

import typer

import cardiozoo as cz
from cardiozoo.cli import options as o
from cardiozoo.cli.running import Outputs, load_model, working

Leads = Annotated[
    list[str] | None,
    typer.Option(
        "--channel",
        help="The lead, or one of several; by default the first that is named as an ECG.",
    ),
]


def denoise(
    recording: o.Recording,
    fs: o.Fs = None,
    channel: Leads = None,
    pulse: o.Pulse = None,
    start: o.Start = None,
    stop: o.Stop = None,
    model: o.Model = None,
    out: o.Out = o.DEFAULT_OUT,
    overwrite: o.Overwrite = False,
) -> None:
    """Clean an ECG, and its pressure channel if it has one."""
    from cardiozoo.analyses.denoising.plot import plot_denoised
    from cardiozoo.analyses.selection import choose_channels
    from cardiozoo.io.writing import write_csv, write_netcdf
    from cardiozoo.results import by_lead

    outputs = Outputs(recording, "denoised", "nc csv png", out, overwrite)
    chosen = choose_channels(
        recording, fs, "ecg", channel, pulse, start, stop, outputs.notes, all_leads=False
    )
    labels: dict[Any, Any] = {"ecg": chosen.main.name, "abp": getattr(chosen.pulse, "name", None)}
    # The result has its own times, and a day's worth is large.
    leads: Any = chosen.source.drop_vars("time")
    abp = None if chosen.pulse is None else chosen.pulse.drop_vars("time")
    del chosen
    with working("Denoising"):
        result = cz.denoise(leads, abp, model=load_model(model))
    clean, seen = (by_lead(result[name].to_dataset()) for name in ("smoothed", "observed_data"))
    typer.echo(f"{result['beats'].sizes['beat']} beats in {float(clean['time'][-1]):.0f} s.")
    some = slice(None, None, 1 + clean.sizes["time"] // 10**6)
    for name, raw in seen.items():
        removed, units = float((raw[some] - clean[name][some]).std()), raw.attrs.get("units", "")
        band = 1.96 * float(clean[f"{name}_sd"][some].median())
        amount, label = f"{removed:.3g} {units}".strip(), str(name).removeprefix("ecg_")
        typer.echo(f"{labels.get(name, label)}: removed {amount} rms; 95% band ±{band:.3g}.")
        if (missing := float(raw[some].isnull().mean())) >= 0.01:
            outputs.notes.append(
                f"{missing:.0%} of {labels.get(name, label)} is missing, and is only predicted."
            )
    outputs.write(
        lambda path: write_netcdf(result, path),
        lambda path: write_csv(clean, path),
        lambda path: plot_denoised(result).savefig(path),
    )


def ptt(
    recording: o.Recording,
    fs: o.Fs = None,
    channel: o.Channel = None,
    pulse: o.Pulse = None,
    start: o.Start = None,
    stop: o.Stop = None,
    model: o.Model = None,
    out: o.Out = o.DEFAULT_OUT,
    overwrite: o.Overwrite = False,
) -> None:
    """Measure each beat's pulse transit time, and systolic and diastolic pressure."""
    from cardiozoo.analyses.selection import choose_channels
    from cardiozoo.analyses.transit.plot import plot_transit
    from cardiozoo.io.writing import write_csv, write_netcdf

    outputs = Outputs(recording, "ptt", "nc csv png", out, overwrite)
    wanted = recording, fs, "ecg", channel, pulse, start, stop, outputs.notes
    _, ecg, pressure, *_ = choose_channels(*wanted, all_leads=False, needs_pulse=True)
    assert pressure is not None
    with working("Measuring transit time"):
        result = cz.transit_time(ecg, pressure, model=load_model(model))
    beats = result["beats"].to_dataset()
    usual = beats.median()
    typer.echo(
        f"{int(beats['ptt'].count())} of {beats.sizes['beat']} beats have a pulse. Medians: "
        f"transit time {1000 * usual['ptt']:.0f} ms, "
        f"{pressure.name} {usual['sbp']:.4g}/{usual['dbp']:.4g}."
    )
    outputs.write(
        lambda path: write_netcdf(result, path),
        lambda path: write_csv(beats, path),
        lambda path: plot_transit(result).savefig(path),
    )
