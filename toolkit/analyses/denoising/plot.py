"""The figure of a denoised signal."""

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


def _noisiest(raw: np.ndarray, clean: np.ndarray, samples: int) -> slice:
    def removed(span: slice) -> float:
        return np.nansum(np.abs(np.diff(raw[span] - clean[span])))

    starts = range(0, max(len(raw) - samples, 0) + 1, samples)
    return max((slice(start, start + samples) for start in starts), key=removed)
