"""The figure of an ECG's beats."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from cardiozoo.analyses.common.plots import (
    DETAIL_SECONDS,
    ESTIMATE,
    MARK,
    NORMAL,
    draw_signal,
    stacked_axes,
)


def plot_beats(channel: xr.DataArray, beats: xr.Dataset) -> Figure:
    figure, (detail, rate) = stacked_axes(2, f"Beats, shown on {channel.name}")
    channel = channel.assign_coords(time=channel["time"] - channel["time"][0])
    times = beats["time"].values
    span = min(2 * DETAIL_SECONDS, 30 * float(np.median(np.diff(times))))
    start = max(float(np.median(times)) - span / 2, 0)
    stop = start + span
    draw_signal(detail, channel.sel(time=slice(start, stop)), color=ESTIMATE)
    is_normal = beats["normal_prob"].values > 0.5
    for rows, colour, label in (
        (is_normal, NORMAL, "normal"),
        (~is_normal, MARK, "other or doubtful"),
    ):
        for time in times[rows & (times >= start) & (times <= stop)]:
            detail.axvline(time, color=colour, linewidth=0.6, zorder=0)
        bpm = 60 / beats["interval"].values[rows]
        rate.plot(times[rows], bpm, ".", color=colour, markersize=3, label=label)
    rate.set_ylabel("rate (bpm)")
    figure.legend(loc="outside upper right", ncols=2, markerscale=3)
    return figure
