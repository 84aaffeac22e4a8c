"""Each point's error against the cardiologists' marks, by method. Takes about five minutes.

    python benchmarks/delineation_points.py

Each record is read by a beat finder and wave filters that never saw it, from benchmarks/unseen.
A mark is found if an estimate lies within 150 ms; errors and coverage are those of the found marks.
"""

import argparse
import os
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import wfdb
from delineation_examples import records
from result_files import recorded
from unseen_weights import unseen_beat_finder, unseen_filters

from cardiozoo.analyses.beats.infer.ecg import EcgBeats, find_ecg_beats
from cardiozoo.analyses.common.signals import Signal, as_leads, as_signal
from cardiozoo.analyses.delineation.analysis import delineate_beats
from cardiozoo.analyses.delineation.infer.segmenting import Decoding, Marked, find_points
from cardiozoo.analyses.delineation.propose.windows import cut_windows
from cardiozoo.analyses.delineation.summarize.intervals import INTERVALS
from cardiozoo.analyses.delineation.summarize.marks import POINTS, marks_by_beat, read_marks
from cardiozoo.models.switching_waves import switching_waves, timed_waves

SCORED = [point for point in POINTS if point != "t_on"]  # few QT records mark it
BOUNDS = ["p_on", "p_off", "qrs_on", "qrs_off", "t_off"]
# The extension of the marks, and by name the leads that are read.
SOURCES = {
    "qtdb": ("q1c", {"first lead": [0], "both leads": [0, 1]}),
    "ludb": ("ii", {"lead II": [1]}),
    "rdb": ("wave", {"lead II": [1], "12 leads": list(range(12))}),
}
PARTS = ["finder", "filters"]  # that have learned weights

Marks = dict[str, np.ndarray]


class Case(NamedTuple):
    leads: list[Signal]
    found: EcgBeats
    given: Marks | None
    scored: Marks

    @property
    def beats(self) -> np.ndarray:
        return self.found.times


def ours(case: Case) -> Marks:
    result = delineate_beats(case.leads, case.found, case.given)
    found = {str(name): column.values for name, column in result["beats"].data_vars.items()}
    return found | {
        f"typical_{name}": own.values for name, own in result["typical"].data_vars.items()
    }


def paper(case: Case) -> dict[str, Marks]:
    """These models are slow, so they read only the scored beats. They are fitted to the given
    ones."""
    windows, marked = cut_windows(case.leads[0], case.beats), None
    rows = np.isfinite(marks_by_beat(case.scored, case.beats)).any(1)
    if case.given:
        given = np.isfinite(marks := marks_by_beat(case.given, case.beats)).any(1)
        marked = Marked(windows.take(given), marks[given])

    def decoded(model: Any, decoding: Decoding) -> Marks:
        offset, sd, presence = find_points([windows.take(rows)], marked, model, decoding, 0)
        columns = np.hstack([np.where(presence > 0.5, case.beats[rows, None] + offset, np.nan), sd])
        return dict(zip([*POINTS, *(f"{point}_sd" for point in POINTS)], columns.T, strict=True))

    found = {
        "paper": decoded(switching_waves, "stepwise"),
        "paper, smoothed": decoded(switching_waves, "smoothed"),
    }
    return found | ({"timed": decoded(timed_waves, "smoothed")} if marked else {})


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
        round(case.leads[0].fs),
        "P_Onsets P_Peaks P_Offsets R_Onsets R_Peaks R_Offsets T_Peaks T_Offsets",
    )
    try:
        clean = nk.ecg_clean(case.leads[0].values, fs)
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
    (extension, choices), record = SOURCES[database], wfdb.rdrecord(str(path))
    scored = BOUNDS if database == "rdb" else SCORED  # its peaks are only midpoints
    marks = {p: t for p, t in read_marks(f"{path}.{extension}", record.fs).items() if p in scored}
    for name, columns in reversed(choices.items()):
        ecg = list(as_leads(record.p_signal[:, columns], record.fs, 0.0).values())
        yield f"{database}, {name}", Case(ecg, beats := find_ecg_beats(ecg), None, marks)
    if database == "qtdb":
        before, middle = marks["r_peak"][len(marks["r_peak"]) // 2 - 1 :][:2]
        cut = middle - 0.35 * min(middle - before, 1.2)
        halves = [{p: t[(t < cut) == side] for p, t in marks.items()} for side in (True, False)]
        for given, other in (halves, halves[::-1]):
            scored = {point: other[point] for point in given if len(given[point])}
            yield "qtdb, first lead, half the marks given", Case(ecg, beats, given, scored)


class Tally:
    def __init__(self) -> None:
        self.errors: dict[str, list[float]] = defaultdict(list)
        self.sds: dict[str, list[float]] = defaultdict(list)
        self.invented: list[bool] = []
        self.covered: dict[str, list[bool]] = defaultdict(list)
        self.squares = np.zeros(2)  # of errors in sds: what a record's beats share, and all

    def add(self, case: Case, found: Marks, lacks_p: bool) -> None:
        for point, times in case.scored.items():
            gaps = np.nan_to_num(np.append(found[point], np.nan) - times[:, None], nan=np.inf)
            nearest = np.abs(gaps).argmin(1)
            self.errors[point] += list(gaps[np.arange(len(times)), nearest])
            sds = found.get(f"{point}_sd", np.nan * found[point])
            self.sds[point] += list(np.append(sds, np.nan)[nearest])
            error, sd = (np.array(own[point][-len(times) :]) for own in (self.errors, self.sds))
            if len(z := (error / sd)[(np.abs(error) <= 0.15) & (sd > 0)].clip(-3, 3)) > 1:
                self.squares += (z**2).mean() - z.var(ddof=1), (z**2).mean()
        if lacks_p:
            self.invented += list(np.isfinite(found["p_peak"]))
        marks = marks_by_beat(case.scored, case.beats)
        for name in {"pr", "qrs", "qt"} & found.keys():
            true = np.diff(marks[:, [POINTS.index(own) for own in INTERVALS[name][:2]]])[:, 0]
            error = np.abs(found[name] - true)
            self.covered["beat"] += list((error < 1.96 * found[f"{name}_sd"])[np.isfinite(error)])
            if np.isfinite(true).any() and (key := f"typical_{name}") in found:
                own = abs(found[key] - np.nanmedian(true)) < 1.96 * found[f"{key}_sd"]
                self.covered["recording"].append(bool(own))

    def cells(self) -> list[str]:
        def errors(points: list[str]) -> np.ndarray:
            return np.concatenate([self.errors[point] for point in points])

        def rmse(points: list[str]) -> str:
            near = errors(points)[np.abs(errors(points)) <= 0.15]
            return f"{1000 * np.sqrt(np.mean(near**2)):.1f}" if len(near) else ""

        def share(flags: Any) -> str:
            return f"{np.mean(flags):.1%}" if len(flags) else ""

        error, sd = np.abs(errors(SCORED)), np.concatenate([self.sds[point] for point in SCORED])
        covered = (error < 1.96 * sd)[(error <= 0.15) & np.isfinite(sd)]
        shares = (
            error <= 0.15,
            covered,
            self.covered["beat"],
            self.covered["recording"],
            self.invented,
        )
        return [
            *(rmse([point]) for point in SCORED),
            rmse(BOUNDS),
            rmse(SCORED),
            *map(share, shares),
            f"{self.squares[0] / self.squares[1]:.0%}" if self.squares[1] else "",
        ]


def p_waves_by_beat(data: Path, shipped: list[str], every: int) -> Iterator[str]:
    with_p: dict[str, list[bool]] = {"N": [], "V": []}
    for path, fold in records(data, "mitdb")[every - 1 :: every]:
        record, labels = wfdb.rdrecord(str(path), channels=[0]), wfdb.rdann(str(path), "atr")
        ecg = as_signal(record.p_signal, record.fs, "ECG", 0.0)
        with unseen(fold, shipped):
            case = Case([ecg], find_ecg_beats([ecg]), None, {})
            found = np.isfinite(ours(case)["p_peak"])
        for symbol, flags in with_p.items():
            times = labels.sample[np.array(labels.symbol) == symbol] / ecg.fs
            gaps = np.abs(times[:, None] - case.beats)
            flags += list(found[gaps.argmin(1)][gaps.min(1) < 0.15])
    yield from (row(["label", "beats", "given a P wave"]), row(["---"] * 3))
    for symbol, flags in with_p.items():
        yield row([symbol, str(len(flags)), f"{np.mean(flags):.1%}"])


def unseen(fold: int, shipped: list[str]) -> ExitStack:
    """A context in which all parts but the `shipped` have weights that never saw `fold`."""
    stack = ExitStack()
    for part, context in zip(PARTS, (unseen_beat_finder(), unseen_filters(fold)), strict=True):
        if part not in shipped:
            stack.enter_context(context)
    return stack


def row(cells: list[str]) -> str:
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=os.environ.get("CARDIOZOO_DATA"))
    parser.add_argument(
        "--shipped", nargs="+", choices=PARTS, default=[], help="keep their weights"
    )
    parser.add_argument(
        "--every", type=int, default=1, help="3 takes the records that chose no constant"
    )
    parser.add_argument("--databases", nargs="+", default=[*SOURCES, "mitdb"])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["default", "peer"])
    args = parser.parse_args()
    warnings.filterwarnings("ignore", module="neurokit2")
    tallies: dict[str, dict[str, Tally]] = defaultdict(lambda: defaultdict(Tally))
    for database in (own for own in SOURCES if own in args.databases):
        for path, fold in records(args.data, database)[args.every - 1 :: args.every]:
            with unseen(fold, PARTS if database == "rdb" else args.shipped):
                for (setting, case), method in product(cases(path, database), args.methods):
                    if method != "default" and len(case.leads) > 1:
                        continue
                    lacks_p = path.name.startswith("AF") or (
                        database == "ludb" and "p_peak" not in case.scored
                    )
                    for name, found in METHODS[method](case).items():
                        tallies[setting][name].add(case, found, lacks_p)
    heads = [
        "data",
        "method",
        *SCORED,
        "bounds",
        "all",
        "found",
        "points cover",
        "intervals cover",
        "typical cover",
        "P invented",
        "shared",
    ]
    is_paper = (args.methods, args.every, args.databases) == (["paper", "peer"], 3, ["qtdb"])
    chosen = "every", "databases", "methods"
    is_whole = all(vars(args)[own] == parser.get_default(own) for own in chosen)
    name = "delineation_paper" if is_paper else "delineation_points"
    title = "The paper's wave marks" if is_paper else "Wave marks against cardiologists'"
    is_kept = (is_paper or is_whole) and not args.shipped
    with recorded(name, title, keep=is_kept):
        print(row(heads), row(["---"] * len(heads)), sep="\n")
        for setting, methods in sorted(tallies.items()):
            print(*(row([setting, name, *own.cells()]) for name, own in methods.items()), sep="\n")
        if "default" in args.methods and "mitdb" in args.databases:
            by_beat = p_waves_by_beat(args.data, args.shipped, args.every)
            print("\n## The MIT-BIH excerpts\n", *by_beat, sep="\n")


if __name__ == "__main__":
    main()
