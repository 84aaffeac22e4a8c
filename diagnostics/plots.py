"""Plots of results. Each takes Matplotlib axes, makes them if given none, and returns them."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import signal

from cardiozoo.diagnostics.predictive import predictive_group

BLUE, RED = "#0b5cad", "#c8452d"


def plot_states(result: xr.DataTree, name: str, *, truth: Any = None, ax: Any = None) -> Any:
    """A state's mean and 95% band: smoothed if the result has it, else filtered or drawn.

    Args:
        result, name: The result, and the state in it.
        truth: True values to draw beside it.
        ax: The Matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> ax = cd.plot_states(exact(), "level", truth=truth)
        >>> assert np.allclose(ax.lines[0].get_ydata(), exact()["smoothed"]["level"])
    """
    group, ax = _group_with(result, name), _axes(ax)
    times, (mean, bands) = group["time"].values, _mean_and_band(group, name)
    lines = ax.plot(times, mean, color=BLUE if mean.shape[1] == 1 else None, linewidth=1)
    lines[0].set_label("mean")
    for line, *band in zip(lines, *(edge.T for edge in bands), strict=True) if bands else ():
        ax.fill_between(times, *band, color=line.get_color(), alpha=0.25, linewidth=0)
    if truth is not None:
        ax.plot(times, np.reshape(truth, mean.shape), "--", color=RED, linewidth=1)[0].set_label(
            "truth"
        )
        ax.legend()
    return _label(ax, group[name])


def plot_modes(result: xr.DataTree, name: str, *, ax: Any = None) -> Any:
    """A discrete state's probabilities, with the most probable path if the result has one.

    Args:
        result, name, ax: As for `plot_states`.

    Returns:
        The axes.

    Example:
        >>> fit = ci.SwitchingKalmanSmoother(cm.steady_switch).run(0, np.repeat([2.0, -2.0], 4))
        >>> assert list(cd.plot_modes(fit, "on").lines[0].get_ydata()) == [1] * 4 + [0] * 4
    """
    probability, ax = _group_with(result, f"{name}_prob")[f"{name}_prob"], _axes(ax)
    if probability.ndim != 2:
        raise ValueError(f"'{name}' is a vector of discrete states; plot_modes shows one.")
    times, modes = probability["time"].values, np.arange(probability.shape[1])
    ax.pcolormesh(times, modes, probability.values.T, cmap="Blues", vmin=0, vmax=1, rasterized=True)
    if "map" in result.children and name in result["map"]:
        ax.step(times, result["map"][name], where="mid", color=RED, linewidth=1)
    ax.set_yticks(modes)
    return _label(ax, probability.rename(name))


def plot_particles(result: xr.DataTree, name: str, *, ax: Any = None) -> Any:
    """A scalar state's particles at up to 200 times, darker where heavier.

    Args:
        result, name, ax: As for `plot_states`. The filter needs `keep_particles=True`.

    Returns:
        The axes.

    Example:
        >>> fit = ci.ParticleFilter(walk, num_particles=50, keep_particles=True).run(0, y)
        >>> len(cd.plot_particles(fit, "level").collections[0].get_offsets())  # 100 steps of 50
        5000
    """
    if "particles" not in result.children or name not in result["particles"]:
        raise ValueError(f"The result has no particles of '{name}'. Use keep_particles=True.")
    cloud, ax = result["particles"].to_dataset(), _axes(ax)
    cloud = cloud.isel(chain=0, missing_dims="ignore")
    cloud = cloud.isel(time=slice(None, None, -(-cloud.sizes["time"] // 200)))
    weight: Any = np.exp(cloud["log_weight"] - cloud["log_weight"].max("particle"))
    times, values, weight = (
        a.values.ravel() for a in xr.broadcast(cloud["time"], cloud[name], weight)
    )
    ax.scatter(times, values, 3, BLUE, alpha=0.03 + 0.5 * weight, linewidths=0, rasterized=True)
    return _label(ax, cloud[name])


def plot_predictive(result: xr.DataTree, name: str, *, ax: Any = None) -> Any:
    """An observed site's data over the 50% and 95% bands of its posterior or prior replicas.

    Args:
        result, name: A result with draws, and the site.
        ax: As for `plot_states`.

    Returns:
        The axes.

    Example:
        >>> ax = cd.plot_predictive(ci.KalmanSmoother(walk, num_draws=50).run(0, y), "y")
        >>> assert np.allclose(ax.lines[0].get_ydata(), y) and len(ax.collections) == 2
    """
    if not any(name in g for own, g in result.children.items() if own.endswith("_predictive")):
        raise ValueError(f"The result has no replicas of '{name}'. Run it with num_draws=...")
    groups = (result[group].dataset for group in (predictive_group(result), "observed_data"))
    (replicas, data), ax = (on_own_time(group, name)[name] for group in groups), _axes(ax)
    for tail in (0.025, 0.25):
        low, high = (as_columns(replicas.quantile(q, ("chain", "draw"))) for q in (tail, 1 - tail))
        for band in zip(low.T, high.T, strict=True):
            ax.fill_between(replicas["time"], *band, color=BLUE, alpha=0.25, linewidth=0)
    ax.plot(data["time"], as_columns(data), ".", color="k", markersize=2)
    return _label(ax, data)


def plot_spectrogram(
    x: Any, fs: float, *, seconds: float = 8.0, highest: float | None = None, ax: Any = None
) -> Any:
    """Power in dB over time and frequency. Gaps count as zero.

    Args:
        x, fs: The signal, and its sampling rate in Hz.
        seconds: The length of a window.
        highest: The highest frequency to show, in Hz.
        ax: As for `plot_states`.

    Returns:
        The axes.

    Example:
        >>> ax = cd.plot_spectrogram(cz.example_recording()["MLII"], 360, highest=10)
        >>> round(ax.get_ylim()[1])
        10
    """
    values, ax = np.asarray(x, float), _axes(ax)
    size = min(round(seconds * fs), len(values))
    hop = max(size // 8, len(values) // 1000, 1)
    frames = np.lib.stride_tricks.sliding_window_view(values, size)[::hop]
    frequencies, power = signal.periodogram(
        np.nan_to_num(frames - np.nanmean(values)), fs, "hann", 2 * size
    )
    shown = frequencies <= (highest or fs / 2)
    decibels = 10 * np.log10(power[:, shown].T + 1e-300)
    times, top = (np.arange(len(frames)) * hop + size / 2) / fs, np.quantile(decibels, 0.995)
    ax.pcolormesh(
        times, frequencies[shown], decibels, cmap="Greys", vmin=top - 40, vmax=top, rasterized=True
    )
    ax.set(xlabel="time (s)", ylabel="frequency (Hz)")
    return ax


def _mean_and_band(group: xr.Dataset, name: str) -> tuple[np.ndarray, list[np.ndarray]]:
    if "time" not in (variable := group[name]).dims:
        raise ValueError(f"'{name}' does not change with time. plot_overview shows parameters.")
    if "draw" in variable.dims:
        variable, draws = variable.astype(float), ("chain", "draw")
        edges = variable.quantile([0.025, 0.975], draws)
        return as_columns(variable.mean(draws)), [as_columns(edge) for edge in edges]
    if f"{name}_sd" not in group:
        return as_columns(variable), []
    sd = as_columns(group[f"{name}_sd"])
    # Under a flat prior, the mean is arbitrary until data settle it.
    mean = np.where(np.isinf(sd), np.nan, as_columns(variable))
    return mean, [mean - 1.96 * sd, mean + 1.96 * sd]


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(9, 2.8), layout="constrained")[1]


def _group_with(result: xr.DataTree, name: str) -> xr.Dataset:
    names = "smoothed", "filtered", "rate", "map", "posterior", "prior"
    groups = [result[g].dataset for g in names if g in result.children]
    for group in groups:
        if name in group:
            return on_own_time(group, name)
    known = sorted({str(variable) for group in groups for variable in group})
    raise ValueError(f"The result has no '{name}'. It has: {', '.join(known)}.")


def on_own_time(group: xr.Dataset, name: str) -> xr.Dataset:
    """A site that is not at every step has a time dimension of its own."""
    if (own := f"{name}_time") in group.dims:
        group = group.drop_dims("time", errors="ignore").rename({own: "time"})
    if hasattr(index := group.indexes.get("time"), "to_timestamp"):  # Matplotlib knows no periods
        return group.assign_coords(time=index.to_timestamp())  # type: ignore[union-attr]
    return group


def as_columns(variable: xr.DataArray) -> np.ndarray:
    return variable.transpose("time", ...).values.reshape(variable.sizes["time"], -1)


def _label(ax: Any, variable: xr.DataArray) -> Any:
    for write, item in ((ax.set_xlabel, variable["time"]), (ax.set_ylabel, variable)):
        units = item.attrs.get("units")
        write(f"{item.name} ({units})" if units else str(item.name))
    return ax
