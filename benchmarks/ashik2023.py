"""Tables I and II and Figures 1 and 2 of Ashik, Manapuram & Choppala (2023), on simulated signals.

    python benchmarks/ashik2023.py [--start printed|known] [--tables accuracy time]

`--start known` starts the filters at the true state, not from the printed distributions.
"""

import argparse
import time
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from numpyro.infer import Predictive

from cardiozoo import inference as ci
from cardiozoo.diagnostics.tracking import nmse, rmse, time_scaled_rmse
from cardiozoo.models import HarmonicSettings, WrappedNormal, multi_harmonic

FS, LENGTH, PRINTED = 360.0, 1200, HarmonicSettings.ashik()
STATES = ("phase", "frequency", "mean_frequency", "level", "a", "b")
METHODS = {
    "OLPF": ci.ObservationLeveragedParticleFilter,
    "SPF": ci.ParticleFilter,
    "APF": ci.AuxiliaryParticleFilter,
    "GPF": ci.GaussianParticleFilter,
    "MCKF": ci.MonteCarloKalmanFilter,
}


def starting_at(a: Any, b: Any) -> HarmonicSettings:
    """The paper's true first state, in the printed families so that nothing is compiled anew."""

    def near(value: Any) -> dist.Distribution:
        return dist.Uniform(value - 1e-4, value + 1e-4)

    start = {"phase": WrappedNormal(0.0, 1e-4), "frequency": near(2.0), "mean_frequency": near(1.5)}
    return replace(PRINTED, start=start | {"a": a, "b": b, "level": dist.Normal(10.0, 1e-4)})


def simulate(seeds: int) -> list[dict[str, np.ndarray]]:
    settings = starting_at(PRINTED.start["a"], PRINTED.start["b"])
    with jax.enable_x64(True):
        simulator = Predictive(multi_harmonic, num_samples=seeds)
        draws = simulator(jax.random.key(2023), settings=settings, fs=FS, length=LENGTH)
    return [{name: np.asarray(v)[seed] for name, v in draws.items()} for seed in range(seeds)]


def score(method: Any, seed: int, truth: dict[str, np.ndarray], start: str) -> dict[str, float]:
    known = (dist.Uniform(truth[f"{c}_start"] - 1e-4, truth[f"{c}_start"] + 1e-4) for c in "ab")
    settings = PRINTED if start == "printed" else starting_at(*known)
    began = time.perf_counter()
    result = method.run(seed, truth["y"], settings=settings, fs=FS)
    seconds, found = time.perf_counter() - began, result["filtered"]
    errors = {f"RMSE {n}": rmse(truth[n], found[n], angle=n == "phase") for n in STATES}
    average = float(np.mean(list(errors.values())))
    return {
        "ESS/N": float(result["sample_stats"]["ess"].mean()) / method.num_particles,
        **errors,
        "average RMSE": average,
        "NMSE": nmse(truth["y"], found["signal"]),
        "seconds": seconds,
        "time-scaled RMSE": time_scaled_rmse(average, seconds),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--particles", type=int, nargs="+", default=[25, 100, 500, 1000])
    parser.add_argument("--start", choices=["printed", "known"], default="printed")
    parser.add_argument("--tables", nargs="+", choices=["accuracy", "time"], default=["accuracy"])
    args = parser.parse_args()
    truths, rows = simulate(args.seeds), []
    for name, kind in METHODS.items():
        for count in args.particles:
            method = kind(multi_harmonic, num_particles=count)
            for seed, truth in enumerate(truths):
                rows.append({"method": name, "N": count} | score(method, seed, truth, args.start))
    # Medians: a few runs never lock, and the first of each kind includes compilation.
    medians = pd.DataFrame(rows).groupby(["N", "method"]).median()
    print(f"| measure | N | {' | '.join(METHODS)} |\n|---|---|{'---|' * len(METHODS)}")
    for measure in medians:
        if ("time" if measure in ("seconds", "time-scaled RMSE") else "accuracy") in args.tables:
            for count in args.particles:
                cells = (f"{medians.loc[(count, name), measure]:.3f}" for name in METHODS)
                print(f"| {measure} | {count} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
