"""The figure of transit times and pressures."""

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
