"""`track_rate` beside its proposals alone, on the third of the records that tuned nothing.

    python benchmarks/rate_accuracy.py DIR

DIR holds `wrist`, `mitdb`, `icu` and `nstdb`, as in docs/accuracy.md.
"""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import wfdb
from accuracy import Recordings
from databases import BEATS, held_out

import cardiozoo as cz
from cardiozoo.analyses.beats.propose.pulses import Pulses
from cardiozoo.analyses.common.dsp import bandpass, bridge_gaps
from cardiozoo.analyses.common.signals import Signal, as_channels
from cardiozoo.analyses.rate.propose.inputs import as_motion
from cardiozoo.analyses.rate.propose.proposing import propose, segments_of
from cardiozoo.analyses.rate.propose.spectra import HOP_SECONDS
from cardiozoo.analyses.rate.propose.views import calm_size
from cardiozoo.models import RATES

Case = tuple[str, np.ndarray, float, Any, np.ndarray]
"""A label, the signal, its rate, any motion, and rows of start, stop and the true bpm."""


def over_three_seconds(beats: np.ndarray, delay: float) -> np.ndarray:
    """As `bpm` is defined. A pulse comes `delay` seconds after its R peak."""
    times = np.arange(beats[0] + 2, beats[-1] - 2, 0.4)
    first, last = (np.interp(times + k, beats + delay, np.arange(len(beats))) for k in (-1.5, 1.5))
    return np.array([times, times, (last - first) * 20])


def cases(root: Path) -> Iterator[Case]:
    noise = Recordings(root)
    for path in held_out(root / "wrist"):
        record, truth = cz.read(path), np.loadtxt(f"{path}.bpm.csv", delimiter=",", skiprows=1).T
        ppg = np.column_stack([record["PPG1"], record["PPG2"]])
        yield (
            "wrist, two PPGs and motion",
            ppg,
            record.fs,
            record[["ACC_X", "ACC_Y", "ACC_Z"]],
            truth,
        )
        yield "wrist, one PPG alone", ppg[:, 0], record.fs, None, truth
    for folder, extension, name in (("mitdb", "atr", None), ("icu", "qrs", "ABP")):
        for path in held_out(root / folder):
            record, marks = cz.read(path, stop=280), wfdb.rdann(path, extension)
            x, fs = bridge_gaps(record[name or next(iter(record))].values), record.fs
            beats = marks.sample[np.isin(marks.symbol, BEATS) & (marks.sample < len(x))] / fs
            truth = over_three_seconds(beats, Pulses(Signal(x, fs)).delay(beats) if name else 0.0)
            if np.quantile(np.abs(np.diff(np.log(np.diff(beats)))), 0.9) >= 0.1:
                yield f"irregular {'pressure' if name else 'ECG'}", x, fs, None, truth
            elif name:
                yield "pressure, motion at 0 dB", noise.spoil(x, fs, "em", 0), fs, None, truth
            else:
                y = noise.spoil(bandpass(x, fs, 0.5, None), fs, "em", -6)
                yield "ECG, motion at −6 dB", y, fs, None, truth


def proposed(x: np.ndarray, fs: float, motion: Any) -> np.ndarray:
    """The best rate of each window's spectrum."""
    channels, length = list(as_channels(x, fs, 0, None, "signal").values()), int(len(x) / fs * 25)
    axes = as_motion(motion, channels[0])
    calms = [calm_size(own) for own in channels]
    parts = [
        propose(own, channels, calms, axes, None, length).cues.fit for own in segments_of(length)
    ]
    return RATES[np.concatenate(parts).argmax(1)]


def main(root: Path) -> None:
    scores: dict[str, list[Any]] = {}
    for label, x, fs, motion, (start, stop, truth) in cases(root):
        rate, spans = cz.track_rate(x, fs, motion=motion)["rate"], np.linspace(start, stop, 40)
        bpm, sd = (np.interp(spans, rate["time"], rate[n]).mean(0) for n in ("bpm", "bpm_sd"))
        alone = proposed(x, fs, motion)
        alone = alone.take(((start + stop) / 2 / HOP_SECONDS).round().astype(int), mode="clip")
        errors = abs(bpm - truth)
        rounding = (start == stop) * truth / (3 * fs)  # both marks are rounded to a sample
        row = errors.mean(), (errors < 1.96 * sd + rounding).mean(), np.median(1.96 * sd)
        scores.setdefault(label, []).append([*row, abs(alone - truth).mean()])
    print("| recordings | count | error | worst | covered | half-width | proposals alone |")
    print("|---" * 7 + "|")
    for label, rows in scores.items():
        (error, covered, width, alone), worst = np.mean(rows, 0), np.max(rows, 0)[0]
        cells = f"{error:.2f} | {worst:.1f} | {covered:.0%} | {width:.1f} | {alone:.1f}"
        print(f"| {label} | {len(rows)} | {cells} |")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
