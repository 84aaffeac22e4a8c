"""What the analyses' figures share. They use no pyplot state, so they need no display."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

RAW, ESTIMATE, MARK, NORMAL = "0.65", "#0b5cad", "#c8452d", "#1b9e77"
DETAIL_SECONDS = 8.0


def stacked_axes(rows: int, title: str, row_height: float = 2.2) -> tuple[Figure, Any]:
    figure = Figure(figsize=(12, row_height * rows + 0.4), dpi=110, layout="constrained")
    figure.suptitle(title, parse_math=False)
    axes = figure.subplots(rows, squeeze=False)[:, 0]
    for ax in axes:
        ax.margins(x=0)
        ax.spines[["top", "right"]].set_visible(False)
    axes[-1].set_xlabel("time (s)")
    return figure, axes


def draw_signal(ax: Any, channel: xr.DataArray, **style: Any) -> None:
    """A line; for a long channel, through the extremes of short blocks."""
    times, values = channel["time"].values, channel.values
    if (block := len(values) // 4000) > 2:
        blocks = values[: len(values) // block * block].reshape(-1, block)
        values = np.column_stack([np.fmin.reduce(blocks, 1), np.fmax.reduce(blocks, 1)]).ravel()
        times = np.repeat(times[: blocks.size : block], 2)
    ax.plot(times, values, **{"linewidth": 0.8} | style)
    units = channel.attrs.get("units")
    ax.set_ylabel(f"{channel.name} ({units})" if units else channel.name, parse_math=False)


def plot_channels(channels: xr.Dataset, title: str) -> Figure:
    figure, axes = stacked_axes(len(channels), title)
    for ax, channel in zip(axes, channels.values(), strict=True):
        draw_signal(ax, channel, color=ESTIMATE)
    return figure
