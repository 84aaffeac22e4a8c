"""The model of bootstrap.py under the `particles` package. JSON in, JSON out."""

import json
import sys
import time

import numpy as np
import particles

TASK = json.load(sys.stdin)
Y, START, DRIFT = (np.array(TASK[name]) for name in ("y", "start", "drift"))
RNG = np.random.default_rng(0)


class Harmonic(particles.FeynmanKac):
    def M0(self, count: int) -> np.ndarray:
        return self.M(0, START + TASK["spread"] * RNG.standard_normal((count, 14)))

    def M(self, t: int, old: np.ndarray) -> np.ndarray:
        x = old + DRIFT * RNG.standard_normal(old.shape)
        x[:, 0] += 2 * np.pi / TASK["fs"] * old[:, 1]
        x[:, 1] -= 0.01 * (old[:, 1] - old[:, 2])
        x[:, 2] = 2 * x[:, 2].clip(1, 5) - x[:, 2]
        return x

    def logG(self, t: int, old: np.ndarray, x: np.ndarray) -> np.ndarray:
        angles = np.arange(1, 6) * x[:, :1]
        mean = x[:, 3] + (x[:, 4:9] * np.cos(angles) + x[:, 9:] * np.sin(angles)).sum(1)
        return -0.5 * ((Y[t] - mean) ** 2 / 5 + np.log(10 * np.pi))


spent = []
for _ in range(3):
    start = time.perf_counter()
    (run := particles.SMC(Harmonic(T=len(Y)), N=TASK["count"])).run()
    spent.append(time.perf_counter() - start)
print(json.dumps([min(spent[1:]), max(spent[0] - min(spent[1:]), 0), run.logLt]))
