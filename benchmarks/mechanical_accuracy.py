"""Beats from beds, chests and pulses, beside the rough beats that start the filter.

    python benchmarks/mechanical_accuracy.py DIR

DIR holds `kansas`, `scg` and `capnobase`. Of the last two, the third that tuned nothing is scored.
"""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import wfdb
from databases import f1, held_out

import cardiozoo as cz
from cardiozoo.analyses.common.dsp import bandpass
from cardiozoo.analyses.common.signals import as_channels
from cardiozoo.analyses.mechanical.infer.episodes import find_episodes
from cardiozoo.analyses.mechanical.propose.sensors import SENSORS, channels_of

TOLERANCE = 0.075
Case = tuple[str, Any, float, str, np.ndarray]


def simulated_bed(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Ringing beats that breathing sizes and spaces, in as much noise, with five bursts."""
    fs, seconds = 200.0, 180
    rng, t = np.random.default_rng(seed), np.arange(round(seconds * fs)) / fs
    intervals = 1 + 0.04 * np.sin(1.3 * np.arange(400)) + rng.normal(0, 0.02, 400)
    beats = np.cumsum(rng.uniform(0.7, 1.2) * intervals)
    beats, ring, x = beats[beats < seconds - 1], rng.uniform(5, 7), np.zeros(len(t))
    for beat in beats:
        wave = np.cos(2 * np.pi * ring * (t - beat)) * np.exp(-(((t - beat) / 0.17) ** 2))
        x += (1 + 0.25 * np.sin(1.4 * beat)) * wave
    noise = bandpass(rng.normal(size=len(t)), fs, 0.5, 20.0)
    for start in rng.uniform(5, seconds - 5, 5):
        noise[(t > start) & (t < start + rng.uniform(0.2, 2))] *= 6
    return x + noise * x.std() / (1.48 * np.median(abs(noise))), beats


def cases(root: Path) -> Iterator[Case]:
    def marks(path: str, extension: str, fs: float, stop: float = np.inf) -> np.ndarray:
        times = wfdb.rdann(path, extension).sample / fs
        return times[times < stop]

    bed = cz.read(path := str(root / "kansas" / "kansas1"))
    for cell in (name for name in bed if "BCG" in str(name)):
        yield "a real bed, one cell", bed[cell], bed.fs, "bcg", marks(path, "atr", bed.fs)
    yield "a real bed, four cells", bed, bed.fs, "bcg", marks(path, "atr", bed.fs)
    for seed in range(6):
        x, beats = simulated_bed(seed)
        yield "simulated beds at 0 dB", x, 200.0, "bcg", beats
    for path in held_out(root / "scg"):
        yield "chest", (x := cz.read(path)["SCG"]), x.fs, "scg", marks(path, "qrs", x.fs)
    for path in held_out(root / "capnobase"):
        x = cz.read(path, stop=60)["PLETH"]
        yield "finger PPG", x, x.fs, "pulse", marks(path, "ppg", x.fs, 59.5)


def proposed(x: Any, fs: float, kind: str) -> list[np.ndarray]:
    """By episode, as each has a delay of its own."""
    sensor = SENSORS[kind]
    channels, fs = channels_of(list(as_channels(x, fs, 0, kind, kind).values()), sensor)
    found = []
    for first, last, offset, start in find_episodes(channels, fs, sensor, 0, len(channels.T)):
        places = offset + start.places
        found.append(places[(places >= first) & (places < last)] / fs)
    return found


def aligned(truth: np.ndarray, found: np.ndarray) -> np.ndarray:
    delays = np.arange(-0.6, 0.9, 0.02)
    found = found - delays[np.argmax([f1(truth + own, found, TOLERANCE) for own in delays])]
    return found - np.median(found - truth[abs(truth[:, None] - found).argmin(0)])


def score(truth: np.ndarray, found: np.ndarray, sd: Any = 0.0) -> tuple[float, float, float]:
    """F1; the robust sd of the timing error in ms; and the share of 95% intervals that cover."""
    errors = abs(truth[:, None] - found).min(0)
    inside = (found > truth[0] - TOLERANCE) & (found < truth[-1] + TOLERANCE)
    covered = (errors < 1.96 * sd)[inside].mean()
    return f1(truth, found[inside], TOLERANCE), 1480 * np.median(errors[inside]), covered


def main(root: Path) -> None:
    scores: dict[str, list[Any]] = {}
    for label, x, fs, kind, truth in cases(root):
        beats = cz.find_beats(x, fs, kind)["beats"]
        ours = score(truth, aligned(truth, beats["time"].values), beats["time_sd"].values)
        rough = np.concatenate([aligned(truth, own) for own in proposed(x, fs, kind)])
        scores.setdefault(label, []).append([*ours, *score(truth, rough)[:2]])
    print("| recordings | count | F1 | error (ms) | covered | rough beats: F1 | error (ms) |")
    print("|---" * 7 + "|")
    for label, rows in scores.items():
        cells = "{:.3f} | {:.1f} | {:.0%} | {:.3f} | {:.1f}".format(*np.mean(rows, 0))
        print(f"| {label} | {len(rows)} | {cells} |")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
