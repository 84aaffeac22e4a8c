"""`delineate`."""

from typing import Any, get_args

import numpy as np
import xarray as xr

from cardiozoo.beats.ecg import LOWEST_ECG_FS, EcgBeats, find_ecg_beats
from cardiozoo.delineation.calibration import calibrate, checked_marks, learn_families
from cardiozoo.delineation.decoding import Points
from cardiozoo.delineation.marks import POINTS, WAVES
from cardiozoo.delineation.segmenting import Decoding, find_points, takes_cues
from cardiozoo.delineation.windows import NEIGHBOURS, BeatWindows, cut_windows
from cardiozoo.dsp import Segment, segments
from cardiozoo.errors import InputError
from cardiozoo.models.cued_segments import cued_segments
from cardiozoo.progress import tracked
from cardiozoo.results import analysis_result, table
from cardiozoo.signals import Signal, as_signal
from cardiozoo.variants import Model, model_name, resolve_model

_BEATS_AT_ONCE = 800
_FILTER_MARGIN = 8.0  # s
_LEAST_GAP = 0.002  # s between successive points


def delineate(
    ecg: Any,
    fs: float | None = None,
    calibration: Any = None,
    *,
    model: Model | str | None = None,
    decoding: Decoding = "smoothed",
    seed: int = 0,
) -> xr.DataTree:
    """Find the onset, peak and offset of each beat's P wave, QRS complex and T wave.

    `result["beats"]` holds the nine points in seconds from the first sample, each with its `_sd`,
    and the intervals `rr`, `pr`, `qrs`, `qt` and `qtc`. A wave that is not there is NaN.

    `calibration` maps some of the points' names to times that a reader marked in this recording;
    like beats are then marked in that reader's way. `model="switching_waves"` with
    `decoding="stepwise"` is the method of Akhbari et al. (2018).
    """
    signal = as_signal(ecg, fs, "ECG", LOWEST_ECG_FS)
    beats = find_ecg_beats([signal])
    return delineate_beats(signal, beats, calibration, model=model, decoding=decoding, seed=seed)


def delineate_beats(
    ecg: Signal,
    found_beats: EcgBeats,
    calibration: Any = None,
    *,
    model: Model | str | None = None,
    decoding: Decoding = "smoothed",
    seed: int = 0,
) -> xr.DataTree:
    """`delineate`, given the beats. The result has one row for each."""
    if decoding not in get_args(Decoding):
        raise InputError(f"decoding is 'smoothed' or 'stepwise', not {decoding!r}.")
    if found_beats.small_prob > 0.5:
        raise InputError(
            f"This heart's waves are about {found_beats.speed:.1f} times as quick as an adult's, "
            "and the wave marks were learned from adults. Its beats and their variability can be "
            "had. If it is an adult's, check the sampling rate."
        )
    chosen, beats = resolve_model(model, cued_segments), found_beats.times
    marked = None if calibration is None else checked_marks(calibration, beats, ecg.seconds)
    parts = list(segments(len(beats), _BEATS_AT_ONCE, NEIGHBOURS))
    found = []
    for part in tracked(parts):
        points = find_points(_windows(ecg, beats, part), marked, chosen, decoding, seed)
        found.append(points.take(slice(part.keep_start - part.start, part.keep_stop - part.start)))
    if marked is not None and takes_cues(chosen):  # other models were fitted to the marks
        found = _calibrated(ecg, beats, parts, found, marked)
    attrs = {"model": model_name(chosen), "decoding": decoding, "seed": seed}
    attrs["marked_beats"] = 0 if marked is None else int(np.isfinite(marked).any(1).sum())
    groups = {"beats": _table(ecg, found_beats, _joined(found))}
    return analysis_result("delineate", groups, ecg.fs, **attrs)


def _windows(ecg: Signal, beats: np.ndarray, part: Segment) -> BeatWindows:
    """The windows of the beats `part.start:part.stop`, as if cut from the whole recording."""
    first, last = max(part.start - NEIGHBOURS, 0), min(part.stop + NEIGHBOURS, len(beats))
    start = max(round((beats[first] - _FILTER_MARGIN) * ecg.fs), 0)
    piece = ecg.part(start, round((beats[last - 1] + _FILTER_MARGIN) * ecg.fs))
    windows = cut_windows(piece, beats[first:last] - start / ecg.fs)
    return windows.take(slice(part.start - first, part.stop - first))


def _joined(parts: list[Any]) -> Any:
    return type(parts[0])(*map(np.concatenate, zip(*parts, strict=True)))


def _calibrated(
    ecg: Signal, beats: np.ndarray, parts: list[Segment], found: list[Points], marked: np.ndarray
) -> list[Points]:
    parts = [Segment(part.keep_start, part.keep_stop, *part[2:]) for part in parts]
    is_marked = np.isfinite(marked).any(1)
    examples = [
        _windows(ecg, beats, part).take(rows)
        for part in parts
        if (rows := is_marked[part.start : part.stop]).any()
    ]
    families = learn_families(_joined(examples), _joined(found).take(is_marked), marked[is_marked])
    pairs = zip(parts, found, strict=True)
    return [calibrate(_windows(ecg, beats, part), points, families) for part, points in pairs]


def _table(ecg: Signal, found: EcgBeats, points: Points) -> xr.Dataset:
    beats = found.times
    times = _in_order(
        np.where(points.presence > 0.5, beats[:, None] + points.offset, np.nan), beats
    )
    times = _where_recorded(times, ecg)
    at = dict(zip(POINTS, times.T, strict=True))
    rr = found.intervals
    columns: dict[str, tuple[np.ndarray, str]] = {}
    for point, sd in zip(POINTS, np.where(np.isnan(times), np.nan, points.sd).T, strict=True):
        columns |= {point: (at[point], "s"), f"{point}_sd": (sd, "s")}
    qt = at["t_off"] - at["qrs_on"]
    intervals = {
        "rr": rr,
        "pr": at["qrs_on"] - at["p_on"],
        "qrs": at["qrs_off"] - at["qrs_on"],
        "qt": qt,
        "qtc": qt / np.sqrt(rr),  # Bazett
        "qtc_fridericia": qt / np.cbrt(rr),
    }
    columns |= {name: (values, "s") for name, values in intervals.items()}
    chances = {f"{wave}_prob": (points.presence[:, WAVES[wave].start], "") for wave in "pt"}
    return table(columns | chances | {"normal_prob": (found.verdict.normal[found.rows], "")})


def _in_order(times: np.ndarray, beats: np.ndarray) -> np.ndarray:
    """Part overlapping waves, such as a T wave and the next P wave, halfway.

    QRS complexes stay put, and a P or T wave with no room left for its peak is dropped.
    """
    times, halfway = times.copy(), (beats[1:] + beats[:-1]) / 2
    qrs = times[:, WAVES["qrs"]]
    qrs[1:], qrs[:-1] = (
        np.maximum(qrs[1:], halfway[:, None]),
        np.minimum(qrs[:-1], halfway[:, None]),
    )
    next_start = np.append(np.fmin(qrs[1:, 0], beats[1:]), np.inf)
    times[times[:, 7] >= next_start, WAVES["t"]] = np.nan
    last_peak = np.append(-np.inf, np.fmax(times[:-1, 7], qrs[:-1, 2]))
    times[times[:, 1] <= last_peak + 4 * _LEAST_GAP, WAVES["p"]] = np.nan
    times[:, 8] = np.minimum(times[:, 8], next_start - 4 * _LEAST_GAP)
    flat = times.reshape(-1)
    there = np.isfinite(flat)
    gaps = _LEAST_GAP * np.arange(there.sum())
    values = flat[there] - gaps
    above, below = np.maximum.accumulate(values), np.minimum.accumulate(values[::-1])[::-1]
    flat[there] = (above + below) / 2 + gaps
    return times


def _where_recorded(times: np.ndarray, ecg: Signal) -> np.ndarray:
    """NaN for points beyond the ends or in a gap, and for waves whose peak is."""
    samples = np.round(np.nan_to_num(times, nan=-1.0) * ecg.fs).astype(int)
    seen = (times >= 0) & (times <= (len(ecg.values) - 1) / ecg.fs)
    seen[seen] = np.isfinite(ecg.values[samples[seen]])
    return np.where(seen & np.repeat(seen[:, 1::3], 3, axis=1), times, np.nan)
