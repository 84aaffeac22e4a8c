"""Each point's error against the cardiologists' marks, by method. Takes about ten minutes.

    for k in 0 1 2; do
        python benchmarks/delineation_train.py --without-fold $k --out folds/$k.npz
    done
    python benchmarks/delineation_points.py --folds folds

With --folds, each record is read by filters that never saw it. A mark is found if an estimate lies
within 150 ms; errors and coverage are those of the found marks.
"""

import argparse
import os
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import wfdb
from delineation_examples import records

from cardiozoo.beats.ecg import EcgBeats, find_ecg_beats
from cardiozoo.delineation import cues
from cardiozoo.delineation.analysis import delineate_beats
from cardiozoo.delineation.marks import POINTS, marks_by_beat, read_marks
from cardiozoo.delineation.segmenting import Decoding, find_points
from cardiozoo.delineation.windows import cut_windows
from cardiozoo.inference.switching.smoother import SwitchingKalmanSmoother
from cardiozoo.models.switching_waves import switching_waves
from cardiozoo.signals import Signal, as_signal

SCORED = [point for point in POINTS if point != "t_on"]  # few QT records mark it
SOURCES = {"qtdb": (0, "q1c"), "ludb": (1, "ii")}

Marks = dict[str, np.ndarray]


class Case(NamedTuple):
    ecg: Signal
    found: EcgBeats
    given: Marks | None
    scored: Marks

    @property
    def beats(self) -> np.ndarray:
        return self.found.times


def ours(case: Case) -> Marks:
    table = delineate_beats(case.ecg, case.found, case.given)["beats"]
    return {str(name): column.values for name, column in table.data_vars.items()}


def paper(case: Case) -> dict[str, Marks]:
    """The model is slow, so it reads only the scored beats, and one run serves both decodings."""
    rows = np.isfinite(marks_by_beat(case.scored, case.beats)).any(1)
    windows, beats = cut_windows(case.ecg, case.beats).take(rows), case.beats[rows, None]
    marked = case.given and marks_by_beat(case.given, case.beats)
    results, run = [], SwitchingKalmanSmoother.run

    def run_once(*args: Any, **kwargs: Any) -> Any:
        if not results:
            results.append(run(*args, **kwargs))
        return results[0]

    def decoded(decoding: Decoding) -> Marks:
        offset, sd, presence = find_points(windows, marked, switching_waves, decoding, 0)
        columns = np.hstack([np.where(presence > 0.5, beats + offset, np.nan), sd]).T
        return dict(zip([*POINTS, *(f"{point}_sd" for point in POINTS)], columns, strict=True))

    with mock.patch.object(SwitchingKalmanSmoother, "run", run_once):
        return {"paper": decoded("stepwise"), "paper, smoothed": decoded("smoothed")}


def control(case: Case) -> Marks:
    """Each point at its median distance from the R peak in the given marks."""
    offsets = np.ma.median(
        np.ma.masked_invalid(marks_by_beat(case.given or {}, case.beats)), axis=0
    )
    return dict(zip(POINTS, case.beats + offsets.filled(np.nan)[:, None], strict=True))


def neurokit(case: Case) -> Marks:
    """Its best method here, "prominence"; a crash counts as finding nothing."""
    import neurokit2 as nk

    fs, keys = (
        round(case.ecg.fs),
        "P_Onsets P_Peaks P_Offsets R_Onsets R_Peaks R_Offsets T_Peaks T_Offsets",
    )
    try:
        clean = nk.ecg_clean(case.ecg.values, fs)
        peaks = nk.ecg_peaks(clean, fs)[1]["ECG_R_Peaks"]
        found = nk.ecg_delineate(clean, peaks, fs, method="prominence")[1] | {"ECG_R_Peaks": peaks}
    except (ValueError, IndexError, ZeroDivisionError):
        return dict.fromkeys(POINTS, np.zeros(0))
    return {
        p: np.array(found[f"ECG_{k}"], float) / fs
        for p, k in zip(SCORED, keys.split(), strict=True)
    }


METHODS: dict[str, Callable[[Case], dict[str, Marks]]] = {
    "default": lambda case: {"default": ours(case)},
    "paper": paper,
    "peer": lambda case: (
        {"control": control(case)} if case.given else {"NeuroKit2": neurokit(case)}
    ),
}


def cases(path: Path, database: str) -> Iterator[tuple[str, Case]]:
    """The record without marks; for the QT Database also each half given the other's marks."""
    lead, extension = SOURCES[database]
    record = wfdb.rdrecord(str(path), channels=[lead])
    ecg = as_signal(record.p_signal, record.fs, "ECG", 0.0)
    marks = {p: t for p, t in read_marks(f"{path}.{extension}", ecg.fs).items() if p in SCORED}
    beats = find_ecg_beats([ecg])
    yield f"{database}, no marks", Case(ecg, beats, None, marks)
    if database == "qtdb":
        before, middle = marks["r_peak"][len(marks["r_peak"]) // 2 - 1 :][:2]
        cut = middle - 0.35 * min(middle - before, 1.2)
        halves = [{p: t[(t < cut) == side] for p, t in marks.items()} for side in (True, False)]
        for given, other in (halves, halves[::-1]):
            scored = {point: other[point] for point in given if len(given[point])}
            yield "qtdb, half the marks given", Case(ecg, beats, given, scored)


class Tally:
    def __init__(self) -> None:
        self.errors: dict[str, list[float]] = defaultdict(list)
        self.sds: dict[str, list[float]] = defaultdict(list)
        self.invented: list[bool] = []

    def add(self, case: Case, found: Marks) -> None:
        for point, times in case.scored.items():
            gaps = np.nan_to_num(np.append(found[point], np.nan) - times[:, None], nan=np.inf)
            nearest = np.abs(gaps).argmin(1)
            self.errors[point] += list(gaps[np.arange(len(times)), nearest])
            sds = found.get(f"{point}_sd", np.nan * found[point])
            self.sds[point] += list(np.append(sds, np.nan)[nearest])
        if "p_peak" not in case.scored:
            self.invented += list(np.isfinite(found["p_peak"]))

    def rows(self, name: str, with_invented: bool) -> Iterator[str]:
        errors, sds = ([np.array(d[p]) for p in SCORED] for d in (self.errors, self.sds))
        errors, sds = [*errors, np.concatenate(errors)], [*sds, np.concatenate(sds)]
        hits = [np.abs(error) <= 0.15 for error in errors]
        cells = [
            f"{1000 * np.sqrt(np.mean(e[h] ** 2)):.1f}" for e, h in zip(errors, hits, strict=True)
        ]
        invented = f"{np.mean(self.invented):.0%}" if with_invented and self.invented else ""
        yield row([name, *cells, f"{hits[-1].mean():.1%}", invented])
        if np.isfinite(sds[-1]).any():
            inside = [(np.abs(e) < 1.96 * s)[h] for e, s, h in zip(errors, sds, hits, strict=True)]
            yield row(
                [f"{name}: 95% interval covers", *(f"{i.mean():.0%}" for i in inside), "", ""]
            )


def p_waves_by_beat(data: Path, folds: Path | None, every: int) -> Iterator[str]:
    with_p: dict[str, list[bool]] = {"N": [], "V": []}
    for path, fold in records(data, "mitdb")[::every]:
        record, labels = wfdb.rdrecord(str(path), channels=[0]), wfdb.rdann(str(path), "atr")
        ecg = as_signal(record.p_signal, record.fs, "ECG", 0.0)
        case = Case(ecg, find_ecg_beats([ecg]), None, {})
        with unseen_by(folds, fold):
            found = np.isfinite(ours(case)["p_peak"])
        for symbol, flags in with_p.items():
            times = labels.sample[np.array(labels.symbol) == symbol] / ecg.fs
            gaps = np.abs(times[:, None] - case.beats)
            flags += list(found[gaps.argmin(1)][gaps.min(1) < 0.15])
    yield from (row(["label", "beats", "given a P wave"]), row(["---"] * 3))
    for symbol, flags in with_p.items():
        yield row([symbol, str(len(flags)), f"{np.mean(flags):.1%}"])


def unseen_by(folds: Path | None, fold: int) -> Any:
    """A context in which the filters are those trained without `fold`."""
    weights = cues.read_weights(folds / f"{fold}.npz") if folds else cues.learned_weights()
    return mock.patch.object(cues, "learned_weights", return_value=weights)


def row(cells: list[str]) -> str:
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=os.environ.get("CARDIOZOO_DATA"))
    parser.add_argument("--folds", type=Path)
    parser.add_argument("--every", type=int, default=1)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    args = parser.parse_args()
    warnings.filterwarnings("ignore", module="neurokit2")
    tallies: dict[str, dict[str, Tally]] = defaultdict(lambda: defaultdict(Tally))
    for database in SOURCES:
        for path, fold in records(args.data, database)[:: args.every]:
            with unseen_by(args.folds, fold):
                for (setting, case), method in product(cases(path, database), args.methods):
                    for name, found in METHODS[method](case).items():
                        tallies[setting][name].add(case, found)
    for setting, methods in tallies.items():
        print(f"\n{setting}: RMSE in ms\n")
        print(row(["method", *SCORED, "all", "found", "P invented"]), row(["---"] * 12), sep="\n")
        for name, tally in methods.items():
            print(*tally.rows(name, setting.startswith("ludb")), sep="\n")
    if "default" in args.methods:
        print("\nmitdb, default\n", *p_waves_by_beat(args.data, args.folds, args.every), sep="\n")


if __name__ == "__main__":
    main()
