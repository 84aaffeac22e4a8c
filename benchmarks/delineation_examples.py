"""Marked beats from the databases, and the random distortions that multiply them for training."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import wfdb

from cardiozoo.beats.ecg import find_ecg_beats
from cardiozoo.delineation.marks import marks_by_beat, read_marks
from cardiozoo.delineation.windows import OFFSETS, WINDOW_FS, BeatWindows, cut_windows
from cardiozoo.dsp import bandpass
from cardiozoo.errors import InputError
from cardiozoo.signals import as_signal

FOLDS = 3
SHARES = {"qtdb": 0.42, "ludb": 0.48, "mitdb": 0.1}  # of the training examples
WIDE = np.arange(-200, 320) / WINDOW_FS  # room to stretch a window
KNOTS = np.array([-0.5, -0.2, -0.06, 0.0, 0.06, 0.2, 0.82])  # s; each span stretches by itself


class Examples(NamedTuple):
    windows: BeatWindows
    marks: np.ndarray  # (beat, point) s from the R peak, NaN if unmarked
    present: np.ndarray  # (beat, 2) for P and T: 1, 0, or NaN if unknown


def records(data: Path, database: str) -> list[tuple[Path, int]]:
    """Each record with its fold. A QT record cut from a MIT-BIH one shares its fold."""
    paths = [header.with_suffix("") for header in sorted((data / database).glob("*.hea"))]
    if not paths:
        raise SystemExit(f"No records in {data / database}.")
    return [(path, int("".join(filter(str.isdigit, path.name))) // 3 % FOLDS) for path in paths]


def load_examples(data: Path) -> tuple[Examples, np.ndarray, np.ndarray]:
    """All beats, with each one's fold and its weight in training."""
    parts, folds, weights = [], [], []
    for database, share in SHARES.items():
        found = [
            (e, fold) for path, fold in records(data, database) for e in _leads(path, database)
        ]
        for examples, fold in found:
            count = len(examples.marks)
            parts.append(examples)
            folds.append(np.full(count, fold))
            weights.append(np.full(count, share / len(found) / count))
    windows = BeatWindows(*map(np.concatenate, zip(*(e.windows for e in parts), strict=True)))
    marks, present = (np.concatenate([e[k] for e in parts]) for k in (1, 2))
    return Examples(windows, marks, present), np.concatenate(folds), np.concatenate(weights)


def _leads(path: Path, database: str) -> Iterator[Examples]:
    record = wfdb.rdrecord(str(path))
    leads = {0: "q1c", 1: "q1c"} if database == "qtdb" else {0: "atr"}
    if database == "ludb":
        leads = {record.sig_name.index(name): name for name in ("i", "ii", "v2", "v5")}
    for lead, extension in leads.items():
        try:
            ecg = as_signal(record.p_signal[:, lead], record.fs, "ECG", 0.0)
            beats, given = find_ecg_beats([ecg]).times, read_marks(f"{path}.{extension}", ecg.fs)
        except InputError:
            continue
        marks = marks_by_beat(given, beats)
        keep = np.abs(marks[:, 4]) < 0.1
        present = np.isfinite(marks[:, [1, 7]]).astype(float)
        if database == "mitdb":
            present = _known_from_rhythm(path, beats, ecg.fs)
            absent = present[:, 0] == 0
            keep &= absent | ((present[:, 0] == 1) & (np.arange(len(beats)) % 8 == 0))
        elif database == "qtdb":
            present[present[:, 1] == 0, 1] = np.nan  # some records leave plain T waves unmarked
        elif keep.any():  # LUDB's marks run from a QRS complex to a QRS complex
            first, last = np.flatnonzero(keep)[[0, -1]]
            present[first, 0] = np.nan if "p_peak" in given else 0.0
            present[last, 1] = np.nan
        if keep.any():
            windows = cut_windows(ecg, beats, WIDE).take(keep)
            yield Examples(windows, marks[keep], present[keep])


def _known_from_rhythm(path: Path, beats: np.ndarray, fs: float) -> np.ndarray:
    """Ventricular beats and fibrillation have no P wave; normal beats at a steady rate have."""
    notes = wfdb.rdann(str(path), "atr")
    times, symbols = notes.sample / fs, np.array(notes.symbol)
    symbol = symbols[np.abs(times - beats[:, None]).argmin(1)]
    changes = symbols == "+"
    rhythms = np.array(["", *(note.strip("\0") for note in np.array(notes.aux_note)[changes])])
    rhythm = rhythms[np.searchsorted(times[changes], beats)]
    steady = np.median(np.abs(np.diff(np.log(np.diff(beats))))) < 0.05
    sinus = np.isin(symbol, list("NLR")) & ((rhythm == "(N") | (steady & (rhythm == "")))
    has_p = np.where((symbol == "V") | (rhythm == "(AFIB"), 0.0, np.where(sinus, 1.0, np.nan))
    return np.column_stack([has_p, np.ones(len(beats))])


def noise_bank(rng: np.random.Generator) -> np.ndarray:
    """Muscle noise, motion and wander, of unit variance."""
    bands = ((5.0, 45.0), (1.0, 10.0), (0.3, 1.0))
    bank = np.array([bandpass(rng.normal(size=200_000), WINDOW_FS, *band) for band in bands])
    return bank / bank.std(1, keepdims=True)


def distort(
    examples: Examples, rows: np.ndarray, noise: np.ndarray, rng: np.random.Generator
) -> Examples:
    """Copies of `rows`, over the offsets that the filters read."""
    batch = Examples(examples.windows.take(rows), examples.marks[rows], examples.present[rows])
    _change_wave(batch, 0, rng, erased=0.09, unlike=0.22)
    _change_wave(batch, 1, rng, erased=0.03, unlike=0.12)
    batch = _warp(batch, _hurry(batch, rng), rng)
    return batch._replace(windows=_spoil(batch.windows, noise, rng))


def _change_wave(
    batch: Examples, wave: int, rng: np.random.Generator, erased: float, unlike: float
) -> None:
    """Rescale, invert or erase the P or the T wave. In some, the neighbours' wave lies elsewhere
    or is still there, so that the filters learn to believe the beat itself."""
    (beats, marks, present), count = batch, len(batch.marks)
    ends = marks[:, [(0, 2), (5, 8)][wave]]
    known = np.isfinite(ends).all(1, keepdims=True)
    shape = _wave_between(beats.typical, np.where(known, ends, 0.0))
    gain = np.exp(rng.normal(0, 0.35, (count, 1))) * np.where(_some(rng, count, 0.15), -1, 1)
    gone = _some(rng, count, erased) & known
    own = np.where(gone, 0.0, gain * shape)
    room = np.nan_to_num(marks[:, [3]] - marks[:, [2]] if wave == 0 else 0.06)
    lag = (1 - 2 * wave) * np.minimum(rng.normal(0, 0.06, (count, 1)), room)
    theirs = _at(shape, WIDE - lag) * np.where(_some(rng, count, 0.3), gain, np.abs(gain))
    theirs *= gone | _some(rng, count, 0.85)
    share = rng.uniform(0.3, 0.97, (count, 1)) * _some(rng, count, np.where(gone, 0.5, unlike))
    beats.own[:] += own - shape
    beats.typical[:] += own - shape + share * (theirs - own)
    beats.spread[:] = np.hypot(beats.spread, np.sqrt(share * (1 - share)) * (theirs - own))
    present[gone[:, 0], wave], marks[gone[:, 0], 6 * wave : 6 * wave + 3] = 0.0, np.nan


def _hurry(batch: Examples, rng: np.random.Generator) -> np.ndarray:
    """Fast rhythms are scarce: repeat some beats with no rest between; return which."""
    beats, marks, present = batch
    span = np.column_stack([np.fmin(marks[:, 0], marks[:, 3]) - 0.01, marks[:, 8] + 0.01])
    usable = np.isfinite(span).all(1) & (np.isfinite(marks[:, 0]) | (present[:, 0] == 0))
    fast = np.flatnonzero(_some(rng, len(marks), 0.12)[:, 0] & usable)
    period = np.maximum(np.diff(span[fast]), 0.45) * rng.uniform(0.85, 1.15, (len(fast), 1))
    for part in (beats.own, beats.typical):
        beat = _wave_between(part[fast], span[fast])
        part[fast] = sum(_at(beat, WIDE + k * period) for k in range(-2, 3))
    beats.before[fast] = beats.after[fast] = period[:, 0]
    beats.spread[fast] = np.median(beats.spread[fast], axis=1, keepdims=True)
    return fast


def _warp(batch: Examples, fast: np.ndarray, rng: np.random.Generator) -> Examples:
    """Stretch time piece by piece, and misplace the R peak."""
    beats, count = batch.windows, len(batch.marks)
    stretch = np.exp(rng.normal(0.0, 0.11, (count, 1)) + rng.normal(0, 0.12, (count, 6)))
    stretch[fast] *= rng.uniform(1.1, 1.55, (len(fast), 1))
    source = np.cumsum(np.pad(stretch * np.diff(KNOTS), ((0, 0), (1, 0))), axis=1)
    source += rng.normal(0, np.where(_some(rng, count, 0.2), 0.024, 0.008)) - source[:, [3]]
    places = np.array([np.interp(OFFSETS, KNOTS, row) for row in source])
    own, typical, spread, seen = (_at(part, places) for part in beats[:4])
    far = np.array([-50.0, *KNOTS, 50.0])
    source = np.hstack([source[:, :1] - 50, source, source[:, -1:] + 50])
    times = np.column_stack([batch.marks, -beats.before, beats.after])
    times = np.array([np.interp(t, row, far) for t, row in zip(times, source, strict=True)])
    before, after = np.maximum(-times[:, 9], 0.2), np.maximum(times[:, 10], 0.2)
    windows = BeatWindows(own, typical, spread, seen > 0.999, before, after, beats.irregularity)
    return Examples(windows, times[:, :9], batch.present)


def _spoil(beats: BeatWindows, noise: np.ndarray, rng: np.random.Generator) -> BeatWindows:
    """Add noise, cut off an end, take the neighbours away, flip the sign."""
    (own, typical, spread, seen), count = beats[:4], len(beats.own)
    size = np.ptp(typical[:, np.abs(OFFSETS) < 0.08], axis=1, keepdims=True)
    for kind, level in zip(noise, (0.012, 0.008, 0.03), strict=True):
        sd = size * level * np.exp(rng.normal(0, 0.8, (count, 1))) * _some(rng, count, 0.35)
        starts = rng.integers(len(kind) - len(OFFSETS), size=(2, count, 1))
        first, second = sd * kind[starts + np.arange(len(OFFSETS))]
        own, typical, spread = own + first, typical + 0.3 * second, np.hypot(spread, sd)
    edge = rng.uniform(-0.45, 0.6, (count, 1))
    beyond = (np.abs(edge) > 0.03) & (OFFSETS * np.sign(edge) > np.abs(edge))
    seen = seen & ~(_some(rng, count, 0.05) & beyond)
    alone, sign = _some(rng, count, 0.06), np.where(_some(rng, count, 0.5), -1.0, 1.0)
    own = own * seen
    typical, spread = np.where(alone, own, typical), np.where(alone, 0.0, spread)
    return beats._replace(own=sign * own, typical=sign * typical, spread=spread, seen=seen)


def _some(rng: np.random.Generator, count: int, chance: float | np.ndarray) -> np.ndarray:
    return rng.random((count, 1)) < chance


def _wave_between(rows: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Each row less the straight line between its two ends; zero outside them."""
    share = (WIDE - ends[:, :1]) / np.maximum(np.diff(ends), 1e-9)
    levels = _at(rows, ends)
    return np.where((share > 0) & (share < 1), rows - levels[:, :1] - share * np.diff(levels), 0.0)


def _at(rows: np.ndarray, times: np.ndarray) -> np.ndarray:
    places = np.clip((times - WIDE[0]) * WINDOW_FS, 0, len(WIDE) - 1.001)
    left = places.astype(int)
    share, left = places - left, left + len(WIDE) * np.arange(len(rows))[:, None]
    return (1 - share) * rows.take(left) + share * rows.take(left + 1)
