"""The nine points of a beat, and WFDB annotation files in the QT Database's convention."""

from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import xarray as xr

from cardiozoo.errors import InputError

POINTS = ("p_on", "p_peak", "p_off", "qrs_on", "r_peak", "qrs_off", "t_on", "t_peak", "t_off")
WAVES = {"p": slice(0, 3), "qrs": slice(3, 6), "t": slice(6, 9)}
_SYMBOLS = "(p)(N)(t)"
_BEAT_SYMBOLS = "NLRBAaJSVrFejnE/fQ?"
_PIECE, _END = 20_000, bytes(2)  # marks of wave 0, and the format's last word
# Where a point may lie, in seconds from its R peak.
_EARLIEST = np.repeat([-0.6, -0.2, 0.0], 3)
_LATEST = np.repeat([0.02, 0.25, 0.9], 3)


def read_marks(path: str | Path, fs: float) -> dict[str, np.ndarray]:
    """Each point's times in seconds. `fs` serves if the file does not state its own rate."""
    import wfdb

    path = Path(path)
    if not path.is_file() or not path.suffix:
        raise InputError(f"There is no annotation file {path}; name it with its extension.")
    try:
        marks = wfdb.rdann(str(path.resolve().with_suffix("")), path.suffix[1:])
    except (ValueError, IndexError, KeyError, TypeError) as error:
        raise InputError(f"{path} is not a WFDB annotation file.") from error
    symbols, times = [None, *marks.symbol, None], marks.sample / (marks.fs or fs)
    peaks = {"p": 1, "t": 7} | dict.fromkeys(_BEAT_SYMBOLS, 4)
    found: dict[str, list[float]] = {point: [] for point in POINTS}
    for i, symbol in enumerate(marks.symbol):
        if symbol in peaks:
            for side, bracket in ((-1, "("), (0, symbol), (1, ")")):
                if symbols[i + 1 + side] == bracket:
                    found[POINTS[peaks[symbol] + side]].append(times[i + side])
    if not any(found.values()):
        raise InputError(f"{path} marks no P wave, QRS complex or T wave.")
    return {point: np.array(times) for point, times in found.items() if times}


def write_marks(beats: xr.Dataset, fs: float, path: Path, start: float = 0.0) -> None:
    """Write `(p)(N)(t)` for each normal beat, with `Q` for `N` in any other.

    `start` is the second of the record that was time zero.
    """
    import wfdb

    times = np.column_stack([beats[point] for point in POINTS])
    has_peak = np.repeat(np.isfinite(times[:, 1::3]), 3, axis=1)
    rows, columns = np.nonzero(np.isfinite(times) & has_peak)
    is_other = (
        beats["normal_prob"].values < 0.5 if "normal_prob" in beats else np.zeros(len(times), bool)
    )
    symbols = np.array(list(_SYMBOLS))[columns]
    symbols[(symbols == "N") & is_other[rows]] = (
        "Q"  # WFDB's mark for a beat that is not classified
    )
    samples = np.round((times[rows, columns] + start) * fs).astype(int)
    waves = np.where(columns % 3 == 1, 0, columns // 3)  # a bracket names its wave
    # wfdb takes much memory for each mark, so it writes pieces. A mark is coded by its change from
    # the last, so each piece but the first follows a mark of wave 0, and counts from its sample.
    cuts = np.flatnonzero(waves[:-1] == 0)[_PIECE::_PIECE] + 1
    with TemporaryDirectory(dir=path.parent) as folder, path.open("wb") as file:
        for first, last in pairwise([0, *cuts, len(samples)]):
            wfdb.wrann(
                "marks",
                "piece",
                samples[first:last] - (samples[first - 1] if first else 0),
                symbol=symbols[first:last].tolist(),
                num=waves[first:last],
                fs=None if first else fs,
                write_dir=folder,
            )
            file.write(Path(folder, "marks.piece").read_bytes().removesuffix(_END))
        file.write(_END)


def marks_by_beat(marks: Mapping[str, Any], beats: np.ndarray) -> np.ndarray:
    """(beat, point) seconds from the R peak; NaN where unmarked. Marks far from a beat are left."""
    table = np.full((len(beats), len(POINTS)), np.nan)
    for point, times in marks.items():
        k, times = POINTS.index(point), np.asarray(times, float)
        later = np.searchsorted(beats, times - (_LATEST[k] if k < 3 else 0.0))
        earlier, later = np.maximum(later - 1, 0), np.minimum(later, len(beats) - 1)
        nearest = np.where(times - beats[earlier] < beats[later] - times, earlier, later)
        owner = (later, nearest, earlier)[k // 3]
        offsets = times - beats[owner]
        near = (offsets >= _EARLIEST[k]) & (offsets <= _LATEST[k])
        table[owner[near], k] = offsets[near]
    return table
