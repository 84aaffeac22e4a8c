"""`delineate`."""

import json
from collections.abc import Iterable
from typing import Any, get_args

import numpy as np
import xarray as xr

from cardiozoo.analyses.beats.infer.ecg import LOWEST_ECG_FS, EcgBeats, find_ecg_beats
from cardiozoo.analyses.common.dsp import Segment, segments
from cardiozoo.analyses.common.progress import side_by_side
from cardiozoo.analyses.common.signals import Signal, as_leads, checked_draws
from cardiozoo.analyses.common.variants import Model, model_name, resolve_model, takes
from cardiozoo.analyses.delineation.infer.atria import with_the_rhythm
from cardiozoo.analyses.delineation.infer.segmenting import (
    Decoding,
    Marked,
    find_points,
    takes_cues,
)
from cardiozoo.analyses.delineation.propose.windows import (
    NEIGHBOURS,
    BeatWindows,
    cut_windows,
    with_stand_ins,
)
from cardiozoo.analyses.delineation.summarize import intervals
from cardiozoo.analyses.delineation.summarize.calibration import (
    calibrate,
    checked_marks,
    learn_families,
)
from cardiozoo.analyses.delineation.summarize.decoding import Points
from cardiozoo.analyses.delineation.summarize.marks import POINTS, WAVES
from cardiozoo.errors import InputError
from cardiozoo.models.atrial_rhythm import atrial_rhythm
from cardiozoo.models.cued_segments import cued_segments
from cardiozoo.results import analysis_result, observed, table

_BEATS_AT_ONCE = 400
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
    num_draws: int = 0,
) -> xr.DataTree:
    """Find the onset, peak and offset of each beat's P wave, QRS complex and T wave.

    Args:
        ecg: One lead, a (time, lead) array or a recording. Onsets and offsets are read from all the
            leads together, and R from the first.
        fs: The sampling rate in Hz, if `ecg` does not carry it.
        calibration: Maps some of the points' names to times that a reader marked in this recording.
            Like beats are then marked in that reader's way.
        model: A variant of `cued_segments`, `switching_waves` or `atrial_rhythm`.
        decoding: With `model="switching_waves"`, "stepwise" is the rule of Akhbari et al. (2018).
        seed: Fixes every random draw.
        num_draws: Adds a `posterior` of the points and the intervals.

    Returns:
        A DataTree whose `beats` holds the nine points in seconds from the first sample, `rr`, and
        the intervals `pr`, `qrs`, `qt` and `qtc`; all but `rr` have an `_sd`. A wave that is not
        there is NaN. `typical` holds the intervals of the whole recording.

    Example:
        >>> typical = cz.delineate(cz.example_recording().sel(time=slice(0, 10)))["typical"]
        >>> assert 0.06 < typical["qrs"] < 0.1 and typical["qrs_sd"] < 0.02  # seconds
    """
    draws, leads = checked_draws(num_draws), as_leads(ecg, fs, LOWEST_ECG_FS)
    signals = list(leads.values())
    options: dict[str, Any] = {"model": model, "decoding": decoding, "seed": seed, "draws": draws}
    result = delineate_beats(signals, find_ecg_beats(signals), calibration, **options)
    result.attrs["leads"] = json.dumps(list(leads))
    if draws:
        result["observed_data"] = xr.DataTree(observed(leads, "ecg"))
    return result


def delineate_beats(
    leads: list[Signal],
    found_beats: EcgBeats,
    calibration: Any = None,
    *,
    model: Model | str | None = None,
    decoding: Decoding = "smoothed",
    seed: int = 0,
    draws: int = 0,
) -> xr.DataTree:
    """`delineate`, given the beats. The result has one row for each."""
    if decoding not in get_args(Decoding):
        raise InputError(f"decoding is 'smoothed' or 'stepwise', not {decoding!r}.")
    if found_beats.small_prob > 0.5:
        raise InputError(
            f"This heart's waves are about {found_beats.speed:.1f} times as quick as an adult's, "
            "and the wave marks were learned from adults. You can still find its beats and their "
            "variability. If it is an adult's, check the sampling rate."
        )
    chosen, beats = resolve_model(model, cued_segments), found_beats.times
    atria, segmenter = (
        (chosen, cued_segments) if takes(chosen, "p_cues") else (atrial_rhythm, chosen)
    )
    parts = list(segments(len(beats), _BEATS_AT_ONCE, 0))
    marked = None
    if calibration is not None:
        marks = checked_marks(calibration, beats, leads[0].seconds)
        marked = _marked(leads, beats, parts, marks, is_marked := np.isfinite(marks).any(1))

    def read(part: Segment) -> Points:
        return find_points(_windows(leads, beats, part), marked, segmenter, decoding, seed)

    points = _joined(side_by_side(read, parts))
    chances = {"normal_prob": found_beats.verdict.normal[found_beats.rows]}
    if takes_cues(segmenter):  # other models were fitted to the marks, and always have a P wave
        points, chances["sinus_prob"] = with_the_rhythm(points, found_beats, atria)
        if marked:
            families = learn_families(marked.windows, points.take(is_marked), marked.points)
            points = _joined(
                calibrate(_windows(leads, beats, part)[0], points.take(slice(*part[:2])), families)
                for part in parts
            )
    rows, shared = _table(leads, found_beats, points, chances), intervals.SHARED[bool(marked)]
    groups = {"beats": rows, "typical": intervals.typical(rows, shared)}
    if draws:
        groups["posterior"] = intervals.posterior(rows, shared, seed, draws)
    attrs = {"model": model_name(chosen), "decoding": decoding, "seed": seed}
    attrs["marked_beats"] = len(marked.points) if marked else 0
    return analysis_result("delineate", groups, leads[0].fs, **attrs)


def _windows(leads: list[Signal], beats: np.ndarray, part: Segment) -> list[BeatWindows]:
    """The windows of the beats `part.start:part.stop`, as if cut from the whole recording."""
    first, last = max(part.start - NEIGHBOURS, 0), min(part.stop + NEIGHBOURS, len(beats))
    fs, rows = leads[0].fs, slice(part.start - first, part.stop - first)
    start = max(round((beats[first] - _FILTER_MARGIN) * fs), 0)
    pieces = (own.part(start, round((beats[last - 1] + _FILTER_MARGIN) * fs)) for own in leads)
    return with_stand_ins(
        [cut_windows(own, beats[first:last] - start / fs).take(rows) for own in pieces]
    )


def _joined(parts: Iterable[Any]) -> Any:
    found = list(parts)
    return type(found[0])(*map(np.concatenate, zip(*found, strict=True)))


def _marked(
    leads: list[Signal],
    beats: np.ndarray,
    parts: list[Segment],
    marks: np.ndarray,
    rows: np.ndarray,
) -> Marked:
    windows = _joined(
        _windows(leads, beats, part)[0].take(own)
        for part in parts
        if (own := rows[part.start : part.stop]).any()
    )
    return Marked(windows, marks[rows])


def _table(
    leads: list[Signal], found: EcgBeats, points: Points, chances: dict[str, np.ndarray]
) -> xr.Dataset:
    beats = found.times
    times = _in_order(
        np.where(points.presence > 0.5, beats[:, None] + points.offset, np.nan), beats
    )
    times = _where_recorded(times, leads)
    sd = np.where(np.isnan(times), np.nan, points.sd)
    columns: dict[str, tuple[Any, str]] = {}
    for k, point in enumerate(POINTS):
        columns |= {point: (times[:, k], "s"), f"{point}_sd": (sd[:, k], "s")}
    columns |= {"rr": (found.intervals, "s"), **intervals.per_beat(times, sd, found.intervals)}
    chances = {f"{wave}_prob": points.presence[:, WAVES[wave].start] for wave in "pt"} | chances
    return table(columns | {name: (own, "") for name, own in chances.items()})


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


def _where_recorded(times: np.ndarray, leads: list[Signal]) -> np.ndarray:
    """NaN for points beyond the ends or in a gap of all leads, and for waves whose peak is."""
    samples = np.round(np.nan_to_num(times, nan=-1.0) * leads[0].fs).astype(int)
    seen = (times >= 0) & (times <= (len(leads[0].values) - 1) / leads[0].fs)
    seen[seen] = np.isfinite([own.values[samples[seen]] for own in leads]).any(0)
    return np.where(seen & np.repeat(seen[:, 1::3], 3, axis=1), times, np.nan)
