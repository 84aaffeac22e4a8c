"""The figures that the commands save. They use no pyplot state, so they need no display."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from cardiozoo.results import by_lead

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


def plot_denoised(result: xr.DataTree) -> Figure:
    """Per channel: the whole recording, and the seconds in which most noise was removed."""
    raw, clean = (by_lead(result[name].to_dataset()) for name in ("observed_data", "smoothed"))
    figure, axes = stacked_axes(2 * len(raw), "Raw signal, estimate and 95% band")
    first, samples = next(iter(raw)), round(DETAIL_SECONDS * result.attrs["fs"])
    span = _noisiest(raw[first].values, clean[first].values, samples)
    for name, whole, detail in zip(raw, axes[: len(raw)], axes[len(raw) :], strict=True):
        for ax, part in ((whole, slice(None)), (detail, span)):
            draw_signal(ax, raw[name][part], color=RAW, label="raw")
            draw_signal(ax, clean[name][part], color=ESTIMATE, label="estimate")
        mean, half = clean[name][span], 1.96 * clean[f"{name}_sd"][span]
        band = mean["time"], mean - half, mean + half
        detail.fill_between(*band, color=ESTIMATE, alpha=0.25, linewidth=0, label="95% band")
        shown = whole.axvspan(*mean["time"].values[[0, -1]], color=MARK, alpha=0.15, linewidth=0)
    handles, labels = axes[-1].get_legend_handles_labels()
    figure.legend(
        [*handles, shown], [*labels, "enlarged below"], loc="outside lower center", ncols=4
    )
    return figure


def plot_transit(result: xr.DataTree) -> Figure:
    figure, (detail, transit, pressure) = stacked_axes(3, "Pulse transit time")
    beats = result["beats"].to_dataset()
    start = float(beats["foot"].median()) - DETAIL_SECONDS / 2
    span = {"time": slice(start, start + DETAIL_SECONDS)}
    draw_signal(detail, result["observed_data"].dataset["abp"].sel(span), color=RAW)
    draw_signal(detail, result["smoothed"].dataset["abp"].sel(span), color=ESTIMATE)
    shown = beats.isel(beat=(beats["r_peak"] > start) & (beats["foot"] < start + DETAIL_SECONDS))
    detail.hlines(shown["dbp"], shown["r_peak"], shown["foot"], MARK, label="R peak to foot")
    detail.legend(loc="upper right")
    style = {"fmt": ".", "markersize": 3, "elinewidth": 0.4}
    transit.errorbar(
        beats["r_peak"], 1e3 * beats["ptt"], 1960 * beats["ptt_sd"], color=MARK, **style
    )
    transit.set_ylabel("transit time (ms), 95%")
    for name in ("sbp", "dbp"):
        pressure.errorbar(beats["r_peak"], beats[name], 1.96 * beats[f"{name}_sd"], **style)
    pressure.set_ylabel("systolic and diastolic")
    return figure


def _noisiest(raw: np.ndarray, clean: np.ndarray, samples: int) -> slice:
    def removed(span: slice) -> float:
        return np.nansum(np.abs(np.diff(raw[span] - clean[span])))

    starts = range(0, max(len(raw) - samples, 0) + 1, samples)
    return max((slice(start, start + samples) for start in starts), key=removed)
