"""The block sampler on Bunch's simulated model: do its intervals cover, and do its seeds agree?

python benchmarks/variable_rate_health.py [PARTICLES [CHAINS [MOVES]]]
"""

import sys
import time

import jax
import numpy as np
from numpyro.infer import Predictive

from cardiozoo.analyses.mechanical.infer.tracking import gather_changepoints
from cardiozoo.inference import VariableRateParticleFilter
from cardiozoo.models import bunch_bcg

FS, SECONDS, PERIOD = 30.0, 60, 0.9
RECORDS, REPEATED, SEEDS = 40, 4, 4


def main(particles: int = 128, chains: int = 8, moves: int = 0) -> None:
    drawn = Predictive(bunch_bcg, num_samples=RECORDS)(jax.random.key(1), length=int(SECONDS * FS))
    method = VariableRateParticleFilter(
        bunch_bcg, num_particles=particles, lag=60, block=30, moves=moves, num_chains=chains
    )
    covered, spreads, ranges, sizes, seconds = [], [], [], [], []
    for number, (wait, y) in enumerate(zip(drawn["wait"], drawn["recording"], strict=True)):
        start, wait, evidences = time.perf_counter(), np.asarray(wait), []
        truth = (np.flatnonzero(wait < wait.max()) - 1) / FS + wait[wait < wait.max()]
        for seed in range(SEEDS if number < REPEATED else 1):
            result = method.run(seed, np.asarray(y, float))
            evidences.append(result.attrs["log_evidence"])
        seconds.append((time.perf_counter() - start) / len(evidences))
        times, sd, chance = gather_changepoints(result["smoothed"].to_dataset(), FS, PERIOD)
        errors = np.abs(truth[:, None] - times[chance > 0.5])
        covered += list(errors.min(1) < 1.96 * sd[chance > 0.5][errors.argmin(1)])
        sizes.append(result["sample_stats"]["ess"].median())
        if number < REPEATED:
            spreads.append(np.std(evidences, ddof=1))
            ranges.append(np.ptp(evidences))
    cells = f"{np.mean(covered):.1%} of {len(covered)} | {np.sqrt(np.mean(np.square(spreads))):.1f}"
    cells += f" | {max(ranges):.1f} | {np.mean(sizes):.0f} | {np.median(seconds):.1f}"
    print(f"| {particles} | {chains} | {moves} | {cells} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
