"""The papers' models with their parameters learned from ICU records.

    python benchmarks/real_fits.py kernels|harmonics RECORD...

Each record has the channels II and ABP at 250 Hz, as those of PhysioNet Challenge 2015 do.
"""

import sys
import time
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import numpyro.distributions as dist
from numpyro import handlers
from scipy import signal

import cardiozoo as cz
from cardiozoo import inference as ci
from cardiozoo import models as cm
from cardiozoo.analyses.common.signals import Signal
from cardiozoo.analyses.denoising.propose.kernel_fit import fit_channel_wave

FS, SECONDS = 250.0, 30
PREDICTING_DRAWS = 20


def timed_fit(model: Any, num_draws: int, **arguments: Any) -> tuple[Any, str]:
    start = time.perf_counter()
    method = ci.Auto(model, num_draws=num_draws, num_chains=2, states=False)
    fit = method.run(0, **arguments)
    return (
        fit,
        f"{time.perf_counter() - start:.0f} | {fit.attrs['r_hat']:.3f} | {fit.attrs['ess']:.0f}",
    )


def kernels(path: str) -> str:
    """Scores are log predictive densities of the next 30 s, in nats a sample."""
    recording = cz.read(path, start=29, stop=31 + 2 * SECONDS)
    times, size = recording["time"].values, int(FS * SECONDS)
    beats = times[0] + cz.find_beats(recording["II"].values, fs=FS)["beats"]["time"].values
    series = dict(zip(("phase", "omega"), cz.beat_phase(times, beats), strict=True))
    series |= {"ecg": recording["II"].values, "abp": recording["ABP"].values}
    past, future = (
        {name: values[int(FS) + first :][:size] for name, values in series.items()}
        for first in (0, size)
    )
    waves = {
        f"{name}_wave": fit_channel_wave(Signal(past[name], FS), past["phase"], past["omega"])
        for name in ("ecg", "abp")
    }
    model = cm.with_priors(cm.joint_ecg_abp)
    fit, cost = timed_fit(model, 400, **past, **waves)

    def score(model: Any) -> float:
        return ci.KalmanFilter(model).run(0, **future, **waves).attrs["log_evidence"]

    drawn = fit["posterior"].dataset.isel(draw=slice(None, None, 800 // PREDICTING_DRAWS))
    scores = [
        score(handlers.substitute(model, {name: own.values[at] for name, own in drawn.items()}))
        for at in np.ndindex(2, drawn.sizes["draw"])
    ]
    learned = np.logaddexp.reduce(scores) - np.log(len(scores))
    return f"{cost} | {score(cm.joint_ecg_abp) / size:.2f} | {learned / size:.2f}"


def harmonics(path: str) -> str:
    """20 s at 25 Hz, scaled to unit variance, with the frequency near its spectrum's peak."""
    fs, pressure = 25.0, cz.read(path, start=30, stop=52)["ABP"].values
    y = signal.resample_poly(pressure, 1, 10, padtype="mean")[25:-25]
    y = (y - y.mean()) / y.std()
    frequencies, power = signal.periodogram(y, fs, nfft=8192)
    peak, paper = (
        frequencies[(power * (frequencies > 0.7)).argmax()],
        cm.HarmonicSettings.kim(fs=fs),
    )
    settings = replace(
        paper,
        harmonics=4,
        limits=(0.8 * peak, 1.2 * peak),
        persistence=0.9,
        mean_step=dist.Uniform(-0.002, 0.002),
        noise_sd=0.05,
        level_sd=0.03,
        coefficient_sd=0.01,
        start=paper.start | {"mean_frequency": dist.Uniform(0.9 * peak, 1.1 * peak)},
    )
    fit, cost = timed_fit(cm.with_priors(cm.multi_harmonic), 500, y=y, settings=settings, fs=fs)
    levels = (fit["posterior"][f"{n}_sd"] for n in ("noise", "level", "coefficient", "frequency"))
    return " | ".join([cost, *(f"{own.mean():.4f} ± {own.std():.4f}" for own in levels)])


if __name__ == "__main__":
    warnings.simplefilter("ignore", ci.ApproximationWarning)
    for record in sys.argv[2:]:
        row = {"kernels": kernels, "harmonics": harmonics}[sys.argv[1]](record)
        print(f"| {Path(record).name} | {row} |", flush=True)
