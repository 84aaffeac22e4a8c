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
import json, pathlib, sys, jax, numpy as np, numpyro, numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from cardiozoo import inference as ci
from cardiozoo.inference.speed import compiling, shelf

def walk(y, drift):
    def step(level, y_t):
        level = numpyro.sample("level", dist.Normal(level, drift))
        numpyro.sample("y", dist.Normal(level, 0.5), obs=y_t)
        return level, None
    scan(step, numpyro.sample("start", dist.Normal(1.0, 2.0)), y)

made, make = [], compiling._Shelved._made
compiling._Shelved._made = lambda *args: made.append(1) or make(*args)
shelf.open_shelf(pathlib.Path("."))
result = ci.KalmanFilter(walk).run(0, np.array([0.3, -1.0, 2.0]), float(sys.argv[1]))
print(json.dumps([result.attrs["log_evidence"], len(made)]))
"""


def test_another_process_reuses_the_code_for_other_numbers(tmp_path):
    def code_made(drift, hash_seed):
        environment = os.environ | {"PYTHONHASHSEED": str(hash_seed), "CARDIOZOO_SPEED": "1"}
        command = [sys.executable, "-c", SESSION, str(drift)]
        evidence, made = json.loads(subprocess.check_output(command, cwd=tmp_path, env=environment))
        steps = np.arange(1, 4)
        covariance = 4 + drift**2 * np.minimum.outer(steps, steps) + 0.25 * np.eye(3)
        exact = stats.multivariate_normal(np.ones(3), covariance).logpdf([0.3, -1.0, 2.0])
        np.testing.assert_allclose(evidence, exact, rtol=1e-10)
        return made

    assert code_made(0.3, hash_seed=1) > 1
    damaged = max(tmp_path.glob("shelf-*/*"), key=lambda path: path.stat().st_size)
    damaged.write_bytes(damaged.read_bytes()[:100])
    assert code_made(0.7, hash_seed=2) == 1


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
