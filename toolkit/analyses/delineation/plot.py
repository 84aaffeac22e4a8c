"""The marked plot of a delineation."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from cardiozoo.analyses.common.plots import DETAIL_SECONDS, draw_signal, stacked_axes
from cardiozoo.analyses.delineation.summarize.marks import POINTS, WAVES

_COLOURS = {"p": "#1b9e77", "qrs": "#c8452d", "t": "#0b5cad"}
_INTERVALS = {"pr": ("PR", "p"), "qrs": ("QRS", "qrs"), "qt": ("QT", "t")}
_CLOSE_SECONDS = 2.5


def plot_delineation(channel: xr.DataArray, beats: xr.Dataset) -> Figure:
    """A strip from the middle of the recording, a close view of it, and every beat's intervals."""
    figure, (strip, close, trend) = stacked_axes(3, f"Waves in {channel.name}")
    channel = channel.assign_coords(time=channel["time"] - channel["time"][0])
    middle = float(beats["r_peak"].quantile(0.5, method="nearest")) + 0.1
    for ax, seconds in ((strip, DETAIL_SECONDS), (close, _CLOSE_SECONDS)):
        start = max(middle - seconds / 2, 0.0)
        _draw_marks(ax, channel.sel(time=slice(start, start + seconds)), beats)
    for name, (label, wave) in _INTERVALS.items():
        style = {"color": _COLOURS[wave], "label": label, "markersize": 3}
        trend.plot(beats["r_peak"], 1000 * beats[name], ".", **style)
    trend.set(ylabel="interval (ms)", xlim=(0, float(channel["time"][-1])), ylim=(0, None))
    for ax, title in ((strip, "bars: ±2 sd"), (trend, None)):
        ax.legend(title=title, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure


def _draw_marks(ax: Any, part: xr.DataArray, beats: xr.Dataset) -> None:
    times = part["time"].values
    near = beats.isel(beat=(beats["r_peak"] > times[0] - 1) & (beats["r_peak"] < times[-1] + 1))
    draw_signal(ax, part, color="0.2")
    for wave, columns in WAVES.items():
        onset, peak, offset = list(POINTS)[columns]
        for start, stop in zip(near[onset].values, near[offset].values, strict=True):
            if np.isfinite(stop - start):
                ax.axvspan(start, stop, color=_COLOURS[wave], alpha=0.13, linewidth=0)
        for point, marker in ((onset, "|"), (peak, "o"), (offset, "|")):
            at = near[point].values
            ax.errorbar(
                at,
                np.interp(at, times, part.values),
                xerr=2 * near[f"{point}_sd"].values,
                fmt=marker,
                color=_COLOURS[wave],
                markersize=4 if point == peak else 12,
                elinewidth=1,
                label=wave.upper() if point == peak else None,
            )
    ax.set_xlim(times[0], times[-1])
