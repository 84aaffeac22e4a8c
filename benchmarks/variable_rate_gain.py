"""The fixed-lag sampler against the plain filter at equal run time, on Bunch's model."""

import time
from functools import partial

import jax
import numpy as np
from databases import f1
from numpyro.infer import Predictive
from result_files import recorded

from cardiozoo.analyses.mechanical.infer.tracking import gather_changepoints
from cardiozoo.inference import VariableRateParticleFilter
from cardiozoo.models import bunch_bcg

FS, SECONDS, RECORDS, TOLERANCE = 30.0, 60, 4, 0.075
METHODS = {  # the numbers of particles make the run times alike
    "plain filter": {"num_particles": 320},
    "fixed lag, proposals from the prior": {
        "num_particles": 160,
        "lag": 10,
        "block": 5,
        "proposal": "prior",
    },
    "fixed lag, guided": {"num_particles": 64, "lag": 60, "block": 30},
}


def main() -> None:
    print("| noise | method | particles | seconds a record | F1 | log evidence, less the best |")
    print("| --- | --- | --- | --- | --- | --- |")
    for noise in (0.05, 0.15, 0.4):
        model = partial(bunch_bcg, noise=noise, fs=FS)
        drawn = Predictive(model, num_samples=RECORDS)(jax.random.key(0), length=int(SECONDS * FS))
        waits, signals = np.asarray(drawn["wait"]), np.asarray(drawn["recording"], float)
        truths = [(np.flatnonzero(w < w.max()) - 1) / FS + w[w < w.max()] for w in waits]
        rows = {}
        for name, options in METHODS.items():
            method = VariableRateParticleFilter(model, **options)
            method.run(0, signals[0, :60])
            start = time.process_time()
            results = [method.run(seed, y) for seed, y in enumerate(signals)]
            spent = (time.process_time() - start) / RECORDS
            states = (r["smoothed" if method.lag else "filtered"].to_dataset() for r in results)
            beats = (gather_changepoints(s, FS, 0.9) for s in states)
            scores = [
                f1(t, b[0, b[2] >= 0.5], TOLERANCE) for t, b in zip(truths, beats, strict=True)
            ]
            rows[name] = spent, np.mean(scores), np.mean([r.attrs["log_evidence"] for r in results])
        best = max(row[2] for row in rows.values())
        for name, (spent, score, evidence) in rows.items():
            count, gap = METHODS[name]["num_particles"], evidence - best
            print(f"| {noise} | {name} | {count} | {spent:.2f} | {score:.3f} | {gap:.0f} |")


if __name__ == "__main__":
    with recorded("variable_rate_gain", "The gain of the variable-rate filter's lag"):
        main()
