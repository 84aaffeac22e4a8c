"""Code that one process leaves on the shelf gives the next the right answer, or is not used."""

import json
import os
import subprocess
import sys

import jax
import numpy as np
import numpyro.distributions as dist
from scipy import stats

from cardiozoo.inference.declaration.packing import pack
from cardiozoo.inference.speed.digest import digest

SESSION = """
import concurrent.futures, json, pathlib, sys, threading
import jax, numpy as np, numpyro, numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from cardiozoo import inference as ci
from cardiozoo.inference.speed import ahead, compiling, shelf

def walk(y, drift):
    def step(level, y_t):
        # The level again, by way of LAPACK, which a process that lowers nothing has not set up.
        same = jax.numpy.linalg.solve(np.array([[2.0, 1.0], [1.0, 1.0]]), level * np.array([3, 2]))
        level = numpyro.sample("level", dist.Normal(same[0], drift))
        numpyro.sample("y", dist.Normal(level, 0.5), obs=y_t)
        return level, None
    scan(step, numpyro.sample("start", dist.Normal(1.0, 2.0)), y)

made, make = [], compiling._Shelved._made
compiling._Shelved._made = lambda *args: made.append(1) or make(*args)
here, load = [], shelf.code_at
shelf.code_at = lambda place: here.append(threading.current_thread().name) or load(place)
shelf.open_shelf(pathlib.Path("."))
with ahead.loading_ahead("walk"):
    concurrent.futures.wait(ahead._coming.values())
    result = ci.KalmanFilter(walk).run(0, np.array([0.3, -1.0, 2.0]), float(sys.argv[1]))
print(json.dumps([result.attrs["log_evidence"], len(made), here.count("MainThread")]))
"""


def test_another_process_reuses_the_code_for_other_numbers(tmp_path):
    def made_and_waited_for(drift, hash_seed):
        environment = os.environ | {"PYTHONHASHSEED": str(hash_seed), "CARDIOZOO_SPEED": "1"}
        command = [sys.executable, "-c", SESSION, str(drift)]
        evidence, *counts = json.loads(
            subprocess.check_output(command, cwd=tmp_path, env=environment)
        )
        steps = np.arange(1, 4)
        covariance = 4 + drift**2 * np.minimum.outer(steps, steps) + 0.25 * np.eye(3)
        exact = stats.multivariate_normal(np.ones(3), covariance).logpdf([0.3, -1.0, 2.0])
        np.testing.assert_allclose(evidence, exact, rtol=1e-10)
        return counts

    made, waited_for = made_and_waited_for(0.3, hash_seed=1)
    assert made == waited_for > 1
    assert made_and_waited_for(0.5, hash_seed=2) == [0, 0]
    damaged = max(tmp_path.glob("shelf-*/*"), key=lambda path: path.stat().st_size)
    damaged.write_bytes(damaged.read_bytes()[:100])
    assert made_and_waited_for(0.7, hash_seed=3) == [1, 0]


def test_a_distribution_is_packed_by_the_names_of_its_fields():
    leaves, packing = pack(
        (dist.Normal(scale=2.0, loc=1.0), dist.Gamma(rate=4.0, concentration=3.0))
    )
    assert leaves == [1, 2, 3, 4]
    normal, gamma = packing.unflatten([5.0, 6.0, 7.0, 8.0])
    assert (normal.loc, normal.scale, gamma.concentration, gamma.rate) == (5, 6, 7, 8)


def test_what_a_user_may_edit_has_no_digest():
    class Own(dist.Normal):
        pass

    assert digest(pack(dist.Normal())[1]) not in (None, digest(pack(dist.Cauchy())[1]))
    assert digest(pack(Own())[1]) is None
    assert digest((1, lambda: 0)) is None
    assert digest(jax.tree.structure(dist.Normal())) is None
