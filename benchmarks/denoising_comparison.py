"""The comparison of Sayadi & Shamsollahi (2013), on ICU records with added noise.

    python benchmarks/denoising_comparison.py --data DIR

DIR holds `icu` (PhysioNet Challenge 2015 records with II and ABP) and `nstdb`.
"""

import argparse
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pywt
from databases import held_out
from result_files import recorded
from scipy import signal

import cardiozoo as cz
from cardiozoo import diagnostics as cd
from cardiozoo import inference as ci
from cardiozoo.analyses.common.dsp import bandpass, bridge_gaps

SECONDS = 30
FS = 250
NOISES = {"white": 0.0, "pink": 0.5, "brown": 1.0, "recorded": None}  # amplitude ∝ f^-exponent
Pair = tuple[np.ndarray, np.ndarray | None]


def wavelet_shrinkage(x: np.ndarray) -> np.ndarray:
    """Six levels of Coiflet 3, with soft thresholds that minimize Stein's risk estimate."""
    smooth, *details = pywt.wavedec(x, "coif3", level=6)
    noise = np.median(np.abs(details[-1])) / 0.6745
    for k, detail in enumerate(details):
        squares, count = np.sort((detail / noise) ** 2), len(detail)
        kept = np.arange(count - 1, -1, -1)
        risk = 2 * kept - count + squares.cumsum() + kept * squares
        details[k] = pywt.threshold(detail, noise * np.sqrt(squares[risk.argmin()]), "soft")
    return pywt.waverec([smooth, *details], "coif3")[: len(x)]


def by_model(model: str, method: Any, joint: bool, ecg: np.ndarray, abp: np.ndarray) -> Pair:
    try:
        result = cz.denoise(ecg, abp if joint else None, fs=FS, model=model, method=method)
    except cz.InputError as error:
        print(f"{model} refused a signal, which counts as no gain: {error}")
        return ecg, abp if joint else None
    clean = result["smoothed" if method is ci.KalmanSmoother else "filtered"]
    return clean["ecg"].values, clean["abp"].values if joint else None


METHODS: dict[str, Callable[[np.ndarray, np.ndarray], Pair]] = {
    "wavelet": lambda ecg, abp: (wavelet_shrinkage(ecg), wavelet_shrinkage(abp)),
    "EKF2": partial(by_model, "kernel_ecg", ci.KalmanFilter, False),
    "EKS2": partial(by_model, "kernel_ecg", ci.KalmanSmoother, False),
    "EKF17": partial(by_model, "drifting_kernel_ecg", ci.KalmanFilter, False),
    "EKF4": partial(by_model, "paired_ecg_abp", ci.KalmanFilter, True),
    "JEKF": partial(by_model, "joint_ecg_abp", ci.KalmanFilter, True),
    "JEKS": partial(by_model, "joint_ecg_abp", ci.KalmanSmoother, True),
    "default": partial(by_model, "adaptive_ecg", ci.KalmanSmoother, True),
}


def with_noise(x: np.ndarray, kind: str, snr: float, nstdb: np.ndarray, rng: Any) -> np.ndarray:
    if (exponent := NOISES[kind]) is None:
        noise = nstdb[rng.integers(len(nstdb) - len(x)) :][: len(x)]
    else:
        frequencies = np.maximum(np.fft.rfftfreq(len(x), 1 / FS), 0.05)
        noise = np.fft.irfft(np.fft.rfft(rng.normal(size=len(x))) / frequencies**exponent, len(x))
    return x + (noise - noise.mean()) * x.std() / noise.std() * 10 ** (-snr / 20)


def with_pressure_noise(x: np.ndarray, snr: float, motion: np.ndarray, rng: Any) -> np.ndarray:
    """The paper's realistic kind: the quick part of electrode motion, and Brownian motion. It gives
    no corner or mix, so these are 5 Hz and equal powers."""
    quick = bandpass(motion[rng.integers(len(motion) - len(x)) :][: len(x)], FS, 5.0, None)
    noise = sum((own - own.mean()) / own.std() for own in (quick, rng.normal(size=len(x)).cumsum()))
    return x + noise * x.std() / np.std(noise) * 10 ** (-snr / 20)


def at_beats(reference: np.ndarray, times: Any, values: Any) -> np.ndarray:
    """`values` at the beats nearest to `reference`; NaN where none is within 150 ms."""
    distance = np.abs(np.nan_to_num(times, nan=np.inf) - reference[:, None])
    return np.where(distance.min(1) < 0.15, np.asarray(values)[distance.argmin(1)], np.nan)


def wave_errors(clean: np.ndarray, noisy: np.ndarray, estimate: np.ndarray, marks: Any) -> dict:
    row = {"gain": cd.snr_gain(clean, noisy, estimate)}
    row["ST gain"] = cd.st_gain(clean, noisy, estimate, marks, FS)
    try:
        found = cz.delineate(estimate, fs=FS)["beats"].to_dataset()
    except cz.InputError:  # nothing of the beats is left
        return row | {"WDD": 100.0}
    qt = at_beats(marks["r_peak"].values, found["r_peak"].values, found["qt"]) - marks["qt"]
    wdd = cd.diagnostic_distortion(clean, estimate, marks, found, FS)
    return row | {"WDD": wdd, "QT error (ms)": 1000 * float(np.abs(qt).mean())}


def pressure_errors(clean: np.ndarray, estimate: np.ndarray, beats: np.ndarray) -> dict:
    starts = (beats * FS).astype(int)
    extremes = {"SBP error (mmHg)": np.maximum, "DBP error (mmHg)": np.minimum}
    return {
        name: np.abs(f.reduceat(estimate, starts) - f.reduceat(clean, starts))[:-1].mean()
        for name, f in extremes.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=os.environ.get("CARDIOZOO_DATA"))
    options, rng = parser.parse_args(), np.random.default_rng(0)
    em, ma = (next(iter(cz.read(options.data / "nstdb" / n).values())).values for n in ("em", "ma"))
    nstdb = signal.resample_poly(em / em.std() + ma / ma.std(), FS, 360)
    motion, rows = signal.resample_poly(em, FS, 360), []
    for path in held_out(options.data / "icu"):
        record = cz.read(path, stop=SECONDS)
        ecg = bandpass(bridge_gaps(record["II"].values), FS, 0.5, None)
        abp = bridge_gaps(record["ABP"].values)
        marks = cz.delineate(ecg, fs=FS)["beats"].to_dataset()
        for kind, snr in ((kind, snr) for kind in NOISES for snr in (-6, 0, 6)):
            noisy = (
                with_noise(ecg, kind, snr, nstdb, rng),
                with_pressure_noise(abp, snr, motion, rng)
                if kind == "recorded"
                else with_noise(abp, kind, snr, nstdb, rng),
            )
            for name, method in METHODS.items():
                estimate, pressure = method(*noisy)
                row = wave_errors(ecg, noisy[0], estimate, marks)
                if pressure is not None:
                    row |= pressure_errors(abp, pressure, marks["r_peak"].dropna("beat").values)
                rows.append({"noise": kind, "dB": snr, "method": name} | row)
    table = pd.DataFrame(rows)
    gains = table.pivot_table("gain", ["noise", "dB"], "method", sort=False)
    others = table.drop(columns=["noise", "dB"]).groupby("method", sort=False).mean().T
    tables = {
        "The ECG's gain in dB": gains.reset_index().set_index("noise"),
        "Means over all the noises": others,
    }
    with recorded("denoising_comparison", "Sayadi's models in noise"):
        for title, result in tables.items():
            print(f"## {title}", result.to_markdown(floatfmt=".1f"), sep="\n\n", end="\n\n")


if __name__ == "__main__":
    main()
