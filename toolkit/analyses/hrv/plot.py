"""A result of `variability` as a table and as a picture."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from cardiozoo.analyses.common.plots import ESTIMATE, MARK, RAW
from cardiozoo.analyses.hrv.summarize.measures import SHOWN, UNITS


def as_shown(name: str, values: Any) -> tuple[str, np.ndarray]:
    """A measure's label and values, in the units that papers use."""
    return SHOWN[name][0], SHOWN[name][1] * np.asarray(values)


def summary_table(result: xr.DataTree) -> xr.Dataset:
    """Medians and 95% intervals, of the measures that the recording is long enough for."""
    draws = {name: result["posterior"].dataset[name].values.ravel() for name in UNITS}
    names = [name for name, own in draws.items() if np.isfinite(own).any()]
    rows = np.array([np.nanquantile(draws[name], [0.5, 0.025, 0.975]) for name in names])
    columns = dict(zip(("median", "low", "high"), rows.T, strict=True))
    columns["units"] = np.array([UNITS[name] for name in names])
    return xr.Dataset({name: ("measure", own) for name, own in columns.items()}, {"measure": names})


def plot_variability(result: xr.DataTree) -> Figure:
    figure = Figure(figsize=(12, 7), dpi=110, layout="constrained")
    figure.suptitle("Heart rate variability", x=0.01, ha="left")
    names = list(summary_table(result)["measure"].values)
    axes = figure.subplot_mosaic([["rate"] * len(names), ["spread"] * len(names), names])
    beats, course = result["beats"].dataset, result["course"].dataset
    times, bpm = beats["time"].values, 60 / beats["interval"].values
    is_used = np.isin(times, course["time"].values)
    for rows, colour, label in ((is_used, RAW, "normal intervals"), (~is_used, MARK, "left out")):
        axes["rate"].plot(times[rows], bpm[rows], ".", color=colour, markersize=3, label=label)
    for name, factor, label in (("rate", 1, "rate (bpm)"), ("spread", 1e3, "interval's sd (ms)")):
        mean, half = factor * course[name], 1.96 * factor * course[f"{name}_sd"]
        axes[name].plot(
            course["time"],
            mean,
            color=ESTIMATE,
            linewidth=0.8,
            label="expected, with its own 95% band",
        )
        axes[name].fill_between(
            course["time"], mean - half, mean + half, color=ESTIMATE, alpha=0.25, linewidth=0
        )
        axes[name].set(ylabel=label, xlim=(times[0], times[-1]))
    axes["spread"].set_xlabel("time (s)")
    for name in names:
        label, draws = as_shown(name, result["posterior"].dataset[name].values.ravel())
        draws = draws[np.isfinite(draws)]
        margin = 0.002 * np.abs(draws).max() + 1e-9
        axes[name].hist(
            draws, 25, range=(draws.min() - margin, draws.max() + margin), color=ESTIMATE
        )
        axes[name].set(xlabel=label, yticks=[])
        axes[name].locator_params("x", nbins=3)
        axes[name].ticklabel_format(axis="x", useOffset=False)
    for ax in axes.values():
        ax.spines[["top", "right"]].set_visible(False)
    figure.legend(*axes["rate"].get_legend_handles_labels(), loc="outside upper right", ncols=3)
    return figure
