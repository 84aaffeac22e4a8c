"""The experiments of Kim, Holmstrom & McNames (2015).

    python benchmarks/kim2015.py trackers|jump|posterior|ecg [--seeds N] [--out DIR] [--data DIR]

`ecg` needs MIMIC record 03700181 in DIR/formats and the noise stress test's `em` in DIR/nstdb.
"""

import argparse
import os
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import numpyro.distributions as dist
from matplotlib.figure import Figure
from scipy import signal

import cardiozoo as cz
from cardiozoo import inference as ci
from cardiozoo.analyses.common import dsp
from cardiozoo.diagnostics import plot_spectrogram
from cardiozoo.diagnostics.tracking import fmse, nmse, time_to_lock
from cardiozoo.models import HarmonicSettings, multi_harmonic


def synthetic(rng: Any, frequency: np.ndarray, fs: float, count: int, snr_db: float) -> np.ndarray:
    """Constant harmonics that grow with their order, as in the paper's Figure 2."""
    orders = np.arange(1, count + 1)
    angles = np.outer(2 * np.pi * frequency.cumsum() / fs, orders) + rng.uniform(
        0, 2 * np.pi, count
    )
    clean = np.cos(angles) @ (np.sqrt(orders) * rng.uniform(0.5, 1.5, count))
    return clean / clean.std() + 10 ** (-snr_db / 20) * rng.normal(size=len(clean))


def timed(method: Any, seed: int, y: np.ndarray, **arguments: Any) -> tuple[Any, float]:
    began = time.process_time()
    return method.run(seed, y, **arguments), time.process_time() - began


def print_table(*rows: list[Any]) -> None:
    for row in (rows[0], ["---"] * len(rows[0]), *rows[1:]):
        print("|", " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in row), "|")


def trackers(args: Any) -> None:
    """Table 1 and Figure 3. The paper scores MAM's backtracked path, and its only printed
    threshold for resampling is N/100."""
    marginalized, mam = (
        partial(method, multi_harmonic, num_particles=100)
        for method in (ci.MarginalizedParticleFilter, ci.MAMParticleFilter)
    )
    methods = {
        "marginalized, resampled at N/100": marginalized(threshold=0.01),
        "marginalized, resampled at N/2": marginalized(),
        "fast MAM": mam(),
        "optimal MAM": mam(variant="optimal"),
    }
    scores: dict[str, list[Any]] = {name: [] for name in methods}
    for seed in range(args.seeds or 5):
        rng = np.random.default_rng(seed)
        frequency = 1.5 + signal.lfilter([0.01], [1, -0.99], rng.normal(size=12_000))
        y, settings = synthetic(rng, frequency, 40, 10, 10), HarmonicSettings.kim(1.1, 40.0)
        start = settings.start | {"mean_frequency": dist.Uniform(0.5, 2.0)}  # ten fit under 20 Hz
        settings = replace(settings, harmonics=10, persistence=0.99, limits=(0.5, 2.0), start=start)
        for name, method in methods.items():
            result, seconds = timed(method, seed, y, settings=settings, fs=40.0)
            online, found = result["filtered"], result["map" if "map" in result else "filtered"]
            errors = [fmse(frequency, own["frequency"]) ** 0.5 for own in (found, online)]
            scores[name].append([*errors, seconds])
    rows = []
    for name, values in scores.items():
        mean, sd = np.mean(values, 0), np.std(values, 0)
        rows.append([name, *(f"{mean[i]:.3f} ± {sd[i]:.3f}" for i in (0, 1)), np.min(values, 0)[2]])
    print_table(["tracker", "√FMSE (Hz)", "online", "CPU seconds"], *rows)


def jump(args: Any) -> None:
    """Tables 2 and 3 and Figure 4. The marginalized filter is told the first frequency."""
    times = np.arange(15_000) / 50
    frequency, late = np.where(times < 60, 2.0, 4.0), times >= 80
    spread = HarmonicSettings.kim(1.1)
    if args.printed:
        spread = replace(spread, coefficient_sd=0.11**0.5)
    told = replace(spread, start=spread.start | {"mean_frequency": dist.Uniform(1.999, 2.001)})
    ys = [
        synthetic(np.random.default_rng(s), frequency, 50, 5, 10) for s in range(args.seeds or 20)
    ]
    mam = ci.MAMParticleFilter(multi_harmonic, num_particles=150)

    def marginalized(count: int) -> Any:
        return ci.MarginalizedParticleFilter(multi_harmonic, num_particles=count)

    def cost(method: Any) -> float:
        return min(timed(method, 0, ys[0], settings=spread)[1] for _ in range(2))

    count = args.rival_particles or 10 * round(15 * cost(mam) / cost(marginalized(150)))
    scores: dict[str, list[Any]] = {}
    for seed, y in enumerate(ys):
        best, mam_seconds = timed(mam, seed, y, settings=spread)
        rival, rival_seconds = timed(marginalized(count), seed, y, settings=told)
        for name, group, seconds in (
            ("fast MAM, 150 particles, online", best["filtered"], mam_seconds),
            ("fast MAM, 150 particles, best path", best["map"], mam_seconds),
            (f"marginalized, {count} particles", rival["filtered"], rival_seconds),
        ):
            found = group["frequency"].values
            share = np.mean(abs(found - frequency)[late] < 0.1)
            wait = time_to_lock(frequency[times >= 60], found[times >= 60], 50)
            scores.setdefault(name, []).append([share, wait, seconds])
    rows = []
    for name, values in scores.items():
        shares, (share, wait, seconds) = np.array(values)[:, 0], np.median(values, 0)
        rows.append(
            [name, f"{sum(shares >= 0.95)} of {len(ys)}", share, min(shares), wait, seconds]
        )
    head = ["seeds at 95%", "median share", "lowest share", "time to lock (s)", "CPU seconds"]
    print_table(["tracker", *head], *rows)


def posterior(args: Any) -> None:
    """Section 2.5.2 and Figure 1, with the coefficients integrated out by one particle's filter."""
    y = synthetic(np.random.default_rng(0), np.full(500, 2.0), 50, 5, 3)
    still = replace(
        HarmonicSettings.kim(1.0), coefficient_sd=1e-9, level_sd=1e-9, noise_sd=0.5**0.5
    )
    still = replace(still, frequency_sd=1e-9, persistence=1.0)
    method, grid, heights = ci.MarginalizedParticleFilter(multi_harmonic, num_particles=1), [], []
    for frequency in np.linspace(0.5, 4.5, 201):
        start = still.start | {"frequency": dist.Normal(frequency, 1e-9)}
        result = method.run(0, y, settings=replace(still, start=start))
        grid.append(frequency)
        heights.append(result.attrs["log_evidence"])
    log_posterior = np.array(heights) - max(heights)
    peaks = sorted(signal.find_peaks(log_posterior, prominence=10)[0], key=lambda i: -heights[i])
    print(f"{len(peaks)} modes stand out by a log density of 10 or more.\n")
    print_table(["mode (Hz)", "log posterior"], *([grid[i], log_posterior[i]] for i in peaks[:5]))
    figure = Figure(figsize=(8, 2.6), dpi=90, layout="constrained")
    figure.subplots(subplot_kw={"xlabel": "Hz", "ylabel": "log posterior"}).plot(
        grid, log_posterior
    )
    figure.savefig(args.out / "frequency_posterior.png")


def ecg(args: Any) -> None:
    """Figures 6 and 7: a real ECG, with recorded motion from 180 to 360 s and a 20 s dropout."""
    lead = cz.read(args.data / "formats" / "03700181.hea", channels=["MCL1"])["MCL1"]
    beats = cz.find_beats(lead)["beats"]["time"].values
    y, fs = dsp.resample(dsp.bandpass(lead.values, lead.fs, 0.7, None), lead.fs, 50)
    motion = next(iter(cz.read(args.data / "nstdb" / "em.hea", stop=200).values()))
    motion = dsp.bandpass(dsp.resample(motion.values, motion.fs, 50)[0], fs, 0.7, None)[:9000]
    y, times = y / y.std(), np.arange(len(y)) / fs
    y[9000:18000] += 2 * motion / motion.std()
    y[13000:14000] = np.nan
    truth = np.interp(times, beats[5:-5], 10 / (beats[10:] - beats[:-10]))
    methods = {
        "fast MAM": ci.MAMParticleFilter(multi_harmonic),
        "marginalized": ci.MarginalizedParticleFilter(multi_harmonic, num_particles=150),
    }
    settings = HarmonicSettings.kim()
    told = settings.start | {"mean_frequency": dist.Uniform(truth[0] - 0.05, truth[0] + 0.05)}
    figure, rows = Figure(figsize=(9, 7), dpi=70, layout="constrained"), []
    top, *below = figure.subplots(3, sharex=True)
    plot_spectrogram(y, fs, highest=12, ax=top).set_title("ECG and the first run's tracks")
    for (name, method), ax in zip(methods.items(), below, strict=True):
        own = settings if name == "fast MAM" else replace(settings, start=told)
        runs = [method.run(s, y, settings=own, fs=fs)["filtered"] for s in range(args.seeds or 3)]
        near = np.mean([abs(run["frequency"].values - truth) < 0.1 for run in runs], 0)
        shares = [part.mean() for part in np.split(near, [9000, 18000])]
        rows.append([name, *shares, np.mean([nmse(y, run["signal"]) for run in runs])])
        top.plot(times, runs[0]["frequency"], linewidth=0.8, label=name)
        residual = y - runs[0]["signal"].values
        plot_spectrogram(residual, fs, highest=12, ax=ax).set_title(f"residual, {name}")
    top.legend(loc="upper right")
    figure.savefig(args.out / "ecg_residuals.png")
    print_table(["tracker", "within 0.1 Hz before", "in the noise", "after", "NMSE"], *rows)


if __name__ == "__main__":
    experiments = {f.__name__: f for f in (trackers, jump, posterior, ecg)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiment", choices=experiments)
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--rival-particles", type=int, help="jump: by default, equal run time")
    parser.add_argument("--printed", action="store_true", help="jump: Table 3's amplitude variance")
    parser.add_argument("--out", type=Path, default=Path("out"))
    parser.add_argument("--data", type=Path, default=os.environ.get("CARDIOZOO_DATA", "data"))
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    experiments[arguments.experiment](arguments)
