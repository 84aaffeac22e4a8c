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
from result_files import recorded

from cardiozoo import inference as ci
from cardiozoo.diagnostics.tracking import nmse, rmse, time_scaled_rmse
from cardiozoo.models import HarmonicSettings, WrappedNormal, multi_harmonic

FS, LENGTH, PRINTED = 360.0, 1200, HarmonicSettings.ashik()
STATES = ("phase", "frequency", "mean_frequency", "level", "a", "b")
PARTICLES = {"accuracy": [25, 100, 500, 1000], "time": [100, 500]}  # of the tables that are kept
METHODS = {
    "OLPF": ci.ObservationLeveragedParticleFilter,
    "SPF": ci.ParticleFilter,
    "APF": ci.AuxiliaryParticleFilter,
    "GPF": ci.GaussianParticleFilter,
    "MCKF": ci.MonteCarloKalmanFilter,
}
SEEDS = 20
# The paper's Tables I and II, by measure and number of particles, in the order of METHODS.
PAPER = {
    "ESS/N": {
        25: "0.938 0.955 0.928 0.000 0.920",
        100: "0.979 0.937 0.891 0.010 0.948",
        500: "0.977 0.946 0.909 0.002 0.945",
        1000: "0.979 0.947 0.877 0.000 0.943",
    },
    "RMSE phase": {
        25: "6.954 2.374 3.230 – 3.491",
        100: "4.954 4.847 4.227 3.272 0.002",
        500: "0.014 0.002 0.002 37.935 0.001",
        1000: "0.002 0.001 0.001 3.500 0.001",
    },
    "RMSE frequency": {
        25: "0.367 0.048 0.046 – 0.192",
        100: "0.050 0.127 0.112 0.164 0.046",
        500: "0.058 0.014 0.014 0.239 0.013",
        1000: "0.013 0.008 0.008 0.054 0.011",
    },
    "RMSE mean_frequency": {
        25: "0.110 0.021 0.027 – 0.187",
        100: "0.052 0.134 0.122 0.034 0.025",
        500: "0.036 0.052 0.056 0.175 0.015",
        1000: "0.038 0.012 0.011 0.021 0.015",
    },
    "RMSE level": {
        25: "1.656 0.037 0.027 – 0.471",
        100: "0.121 0.041 0.039 0.061 0.077",
        500: "0.060 0.014 0.017 0.052 0.020",
        1000: "0.051 0.010 0.010 0.012 0.014",
    },
    "RMSE a": {
        25: "2.477 0.049 0.049 – 0.057",
        100: "0.240 0.048 0.049 0.049 0.049",
        500: "0.120 0.048 0.048 0.049 0.048",
        1000: "0.078 0.047 0.047 0.011 0.048",
    },
    "RMSE b": {
        25: "1.980 0.052 0.054 – 0.058",
        100: "0.228 0.053 0.053 0.053 0.053",
        500: "0.070 0.053 0.053 0.053 0.052",
        1000: "0.102 0.052 0.052 0.011 0.052",
    },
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


def print_table(medians: pd.DataFrame, table: str, counts: list[int], printed: dict) -> None:
    print(f"| measure | N | {' | '.join(METHODS)} |\n|---|---|{'---|' * len(METHODS)}")
    for measure in medians:
        if ("time" if measure in ("seconds", "time-scaled RMSE") else "accuracy") != table:
            continue
        for count in counts:
            cells = [f"{medians.loc[(count, name), measure]:.3f}" for name in METHODS]
            if theirs := printed.get(measure, {}).get(count):
                cells = [f"{a} ({b})" for a, b in zip(cells, theirs.split(), strict=True)]
            print(f"| {measure} | {count} | {' | '.join(cells)} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=SEEDS)
    parser.add_argument("--particles", type=int, nargs="+", default=PARTICLES["accuracy"])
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
    for table in args.tables:
        title = f"Ashik's filters from the {args.start} start: {table}"
        is_whole = args.seeds >= SEEDS and args.particles == PARTICLES[table]
        with recorded(f"ashik2023_{args.start}_{table}", title, keep=is_whole):
            print_table(medians, table, args.particles, PAPER if args.start == "printed" else {})


if __name__ == "__main__":
    main()
