"""R peaks and variability on the third of the patients that no weight or setting was fitted to.

    python benchmarks/beats_accuracy.py DIR

DIR holds `mitdb`, `svdb`, `cpsc2019`, `cpsc2021`, `animals` and `nstdb`, as in docs/accuracy.md.
"""

import sys
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import neurokit2 as nk
import numpy as np
import wfdb
from accuracy import Recordings, peer_beats
from databases import BEATS, f1, is_held_out
from result_files import recorded

import cardiozoo as cz
from cardiozoo.analyses.common.dsp import bandpass, bridge_gaps

CASES = {  # folder, tolerance in seconds, leads, and any noise with its dB
    "MIT-BIH": ("mitdb", 0.15, 1, None),
    "MIT-BIH, electrode motion at 0 dB": ("mitdb", 0.15, 1, ("em", 0)),
    "MIT-BIH, muscle noise at −6 dB": ("mitdb", 0.15, 1, ("ma", -6)),
    "Holter": ("svdb", 0.15, 1, None),
    "Holter, electrode motion at −6 dB": ("svdb", 0.15, 1, ("em", -6)),
    "the same, with two leads": ("svdb", 0.15, 2, ("em", -6)),
    "wearable": ("cpsc2021", 0.15, 1, None),
    "hard 10 s strips": ("cpsc2019", 0.075, 1, None),
    "dogs, a rabbit and a mouse": ("animals", 0.03, 1, None),
}


def records(data: Recordings, name: str, count: int, noise: Any) -> Iterator[tuple[Any, ...]]:
    """The leads, their rate, and the marked beats with their symbols. The few animals all count."""
    for header in sorted((folder := data.root / name).glob("*.hea")):
        if name == "animals" or is_held_out(folder, header.stem):
            record = wfdb.rdrecord(path := str(header.with_suffix("")))
            fs, marks = record.fs, wfdb.rdann(path, "atr")
            x = [bridge_gaps(own[: round(300 * fs)]) for own in record.p_signal.T[:count]]
            x = [data.spoil(bandpass(own, fs, 0.5, None), fs, *noise) for own in x] if noise else x
            times, symbols = marks.sample / fs, np.array(marks.symbol)
            keep = np.isin(symbols, BEATS) & (
                np.abs(times - len(x[0]) / fs / 2) < len(x[0]) / fs / 2 - 0.5
            )
            yield np.column_stack(x), fs, times[keep], symbols[keep]


def peaks(data: Recordings) -> None:
    print(
        "| recordings | count | F1 | lowest | NeuroKit2 | false beats | foreseen |\n"
        + "|---" * 7
        + "|"
    )
    for label, (name, tolerance, count, noise) in CASES.items():
        rows = []
        for x, fs, truth, _ in records(data, name, count, noise):
            try:
                table = cz.find_beats(x, fs)["beats"]
                ours, chance = table["time"].values, table["probability"].values
            except cz.InputError:
                ours = chance = np.zeros(0)
            theirs = peer_beats(x[:, 0], fs)
            inside = [
                (own > truth[0] - tolerance) & (own < truth[-1] + tolerance)
                for own in (ours, theirs)
            ]
            false = (np.abs(truth[:, None] - ours[inside[0]]) > tolerance).all(0).sum()
            scores = (
                f1(truth, own[k], tolerance) for own, k in zip((ours, theirs), inside, strict=True)
            )
            rows.append((*scores, false, (1 - chance[inside[0]]).sum()))
        ours, theirs, false, foreseen = np.transpose(rows)
        cells = f"{ours.mean():.4f} | {ours.min():.3f} | {theirs.mean():.3f}"
        cells += f" | {false.sum():.0f} | {foreseen.sum():.1f}"
        print(f"| {label} | {len(rows)} | {cells} |", flush=True)


def rmssd(data: Recordings) -> None:
    print(
        "\n| recordings | count | mean error | worst | covered | NeuroKit2 |\n" + "|---" * 6 + "|"
    )
    for label, (name, _, count, noise) in list(CASES.items())[:2]:
        found = defaultdict(list)
        for x, fs, times, symbols in records(data, name, count, noise):
            normal = symbols == "N"
            steps = np.diff(times, 2)[normal[:-2] & normal[1:-1] & normal[2:]]
            if normal.mean() < 0.8 or (truth := np.sqrt(np.mean(steps**2))) > 0.12:
                continue
            draws = cz.variability(x, fs, num_draws=200)["posterior"]["rmssd"]
            low, median, high = np.quantile(draws, [0.025, 0.5, 0.975]) / truth
            theirs = nk.ecg_peaks(nk.ecg_clean(x[:, 0], int(fs)), int(fs), correct_artifacts=True)
            theirs = np.sqrt(np.mean(np.diff(theirs[1]["ECG_R_Peaks"] / fs, 2) ** 2)) / truth
            for key, own in enumerate(
                (abs(median - 1), low <= 1.05 and high >= 0.95, abs(theirs - 1))
            ):
                found[key].append(own)
        errors, covered, theirs = map(np.array, found.values())
        cells = f"{errors.mean():.1%} | {errors.max():.0%} | {covered.sum()} | {theirs.mean():.0%}"
        print(f"| {label} | {len(errors)} | {cells} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with recorded("beats_accuracy", "R peaks and variability"):
        peaks(recordings := Recordings(Path(sys.argv[1])))
        rmssd(recordings)
