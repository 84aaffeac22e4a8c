"""The hard cases that the manual's lists of limits quote, mostly on simulated signals.

    python benchmarks/limits.py DIR

DIR holds `wrist`, `animals` and `nstdb`, as in docs/accuracy.md.
"""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import wfdb
from accuracy import Recordings
from databases import held_out
from rate_accuracy import over_three_seconds
from result_files import recorded
from scipy import signal

import cardiozoo as cz
from cardiozoo.analyses.common.dsp import bandpass
from cardiozoo.diagnostics import snr_gain
from cardiozoo.models import adaptive_ecg

sys.path.append(str(Path(__file__).parents[1] / "tests"))

from synthetic import PULSE, VENTRICULAR, beat_times, noisy, waves

FS, SECONDS, SEEDS = 250, 60, range(3)
BEATS, TIMES = beat_times(SECONDS), np.arange(FS * SECONDS) / FS
ECG = waves(BEATS, SECONDS)

Row = tuple[str, str]


def covered(errors: Any, sd: Any) -> float:
    """Leaves out a constant offset, which no analysis can know."""
    return float(np.mean(abs(errors - np.nanmedian(errors)) < 1.96 * sd))


def spread(shares: list[float]) -> str:
    return f"{np.mean(shares):.0%} ({min(shares):.0%} to {max(shares):.0%})"


def bigeminy(seed: int) -> np.ndarray:
    intervals = np.tile([1.05, 0.55], 36) * np.random.default_rng(seed).normal(1, 0.015, 72)
    return intervals.cumsum()


def rates(root: Path) -> Iterator[Row]:
    shares = []
    for seed in SEEDS:
        beats = bigeminy(seed)
        x = waves(beats[::2], SECONDS, shape=PULSE) + 0.6 * waves(beats[1::2], SECONDS, shape=PULSE)
        rate = cz.track_rate(noisy(x, 0.2, seed), FS, kind="pulse")["rate"].to_dataset()
        at, _, truth = over_three_seconds(beats, 0.06)  # the steepest rise
        found = rate.interp(time=at)
        shares.append(float(np.mean(abs(found["bpm"] - truth) < 1.96 * found["bpm_sd"])))
    yield "rate covered: a clean pulse in bigeminy", spread(shares)

    mouse = cz.read(path := str(root / "animals" / "Mouse_25"), stop=60)
    beats = wfdb.rdann(path, "atr", sampto=round(60 * mouse.fs)).sample / mouse.fs
    for fs in (1000, 250):
        x = signal.resample_poly(next(iter(mouse.values())).values, fs, round(mouse.fs))
        result = cz.track_rate(x, fs, kind="ecg")
        scale = result.attrs["time_scale"]
        at, _, truth = over_three_seconds(beats * scale, 0.0)
        found = result["rate"].to_dataset().interp(time=at / scale)
        errors, rounding = abs(found["bpm"] - truth * scale), truth * scale**2 / (3 * mouse.fs)
        share = np.mean(errors < 1.96 * found["bpm_sd"] + rounding)
        yield f"rate covered: a mouse at {fs} Hz", f"{share:.0%}; error {errors.mean():.1f} bpm"

    shares = []
    for path in held_out(root / "wrist"):
        record, truth = cz.read(path), np.loadtxt(f"{path}.bpm.csv", delimiter=",", skiprows=1)
        motion = record[["ACC_X", "ACC_Y", "ACC_Z"]]
        drawn = cz.track_rate(record[["PPG1", "PPG2"]], motion=motion, num_draws=200)["posterior"]
        means = [drawn["bpm"].sel(time=slice(*span)).mean("time")[0] for span in truth[:, :2]]
        low, high = np.quantile(means, [0.025, 0.975], axis=1)
        shares.append(float(np.mean((low < truth[:, 2]) & (truth[:, 2] < high))))
    yield "rate covered by 8 s means of the draws: held-out wrists with motion", spread(shares)


def denoising(root: Path) -> Iterator[Row]:
    def template(ecg: np.ndarray, **given: Any) -> None:
        adaptive_ecg(np.nan * ecg, **given)

    def cleaned(x: np.ndarray, model: Any = None) -> Any:
        return cz.denoise(x, fs=FS, model=model)["smoothed"]

    noise, gains = Recordings(root), []
    for beats in map(bigeminy, SEEDS):
        truth = waves(beats[::2], SECONDS) + waves(beats[1::2], SECONDS, shape=VENTRICULAR)
        x = noise.spoil(truth, FS, "em", 0)
        gains.append([snr_gain(truth, x, cleaned(x, own)["ecg"]) for own in (None, template)])
    ours, alone = np.mean(gains, 0)
    yield "gain: bigeminy in electrode motion at 0 dB", f"{ours:.1f} dB; the template {alone:.1f}"

    flutter = 0.1 * signal.sawtooth(2 * np.pi * 5 * TIMES, 0.7)
    runs = [cleaned(noisy(ECG + flutter / 2, 0.1, seed))["ecg"].values for seed in SEEDS]
    kept = [2 * (own - ECG) @ flutter / (flutter @ flutter) for own in runs]
    yield "height kept: flutter of amplitude half the white noise's sd", spread(kept)
    runs = [cleaned(noisy(ECG + flutter, 0.01, seed)) for seed in SEEDS]
    shares = [covered(own["ecg"] - ECG - flutter, own["ecg_sd"]) for own in runs]
    yield "signal covered: flutter of amplitude ten times that sd", spread(shares)


def transit(_: Path) -> Iterator[Row]:
    delays = 0.2 + 0.008 * np.sin(BEATS / 4)
    pressure, shares = 75 + waves(BEATS + delays, SECONDS, shape=PULSE), []
    usual = cz.transit_time(noisy(ECG, 0.03), noisy(pressure, 0.01), fs=FS)["beats"]
    truths = {"ptt": delays, "sbp": usual["sbp"].values, "dbp": usual["dbp"].values}
    for seed in SEEDS:
        motion = bandpass(noisy(0 * ECG, 1.0, seed + 1), FS, None, 3, 4)
        moved = pressure + motion * pressure.std() / 2 / motion.std()
        found = cz.transit_time(noisy(ECG, 0.03), moved, fs=FS)["beats"]
        shares.append([covered(found[n] - own, found[f"{n}_sd"]) for n, own in truths.items()])
    for name, own in zip(truths, zip(*shares, strict=True), strict=True):
        yield f"`{name}` covered: pressure in motion below 3 Hz at 6 dB", spread(list(own))


if __name__ == "__main__":
    with recorded("limits", "Hard cases"):
        print('"Covered" is by the 95% interval. A range is over three seeds, or the records.\n')
        print("| case | result |\n|---|---|")
        for part in (rates, denoising, transit):
            for case, figure in part(Path(sys.argv[1])):
                print(f"| {case} | {figure} |")
