"""The figures of a denoised signal and of its transit times."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from cardiozoo.analyses.common.plots import (
    DETAIL_SECONDS,
    ESTIMATE,
    MARK,
    RAW,
    draw_signal,
    stacked_axes,
)
from cardiozoo.results import by_lead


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
