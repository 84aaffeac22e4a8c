"""Marked beats from the databases, in all their leads."""

import warnings
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
import wfdb

from cardiozoo.analyses.beats.infer.ecg import find_ecg_beats
from cardiozoo.analyses.common.signals import as_leads
from cardiozoo.analyses.delineation.propose.windows import WINDOW_FS, BeatWindows, cut_windows
from cardiozoo.analyses.delineation.summarize.marks import marks_by_beat, read_marks

FOLDS = 3
SHARES = {"qtdb": 0.47, "ludb": 0.45, "mitdb": 0.08}  # of the examples
WIDE = np.arange(-200, 320) / WINDOW_FS  # room to stretch a window
_ANY_LEAD = 0.3  # of the examples; the others begin with a marked lead
_LUDB_LEADS = {0: "i", 1: "ii", 7: "v2", 10: "v5"}


class Examples(NamedTuple):
    """A row is one lead of one beat."""

    windows: BeatWindows
    marks: np.ndarray  # (row, point) s from the R peak, NaN if unmarked
    present: np.ndarray  # (row, 2) for P and T: 1, 0, or NaN if unknown


class Record(NamedTuple):
    leads: list[BeatWindows]
    marked: dict[int, tuple[np.ndarray, np.ndarray]]  # by lead: its marks, and which are present
    common: tuple[np.ndarray, np.ndarray]  # those of all its leads together
    database: str
    fold: int


def records(data: Path, database: str) -> list[tuple[Path, int]]:
    """Each record with its fold. A QT record cut from a MIT-BIH one shares its fold."""
    paths = [header.with_suffix("") for header in sorted((data / database).glob("*.hea"))]
    if not paths:
        raise SystemExit(f"No records in {data / database}.")
    return [(path, int("".join(filter(str.isdigit, path.name))) // 3 % FOLDS) for path in paths]


def load_records(data: Path) -> list[Record]:
    found = [_record(path, name, fold) for name in SHARES for path, fold in records(data, name)]
    return [own for own in found if len(own.common[0])]


def pick(pools: list[list[Record]], count: int, leads: int, rng: np.random.Generator) -> Examples:
    """So many beats of each pool. Onsets and offsets are those of all the leads together, unless
    a marked lead is read alone. Peaks are the first lead's, if it is marked."""
    rows = []
    for record in (own for pool in pools for own in _some_records(pool, count, leads, rng)):
        beat = rng.integers(len(record.common[0]))
        first = rng.choice(len(record.leads) if rng.random() < _ANY_LEAD else list(record.marked))
        marks, present = (own[beat].copy() for own in record.marked.get(first, record.common))
        others = [k for k in rng.permutation(len(record.leads)) if k != first][: leads - 1]
        if others:
            peaks, (marks, present) = marks[1::3], (own[beat].copy() for own in record.common)
            marks[1::3] = np.where(np.isnan(peaks + marks[1::3]), marks[1::3], peaks)
        if first not in record.marked:
            marks[1::3] = np.nan
        rows += [(*record.leads[k].take(beat), marks, present) for k in (first, *others)]
    *windows, marks, present = map(np.array, zip(*rows, strict=True))
    return Examples(BeatWindows(*windows), marks, present)


def _some_records(
    pool: list[Record], count: int, leads: int, rng: np.random.Generator
) -> list[Record]:
    pool = [own for own in pool if len(own.leads) >= leads]
    sizes = Counter(own.database for own in pool)
    chances = np.array([SHARES[own.database] / sizes[own.database] for own in pool])
    return [pool[k] for k in rng.choice(len(pool), count, p=chances / chances.sum())]


def _record(path: Path, database: str, fold: int) -> Record:
    record = wfdb.rdrecord(str(path))
    leads = list(as_leads(record.p_signal, record.fs, 0.0).values())
    beats = find_ecg_beats(leads).times
    extensions = {"qtdb": {0: "q1c", 1: "q1c"}, "ludb": _LUDB_LEADS, "mitdb": {0: "atr"}}[database]
    marked = {k: _marked(path, own, beats, record.fs) for k, own in extensions.items()}
    marks, present = map(np.array, zip(*marked.values(), strict=True))
    keep = (np.abs(marks[..., 4]) < 0.1).all(0)
    if database == "mitdb":
        keep &= (present[0, :, 0] == 0) | (
            (present[0, :, 0] == 1) & (np.arange(len(beats)) % 8 == 0)
        )
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # unmarked in all
        common = np.nanmean(marks, 0)[keep], np.nanmax(present, 0)[keep]
    windows = [cut_windows(own, beats, WIDE).take(keep) for own in leads]
    marked = {k: (own[0][keep], own[1][keep]) for k, own in marked.items()}
    return Record(windows, marked, common, database, fold)


def _marked(
    path: Path, extension: str, beats: np.ndarray, fs: float
) -> tuple[np.ndarray, np.ndarray]:
    marks = marks_by_beat(given := read_marks(f"{path}.{extension}", fs), beats)
    present = np.isfinite(marks[:, [1, 7]]).astype(float)
    if extension == "atr":
        return marks, _known_from_rhythm(path, beats, fs)
    if extension == "q1c":
        present[present[:, 1] == 0, 1] = np.nan  # some records leave plain T waves unmarked
    elif len(rows := np.flatnonzero(np.isfinite(marks[:, 4]))):
        # LUDB's marks run from a QRS complex to a QRS complex.
        present[rows[0], 0] = np.nan if "p_peak" in given else 0.0
        present[rows[-1], 1] = np.nan
    return marks, present


def _known_from_rhythm(path: Path, beats: np.ndarray, fs: float) -> np.ndarray:
    """Ventricular beats, flutter and fibrillation have no P wave; steady normal beats have."""
    notes = wfdb.rdann(str(path), "atr")
    times, symbols = notes.sample / fs, np.array(notes.symbol)
    symbol = symbols[np.abs(times - beats[:, None]).argmin(1)]
    changes = symbols == "+"
    rhythms = np.array(["", *(note.strip("\0") for note in np.array(notes.aux_note)[changes])])
    rhythm = rhythms[np.searchsorted(times[changes], beats)]
    steady = np.median(np.abs(np.diff(np.log(np.diff(beats))))) < 0.05
    sinus = np.isin(symbol, list("NLR")) & ((rhythm == "(N") | (steady & (rhythm == "")))
    has_p = np.where(
        (symbol == "V") | np.isin(rhythm, ["(AFIB", "(AFL"]), 0.0, np.where(sinus, 1.0, np.nan)
    )
    return np.column_stack([has_p, np.ones(len(beats))])
