"""The commands `denoise` and `ptt`."""

import typer

import cardiozoo as cz
from cardiozoo.cli import options as o
from cardiozoo.cli.running import Outputs, load_model, read_channels, working


def denoise(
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
    """Clean an ECG, and its pressure channel if it has one."""
    from cardiozoo.io.writing import write_csv, write_netcdf
    from cardiozoo.plots import plot_denoised

    outputs = Outputs(recording, "denoised", "nc csv png", out, overwrite)
    # The result has its own times, and a day's worth is large.
    ecg, abp = (
        None if x is None else x.drop_vars("time")
        for x in read_channels(recording, fs, start, stop, ecg=channel, pulse=pulse)
    )
    with working("Denoising"):
        result = cz.denoise(ecg, abp, model=load_model(model))
    clean = result["smoothed"].to_dataset()
    typer.echo(f"{result['beats'].sizes['beat']} beats in {float(clean['time'][-1]):.0f} s.")
    some = slice(None, None, 1 + clean.sizes["time"] // 10**6)
    for name, raw in (("ecg", ecg), ("abp", abp)):
        if raw is not None:
            removed = float((result["observed_data"].dataset[name][some] - clean[name][some]).std())
            band, units = (
                1.96 * float(clean[f"{name}_sd"][some].median()),
                raw.attrs.get("units", ""),
            )
            typer.echo(f"{raw.name}: removed {removed:.3g} {units} rms; 95% band ±{band:.3g}.")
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
    from cardiozoo.io.writing import write_csv, write_netcdf
    from cardiozoo.plots import plot_transit

    outputs = Outputs(recording, "ptt", "nc csv png", out, overwrite)
    ecg, pressure = read_channels(
        recording, fs, start, stop, need_all=True, ecg=channel, pulse=pulse
    )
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
