"""One figure for any result."""

import json
import textwrap
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from cardiozoo.diagnostics.health import summary
from cardiozoo.diagnostics.innovations import channels
from cardiozoo.diagnostics.plots import (
    BLUE,
    RED,
    as_columns,
    on_own_time,
    plot_modes,
    plot_predictive,
    plot_states,
)

Panel = Callable[..., Any]
"""Draws on the axes `ax`."""

_MOST_DATA, _MOST_STATES, _MOST_PARAMETERS, _COLUMNS = 3, 4, 11, 4
_MOST_POINTS = 5000  # beyond it, data are a line


def plot_overview(result: xr.DataTree, *, names: list[str] | None = None) -> Any:
    """The data, the states, the parameters by chain, and the method's own checks, in one figure.

    Args:
        result: That of any method.
        names: The states and parameters to show; by default the first few of each.

    Returns:
        The Matplotlib figure, with any warnings of `summary` in its title.

    Example:
        >>> cd.plot_overview(exact()).get_suptitle().splitlines()[1]
        'No warnings'
    """
    import matplotlib.pyplot as plt

    states, parameters = dict(_states(result)), dict(_parameters(result))
    if unknown := [name for name in names or () if name not in states | parameters]:
        known = ", ".join(states | parameters)
        raise ValueError(f"The result has no '{unknown[0]}'. It has: {known}.")

    def picked(panels: dict[str, Panel], most: int) -> list[Panel]:
        return [panels[n] for n in names if n in panels] if names else [*panels.values()][:most]

    wide = [*[*_data(result)][:_MOST_DATA], *picked(states, _MOST_STATES), *_course(result)]
    small = [*picked(parameters, _MOST_PARAMETERS), *_calibration(result)]
    if not wide and not small:
        raise ValueError("The result holds nothing over time, and no draws.")
    rows = len(wide) - (-len(small) // _COLUMNS)
    figure = plt.figure(figsize=(10, 0.7 + 1.65 * rows), layout="constrained")
    grid, first = figure.add_gridspec(rows, _COLUMNS), None
    for row, panel in enumerate(wide):
        panel(ax=(ax := figure.add_subplot(grid[row, :], sharex=first)))
        first = first or ax
        if row < len(wide) - 1:
            ax.set_xlabel("")
    for place, panel in enumerate(small):
        panel(ax=figure.add_subplot(grid[len(wide) + place // _COLUMNS, place % _COLUMNS]))
    found = summary(result)
    warnings = f"Warnings: {', '.join(found.warnings)}" if found.warnings else "No warnings"
    figure.suptitle(f"{found.headline}\n{textwrap.fill(warnings, 110)}", fontsize=10)
    return figure


def _is_series(variable: xr.DataArray) -> bool:
    return "time" in variable.dims or f"{variable.name}_time" in variable.dims


def _data(result: xr.DataTree) -> Iterator[Panel]:
    def alone(name: str, ax: Any) -> None:
        data = on_own_time(result["observed_data"].dataset, name)[name]
        style = "-" if data.size > _MOST_POINTS else "."
        ax.plot(data["time"], as_columns(data), style, color="k", markersize=2, linewidth=0.4)
        ax.set(xlabel="time", ylabel=name)

    replicas = [g for name, g in result.children.items() if name.endswith("_predictive")]
    seen = result["observed_data"].dataset if "observed_data" in result.children else xr.Dataset()
    for name in (str(name) for name, own in seen.data_vars.items() if _is_series(own) and own.size):
        is_replicated = any(name in group for group in replicas)
        yield partial(plot_predictive, result, name) if is_replicated else partial(alone, name)


def _states(result: xr.DataTree) -> Iterator[tuple[str, Panel]]:
    groups = ("smoothed", "filtered", "rate", "posterior", "prior")
    group = next((result[name].dataset for name in groups if name in result.children), xr.Dataset())
    for name, variable in ((str(n), own) for n, own in group.data_vars.items() if _is_series(own)):
        if name.endswith("_prob") and variable.ndim == 2:
            yield name[:-5], partial(plot_modes, result, name[:-5])
        elif not name.endswith("_prob") and not (name.endswith("_sd") and name[:-3] in group):
            yield name, partial(plot_states, result, name)


def _parameters(result: xr.DataTree) -> Iterator[tuple[str, Panel]]:
    def draw(variable: xr.DataArray, ax: Any) -> None:
        values = variable.values.reshape(*variable.shape[:2], -1).astype(float)
        if values.shape[2] == 1:
            edges = np.histogram_bin_edges(np.quantile(values, [0.001, 0.999]), 25)
            for chain in values[..., 0]:
                ax.hist(chain, edges, histtype="step")
            ax.set_yticks([])
            ax.locator_params(axis="x", nbins=3)
        else:
            low, middle, high = np.quantile(values, [0.025, 0.5, 0.975], axis=(0, 1))
            ax.errorbar(
                range(len(middle)), middle, [middle - low, high - middle], fmt=".", color=BLUE
            )
            ax.xaxis.get_major_locator().set_params(integer=True)
        ax.set_title(variable.name, fontsize=10)

    group = next((result[n].dataset for n in ("posterior", "prior") if n in result.children), None)
    own = (
        {}
        if group is None
        else {str(n): v for n, v in group.data_vars.items() if not _is_series(v)}
    )
    for name in dict.fromkeys([*json.loads(result.attrs.get("parameters", "[]")), *own]):
        if name in own:
            yield name, partial(draw, own[name])


def _course(result: xr.DataTree) -> Iterator[Panel]:
    def draw(variable: xr.DataArray, label: str, ax: Any) -> None:
        ax.plot(variable["time"], as_columns(variable), color=BLUE, linewidth=0.5)
        ax.set(xlabel="time", ylabel=label)

    stats = result.children.get("sample_stats", ())
    for name, label in (("log_evidence_increment", "log score"), ("ess", "effective\nparticles")):
        if name in stats:
            yield partial(draw, on_own_time(result["sample_stats"].dataset, name)[name], label)


def _calibration(result: xr.DataTree) -> Iterator[Panel]:
    def draw(ax: Any) -> None:
        ax.hist(
            special.ndtr(errors[np.isfinite(errors)]), 10, range=(0, 1), density=True, color=BLUE
        )
        ax.axhline(1, color=RED, linewidth=1)
        ax.set_title("one-step PIT", fontsize=10)

    if found := [own for _, own in channels(result)]:
        errors = np.concatenate(found)
        yield draw
