"""The variable-rate filter against the exact recursion for the piecewise-constant level."""

import sys
from pathlib import Path

import numpy as np

from cardiozoo.inference import VariableRateParticleFilter
from cardiozoo.models.piecewise_level import piecewise_level

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from exact_changepoints import exact_changepoints, lagged_chances, level_data

RUNS, LEVEL = 40, {"duration": 8.0, "noise": 0.5}
METHODS = {
    "no lag": {},
    "`lag=3`, `block=2`, prior": {"lag": 3, "block": 2, "proposal": "prior"},
    "`lag=7`, `block=3`, guided": {"lag": 7, "block": 3},
}


def main() -> None:
    y = level_data()
    truth = exact_changepoints(y, **LEVEL)[0]
    print(
        "| method | largest error of a probability | evidence over the exact one | sd of its log |"
    )
    print("| --- | --- | --- | --- |")
    for name, options in METHODS.items():
        method = VariableRateParticleFilter(piecewise_level, num_particles=2000, **options)
        results = [method.run(seed, y, **LEVEL) for seed in range(RUNS)]
        group = "smoothed" if method.lag else "filtered"
        chances = np.mean([r[group]["changepoint_prob"] for r in results], axis=0)
        error = np.abs(chances - lagged_chances(y, max(method.lag, 1), method.block, **LEVEL)).max()
        ratios = np.exp([r.attrs["log_evidence"] - truth for r in results])
        evidence = f"{ratios.mean():.3f} ± {ratios.std() / np.sqrt(RUNS):.3f}"
        print(f"| {name} | {error:.3f} | {evidence} | {np.log(ratios).std():.3f} |")


if __name__ == "__main__":
    main()
