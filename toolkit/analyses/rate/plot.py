"""The picture of a tracked rate."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from scipy import signal

from cardiozoo.analyses.common.plots import DETAIL_SECONDS, ESTIMATE, MARK, RAW, stacked_axes

_WINDOW_SECONDS = 8.0
_COLUMNS = 1200


def plot_rate(result: xr.DataTree) -> Figure:
    """The spectrogram with the track on it, the rate with its band, and some seconds of the fit."""
    rate, fit = result["rate"].to_dataset(), result["fit"].to_dataset()
    rate = rate.isel(time=slice(None, None, 1 + rate.sizes["time"] // 20_000))
    times, bpm, locked = rate["time"].values, rate["bpm"].values, rate["locked"].values
    figure, (spectrum, curve, detail) = stacked_axes(3, "Heart rate", row_height=2.6)

    draw_spectrogram(spectrum, fit["tracked"], top=min(3.5 * np.percentile(bpm, 95), 600))
    spectrum.plot(times, np.where(locked, bpm, np.nan), color=MARK, linewidth=1.2)

    half = np.where(locked, 1.96 * rate["bpm_sd"].values, np.nan)
    curve.plot(times, bpm, color=RAW, linewidth=0.8)
    curve.plot(times, np.where(locked, bpm, np.nan), color=ESTIMATE, linewidth=1, label="rate")
    band = {"color": ESTIMATE, "alpha": 0.25, "linewidth": 0, "label": "± 1.96 sd"}
    curve.fill_between(times, bpm - half, bpm + half, **band)
    shade = {"color": MARK, "alpha": 0.15, "linewidth": 0, "label": "no lock"}
    curve.fill_between(times, 0, 1, where=~locked, transform=curve.get_xaxis_transform(), **shade)
    curve.set_ylabel("rate (bpm)")
    curve.sharex(spectrum)

    middle = times[locked][locked.sum() // 2] if locked.any() else times[len(times) // 2]
    part = fit.sel(time=slice(middle - DETAIL_SECONDS, middle + DETAIL_SECONDS))
    detail.plot(part["time"], part["tracked"], color=RAW, linewidth=1, label="tracked signal")
    detail.plot(part["time"], part["fitted"], color="black", linewidth=0.8, label="fit")
    detail.set_ylabel(fit["tracked"].attrs.get("units", ""), parse_math=False)
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    return figure


def draw_spectrogram(ax: Any, channel: xr.DataArray, top: float) -> None:
    """Up to `top` cycles a minute. Each column is scaled to its own peak."""
    times = channel["time"].values
    size = min(round(_WINDOW_SECONDS / (step := times[1] - times[0])), len(times))
    padded = np.pad(np.nan_to_num(channel.values), size // 2)
    frames = np.lib.stride_tricks.sliding_window_view(padded, size)[:: 1 + len(times) // _COLUMNS]
    per_minute = 60 * np.fft.rfftfreq(4 * size, step)
    spectra = abs(np.fft.rfft(frames * signal.windows.hann(size), 4 * size))[:, per_minute <= top]
    spectra /= spectra.max(1, keepdims=True) + np.finfo(float).tiny
    extent = times[0], times[-1], 0, per_minute[per_minute <= top][-1]
    ax.imshow(spectra.T, origin="lower", aspect="auto", extent=extent, cmap="Greys")
    ax.set_ylabel("frequency (1/min)")
