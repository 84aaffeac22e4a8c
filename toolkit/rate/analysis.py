"""`track_rate`."""

from typing import Any

import numpy as np
import xarray as xr

from cardiozoo import dsp
from cardiozoo.errors import InputError
from cardiozoo.models import multi_harmonic
from cardiozoo.progress import tracked
from cardiozoo.rate.survey import survey
from cardiozoo.rate.tracking import Track, track
from cardiozoo.rate.views import VIEW_FS, views_of
from cardiozoo.results import analysis_result, series, table
from cardiozoo.signals import Signal, as_signal
from cardiozoo.variants import Model, model_name, resolve_model

KINDS = ("ecg", "pulse")
LOWEST_FS = 10.0
SHORTEST_SECONDS = 8.0
_FEWEST_CYCLES = 4
_SEGMENT_SECONDS, _MARGIN_SECONDS = 300, 20
_UNLOCKED_SD = 0.25  # as a share of the rate
_RATE_STRIDE = 5  # the rate is reported at 5 Hz


def track_rate(
    x: Any,
    fs: float | None = None,
    *,
    kind: str | None = None,
    model: Model | str | None = None,
    seed: int = 0,
) -> xr.DataTree:
    """The heart rate over time in an ECG, a pressure or a PPG.

    `["rate"]` holds `bpm`, `bpm_sd` and `locked`; where `locked` is false, `bpm` is a guess.
    `["fit"]` holds the signal that was tracked and the model's fit to it. `kind`, "ecg" or
    "pulse", settles what the signal is; by default that is judged from the signal.
    """
    if kind not in (None, *KINDS):
        raise InputError(f"kind is 'ecg', 'pulse' or None, not {kind!r}.")
    model, signal = resolve_model(model, multi_harmonic), as_signal(x, fs, "signal", LOWEST_FS)
    if (seconds := np.isfinite(signal.values).sum() / signal.fs) < SHORTEST_SECONDS:
        raise InputError(
            f"The signal is too short: it has {seconds:.2g} s of data, and tracking a rate needs "
            f"{SHORTEST_SECONDS:g} s."
        )
    times = np.arange(int((len(signal.values) - 1) / signal.fs * VIEW_FS) + 1) / VIEW_FS
    whole, views = _follow(signal, times, kind, model, seed)
    if (whole.bpm * whole.locked).sum() / (60 * VIEW_FS) < _FEWEST_CYCLES:
        raise InputError(
            "No heart rhythm was found: the signal looks like noise, or has too few or too "
            "irregular beats. Check the channel and the sampling rate."
        )

    coarse = slice(None, None, _RATE_STRIDE)
    bpm, sd, locked = dsp.bridge_gaps(whole.bpm)[coarse], whole.bpm_sd[coarse], whole.locked[coarse]
    sd = np.where(locked, sd, np.fmax(sd, _UNLOCKED_SD * bpm))
    rate = {"bpm": (bpm, "1/min"), "bpm_sd": (sd, "1/min"), "locked": (locked, "")}
    fit = {"tracked": (whole.tracked, signal.units), "fitted": (whole.fitted, signal.units)}
    starts, names = zip(*views, strict=True)
    groups = {
        "rate": series(times[coarse], rate),
        "fit": series(times, fit),
        "segments": table({"start": (starts, "s"), "tracked": (names, "")}, row="segment"),
    }
    return analysis_result("track_rate", groups, signal.fs, model=model_name(model), seed=seed)


def _follow(
    signal: Signal, times: np.ndarray, kind: str | None, model: Model, seed: int
) -> tuple[Track, list[tuple[float, str]]]:
    """The track at `times`, and each segment's start and view."""
    columns, views = np.full((len(Track._fields), len(times)), np.nan), []
    for segment in tracked(
        dsp.segments(int(np.ceil(signal.seconds)), _SEGMENT_SECONDS, _MARGIN_SECONDS)
    ):
        first = round(segment.start * signal.fs)
        part = signal.part(first, round(segment.stop * signal.fs))
        if not part.has_data:
            views.append((float(segment.keep_start), "nothing"))
            continue
        found = survey(views_of(part, kind))
        own_times = first / signal.fs + np.arange(len(found.view.values)) / found.view.fs
        kept = slice(round(segment.keep_start * VIEW_FS), round(segment.keep_stop * VIEW_FS))
        for column, values in zip(columns, track(found, model, seed), strict=True):
            column[kept] = np.interp(times[kept], own_times, values)
        views.append((float(segment.keep_start), found.view.name))
    whole = Track(*columns)
    return whole._replace(locked=whole.locked > 0.5), views
