"""`find_beats`."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from cardiozoo.beats.pulses import Pulses
from cardiozoo.beats.qrs import Complexes, find_qrs
from cardiozoo.beats.rhythm import REFRACTORY, regularity
from cardiozoo.dsp import Segment, segments
from cardiozoo.errors import InputError
from cardiozoo.progress import tracked
from cardiozoo.results import analysis_result, table
from cardiozoo.signals import Signal, as_companion, as_signal
from cardiozoo.variants import Model

LOWEST_ECG_FS = 50.0
FEWEST_BEATS = 4
KINDS = ("ecg", "pulse", "bcg", "scg")
_SEGMENT_SECONDS, _MARGIN_SECONDS = 330, 10


def find_beats(
    x: Any,
    fs: float | None = None,
    kind: str = "ecg",
    *,
    pulse: Any = None,
    model: Model | str | None = None,
    seed: int = 0,
) -> xr.DataTree:
    """Find the heartbeats: `result["beats"]["time"]`, in seconds from the first sample.

    `kind` is "ecg", "pulse" (pressure or PPG), "bcg" (bed) or "scg" (chest). An ECG's beats are its
    R peaks, and a `pulse` channel recorded with it helps to find them. The other kinds go through
    the variable-rate filter, to which `model` and `seed` apply.
    """
    if kind not in KINDS:
        raise InputError(f"kind is one of {', '.join(KINDS)}, not {kind!r}.")
    if kind != "ecg":
        from cardiozoo.mechanical.analysis import find_mechanical_beats

        if pulse is not None:
            raise InputError("A pulse channel helps only with kind='ecg'.")
        return find_mechanical_beats(x, fs, kind, model, seed)
    if model is not None:
        raise InputError("R peaks are found without a model; model= serves the other kinds.")
    ecg = as_signal(x, fs, "ECG", LOWEST_ECG_FS)
    times = ecg_beat_times(ecg, None if pulse is None else as_companion(pulse, fs, "pulse", ecg))
    return analysis_result("find_beats", {"beats": beat_table(times, ecg)}, ecg.fs, kind=kind)


def ecg_beat_times(ecg: Signal, pulse: Signal | None = None) -> np.ndarray:
    """R peaks in seconds; an `InputError` if there are too few."""
    parts = segments(
        len(ecg.values), *(round(s * ecg.fs) for s in (_SEGMENT_SECONDS, _MARGIN_SECONDS))
    )
    return join_beats(
        ((part, complexes_in(part, ecg, pulse).times) for part in tracked(parts)), ecg.fs
    )


def complexes_in(part: Segment, ecg: Signal, pulse: Signal | None) -> Complexes:
    """One segment's beats, timed from its start; none if it holds only noise."""
    nothing = Complexes(np.zeros(0), np.zeros(0, int), 0.0)
    ecg = ecg.part(part.start, part.stop)
    pulse = pulse and pulse.part(part.start, part.stop)
    if not ecg.has_data:
        return nothing
    pulses = Pulses(pulse) if pulse and pulse.has_data else None
    found = find_qrs(ecg, pulses)
    if len(found.times) < 2:
        return nothing
    # A search finds look-alikes in any noise, the more so the fewer and the less regular they are.
    irregularity = min(-regularity(found.times), 0.3)
    chance = 2.0 + 4 * irregularity + 4 / np.sqrt(len(found.times))
    return found if found.clarity > chance or (pulses and pulses.echo_in(ecg)) else nothing


def join_beats(parts: Iterable[tuple[Segment, np.ndarray]], fs: float) -> np.ndarray:
    """The beats of overlapping segments as one series; an `InputError` if there are too few."""
    joined, last = [np.zeros(0)], -np.inf
    for part, times in parts:
        times = times + part.start / fs
        first = max(part.keep_start / fs - REFRACTORY / 2, last + REFRACTORY)
        joined.append(times[(times >= first) & (times < part.keep_stop / fs + REFRACTORY / 2)])
        last = joined[-1].max(initial=last)
    times = np.concatenate(joined)
    if not len(times):
        raise InputError("No heartbeats stand out of the noise. Check that the channel is an ECG.")
    if len(times) < FEWEST_BEATS:
        raise InputError(f"Too few beats: found {len(times)}, and need at least {FEWEST_BEATS}.")
    return times


def beat_table(times: np.ndarray, ecg: Signal) -> xr.Dataset:
    """Times, and the interval since the last beat: NaN if a gap could hide a beat in it."""
    missing = np.searchsorted(np.flatnonzero(np.isnan(ecg.values)), times * ecg.fs)
    intervals = np.diff(times, prepend=np.nan)
    intervals[1:][np.diff(missing) > 0.05 * ecg.fs] = np.nan
    return table({"time": (times, "s"), "interval": (intervals, "s")})
