"""Accuracy on PhysioNet's recordings, beside NeuroKit2.

    python benchmarks/accuracy.py --data DIR [denoise transit rate pulse]

DIR holds `mitdb` and `nstdb`, and in `icu` Challenge 2015 records that have leads II and ABP.
"""

import argparse
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import neurokit2 as nk
import numpy as np
import pandas as pd
import wfdb
from databases import BEATS, f1, is_held_out
from result_files import recorded
from scipy import signal

import cardiozoo as cz
from cardiozoo.analyses.common.dsp import bandpass, bridge_gaps
from cardiozoo.diagnostics import snr_gain
from cardiozoo.models import adaptive_ecg

Scores = Iterator[tuple[str, float, float]]  # the measure, ours, and the peer's
NOISES = {
    "white": "white noise",
    "pink": "pink noise",
    "em": "electrode motion",
    "ma": "muscle noise",
}


class Recordings:
    def __init__(self, root: Path, are_all_used: bool = False) -> None:
        self.root, self.are_all_used, self.rng = root, are_all_used, np.random.default_rng(0)

    def arrhythmia(self) -> Iterator[tuple[np.ndarray, float, np.ndarray]]:
        """Minutes 5 to 10 of the first lead, its rate, and the cardiologists' beats."""
        for header in self._headers("mitdb"):
            name = str(header.with_suffix(""))
            whole = wfdb.rdheader(name)
            start = 300 if whole.sig_len >= 600 * whole.fs else 0  # a shorter file is the excerpt
            record, marks = cz.read(header, start=start, stop=start + 300), wfdb.rdann(name, "atr")
            times = marks.sample[np.isin(marks.symbol, BEATS)] / whole.fs - start
            yield next(iter(record.values())).values, whole.fs, times[(times >= 0) & (times < 300)]

    def intensive_care(self) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
        """Two minutes of ECG, without its wander, and of pressure."""
        for header in self._headers("icu"):
            record = cz.read(header, channels=["II", "ABP"], stop=120)
            ecg, abp = (bridge_gaps(channel.values) for channel in record.values())
            yield bandpass(ecg, record.fs, 0.5, None), abp, record.fs

    def spoil(self, x: np.ndarray, fs: float, kind: str, snr: float) -> np.ndarray:
        noise = self.rng.normal(size=len(x))
        if kind == "pink":
            slope = np.fft.rfftfreq(len(x), 1 / fs).clip(0.05) ** -0.5
            noise = np.fft.irfft(np.fft.rfft(noise) * slope, len(x))
        elif kind != "white":
            start = self.rng.uniform(0, 1790 - len(x) / fs)
            taken = cz.read(self.root / "nstdb" / kind, start=start, stop=start + len(x) / fs + 1)
            noise = signal.resample_poly(next(iter(taken.values())).values, round(fs), 360)[
                : len(x)
            ]
        return x + x.std() / 10 ** (snr / 20) * (noise - noise.mean()) / noise.std()

    def _headers(self, folder: str) -> list[Path]:
        headers = sorted((self.root / folder).glob("*.hea"))
        return [own for own in headers if self.are_all_used or is_held_out(own.parent, own.stem)]


def peer_beats(x: np.ndarray, fs: float, kind: str = "ecg") -> np.ndarray:
    if kind == "pulse":
        return nk.ppg_peaks(nk.ppg_clean(x, int(fs)), int(fs))[1]["PPG_Peaks"] / fs
    return nk.ecg_peaks(nk.ecg_clean(x, int(fs)), int(fs))[1]["ECG_R_Peaks"] / fs


def denoise(data: Recordings) -> Scores:
    def template(ecg: np.ndarray, **given: Any) -> None:
        adaptive_ecg(np.nan * ecg, **given)

    cases = [("white", -6), ("white", 0), ("white", 6), ("pink", 0), ("ma", 0), *[("em", 0)] * 4]
    for ecg, abp, fs in data.intensive_care():
        for kind, snr in cases:
            y, z = data.spoil(ecg, fs, kind, snr), data.spoil(abp, fs, "white", snr)
            ours, alone = (cz.denoise(y, z, fs, model=own)["smoothed"] for own in (None, template))
            gain, plain, peer = (
                snr_gain(ecg, y, own)
                for own in (ours["ecg"], alone["ecg"], nk.ecg_clean(y, int(fs)))
            )
            case, error = f"{NOISES[kind]} at {snr} dB", ours["ecg"] - ecg
            yield f"ECG gain in dB, {case}", gain, peer
            yield f"gain beyond its own template's, {case}", gain - plain, np.nan
            if snr == 0 and kind in ("white", "em"):
                covered = float((abs(error - error.mean()) < 1.96 * ours["ecg_sd"]).mean())
                yield f"share within the 95% band, {case}", covered, np.nan
            if (kind, snr) == ("white", 0):
                yield f"pressure gain in dB, {case}", snr_gain(abp, z, ours["abp"]), np.nan


def transit(data: Recordings) -> Scores:
    def scores(label: str, found: Any, r_peaks: Any, truth: dict[str, Any]) -> Scores:
        rows = np.abs(np.asarray(r_peaks)[:, None] - found["r_peak"].values).argmin(1)
        for name, true in truth.items():
            error, sd = found[name].values[rows] - true, found[f"{name}_sd"].values[rows]
            error, sd = error[np.isfinite(error)], sd[np.isfinite(error)]
            what, size = (
                ("transit time", 1000 * error.std())
                if name == "ptt"
                else (name.upper(), error.std())
            )
            yield f"{what}, error sd in {'ms' if name == 'ptt' else 'mmHg'}, {label}", size, np.nan
            if name == "ptt":
                covered = np.mean(np.abs(error - np.median(error)) < 1.96 * sd)
                yield f"transit time, share within its 95% interval, {label}", covered, np.nan

    for ecg, abp, fs in data.intensive_care():
        clean, y = cz.transit_time(ecg, abp, fs)["beats"], data.spoil(ecg, fs, "white", 6)
        truth = {name: clean[name].values for name in ("ptt", "sbp", "dbp")}
        found = cz.transit_time(y, data.spoil(abp, fs, "white", 6), fs)["beats"]
        yield from scores("real pressure", found, clean["r_peak"], truth)
        beats = clean["r_peak"].values
        pressure, delays = _simulated_pressure(beats, len(ecg), fs, data.rng)
        for kind, snr in (("white", 6), ("white", 20), ("em", 18)):
            found = cz.transit_time(y, data.spoil(pressure, fs, kind, snr), fs)["beats"]
            label = f"known delays, {NOISES[kind]} at {snr} dB"
            yield from scores(label, found, beats, {"ptt": delays})


def _simulated_pressure(beats: np.ndarray, length: int, fs: float, rng: Any) -> tuple[Any, Any]:
    """Ejections into a Windkessel. Their delays swing by 6 ms with the breath, by 15 ms more
    slowly, and by 2 ms from beat to beat."""
    breath = np.sin(2 * np.pi * 0.25 * beats)
    delays = 0.2 + 0.006 * breath + 0.015 * np.sin(beats / 12) + rng.normal(0, 0.002, len(beats))
    ages = (np.arange(length)[:, None] / fs - beats - delays).clip(0, 0.25)
    flow = np.sin(np.pi * (ages / 0.25) ** 0.8) ** 2 @ (1 + 0.05 * breath)
    stored = signal.lfilter([1 / fs], [1, -np.exp(-1 / (1.2 * fs))], flow - flow.mean())
    return 85 + 25 * flow + 220 * stored, delays


def rate(data: Recordings) -> Scores:
    def on_rate(truth: np.ndarray, times: Any, bpm: Any) -> float:
        windows = (truth[truth // 10 == k] for k in range(1, int(truth[-1] // 10)))
        spans = [(w[0], w[-1], 60 / np.diff(w).mean()) for w in windows if len(w) > 2]
        return np.mean(
            [abs(np.interp(np.linspace(a, b), times, bpm).mean() - r) <= 5 for a, b, r in spans]
        )

    def both(label: str, truth: np.ndarray, x: np.ndarray, fs: float, kind: str) -> Scores:
        if np.quantile(np.abs(np.diff(np.log(np.diff(truth)))), 0.9) < 0.1:
            ours, theirs = cz.track_rate(x, fs)["rate"], peer_beats(x, fs, kind)
            peer = on_rate(truth, theirs[1:], 60 / np.diff(theirs))
            yield f"windows on rate, {label}", on_rate(truth, ours["time"], ours["bpm"]), peer

    for x, fs, truth in data.arrhythmia():
        yield from both("clean ECG", truth, x, fs, "ecg")
        y = data.spoil(bandpass(x, fs, 0.5, None), fs, "em", -6)
        yield from both("ECG in electrode motion at -6 dB", truth, y, fs, "ecg")
    for ecg, abp, fs in data.intensive_care():
        z = data.spoil(abp, fs, "em", 0)
        yield from both("pressure in electrode motion at 0 dB", peer_beats(ecg, fs), z, fs, "pulse")


def pulse(data: Recordings) -> Scores:
    for ecg, abp, fs in data.intensive_care():
        truth, z = peer_beats(ecg, fs), data.spoil(abp, fs, "ma", 0)
        found = cz.find_beats(z, fs, "pulse")["beats"]["time"].values, peer_beats(z, fs, "pulse")
        best = (
            max(f1(truth + delay, times, 0.075) for delay in np.arange(0, 1, 0.02))
            for times in found
        )
        yield ("pulse F1, muscle noise at 0 dB", *best)


def main() -> None:
    suites = {suite.__name__: suite for suite in (denoise, transit, rate, pulse)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", default=list(suites))
    parser.add_argument("--data", type=Path, default=os.environ.get("CARDIOZOO_DATA"))
    parser.add_argument(
        "--all", action="store_true", help="not only the records that tuned nothing"
    )
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    is_whole = options.suites == list(suites) and not options.all
    with recorded("accuracy", "Denoising, transit time, rate and pulses", keep=is_whole):
        print("| measure | cases | cardiozoo | lowest tenth | NeuroKit2 |\n|---|---|---|---|---|")
        for name in options.suites:
            scores = pd.DataFrame(suites[name](Recordings(options.data, options.all)))
            for measure, rows in scores.groupby(0, sort=False):
                low = np.nan if "error" in measure else rows[1].quantile(0.1)
                cells = (
                    f"{own:.3g}".replace("nan", "") for own in (rows[1].mean(), low, rows[2].mean())
                )
                print(f"| {measure} | {len(rows)} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
