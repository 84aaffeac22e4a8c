"""The figure of `beats --kind`."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from cardiozoo.analyses.common import dsp
from cardiozoo.analyses.common.plots import (
    DETAIL_SECONDS,
    ESTIMATE,
    MARK,
    RAW,
    draw_signal,
    stacked_axes,
)
from cardiozoo.analyses.mechanical.propose.sensors import SENSORS

_SHADES = {"clutter": "#e8b339", "disturbed": "#9467bd", "untracked": "0.45"}
_GROUPS = ("beats", "stretches", "episodes")
_MOST_SHAPES = 40


def plot_mechanical(channel: xr.DataArray, result: xr.DataTree) -> Figure:
    """The whole band-passed channel, the rate, some seconds in detail, and the mean beats."""
    beats, stretches, episodes = (result.children[g].to_dataset() for g in _GROUPS)
    sensor, fs = SENSORS[result.attrs["kind"]], result.attrs["fs"]
    times, hidden = beats["time"].values, beats["obscured"].values > 0.5
    band = f"band-passed from {sensor.low:g} to {sensor.high:g} Hz"
    title = f"{len(times) or 'No'} beats in {channel.name}, {band}"
    figure, (whole, rate, detail, shapes) = stacked_axes(4, title, 1.9)
    passed = dsp.bandpass(
        dsp.bridge_gaps(channel.values.astype(float)), fs, sensor.low, sensor.high
    )
    channel = channel.copy(data=np.where(np.isfinite(channel.values), passed, np.nan))
    channel = channel.assign_coords(time=np.arange(len(passed)) / fs)

    start = max(float(np.median(times)) - DETAIL_SECONDS, 0) if len(times) else 0
    stop = min(start + 2 * DETAIL_SECONDS, len(passed) / fs)
    draw_signal(whole, channel, color=RAW)
    draw_signal(whole, channel.sel(time=slice(start, stop)), color=ESTIMATE)
    draw_signal(detail, channel.sel(time=slice(start, stop)), color=ESTIMATE)
    for beat in np.flatnonzero((times >= start) & (times <= stop)):
        detail.axvline(
            times[beat], color=MARK, linewidth=0.7, linestyle=":" if hidden[beat] else "-"
        )
    bpm = 60 / beats["interval"].values
    rate.plot(times[~hidden], bpm[~hidden], ".", color=MARK, markersize=3)
    rate.plot(times[hidden], bpm[hidden], "o", color=MARK, markersize=3, fillstyle="none")
    rate.set(ylabel="rate (bpm)", xlim=whole.get_xlim())
    detail.set(xlabel="time (s)", xlim=(start, stop))
    for ax in (whole, rate, detail):
        _shade(ax, stretches)

    means = episodes["mean_beat"]
    shapes.plot(means["lag"], means[:: len(means) // _MOST_SHAPES + 1].T, color=ESTIMATE, alpha=0.6)
    shapes.axvline(0, color=MARK, linewidth=0.7)
    shapes.set(xlabel="time from the beat (s)", ylabel="mean beats")
    legend = [Patch(color=colour, alpha=0.35, label=cause) for cause, colour in _SHADES.items()]
    figure.legend(handles=legend, loc="outside lower right", ncols=3, frameon=False)
    return figure


def _shade(ax: Any, stretches: xr.Dataset) -> None:
    for cause, colour in _SHADES.items():
        start, stop = (
            stretches[e].values[stretches["cause"].values == cause] for e in ("start", "stop")
        )
        bars, style = list(zip(start, stop - start, strict=True)), {"alpha": 0.35, "linewidth": 0}
        ax.broken_barh(bars, (0, 1), transform=ax.get_xaxis_transform(), color=colour, **style)
