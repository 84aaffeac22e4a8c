"""A run leaves the process, JAX, NumPyro and other threads as they were."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import log_density
from toy_models import free_level, local_level

from cardiozoo import inference as ci

LONG_RUNS = """
from functools import partial
import numpy as np
from toy_models import free_level
from cardiozoo import inference as ci

rng = np.random.default_rng(0)
y = 0.5 * rng.normal(size=3000).cumsum() + rng.normal(size=3000)
few = partial(ci.ParticleFilter, num_particles=8)
ci.ParticleMarginalMH(free_level, method=few, num_warmup=0, num_samples=2, num_chains=1).run(0, y)
print(ci.fit_parameters(free_level, y)["drift"])
"""


@pytest.mark.slow
def test_data_that_xla_holds_as_a_large_constant_do_not_abort_the_process():
    tests = Path(__file__).parents[1]
    done = subprocess.run(
        [sys.executable, "-c", LONG_RUNS], cwd=tests, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[:400]
    assert float(done.stdout) == pytest.approx(0.5, abs=0.07)


def test_no_compiler_mark_enters_the_users_jit():
    def density(drift):
        return log_density(ci.marginalize(free_level), (np.zeros(5),), {}, {"drift": drift})[0]

    assert "xla_cpu" not in jax.jit(jax.grad(density)).lower(0.5).as_text()


def test_threads_give_the_answers_of_one_thread():
    series = np.random.default_rng(0).normal(size=(60, 30))

    def work(index):
        if index % 30 == 7:
            return float(ci.fit_parameters(free_level, series[index])["drift"])
        return ci.KalmanFilter(local_level).run(0, series[index]).attrs["log_evidence"]

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(work, range(60)))
    assert not numpyro.primitives._PYRO_STACK
    assert together == list(map(work, range(60)))


def functions_of_jax_and_numpyro():
    modules = [m for name, m in list(sys.modules.items()) if name.startswith(("jax", "numpyro"))]
    return {
        (module.__name__, name): value
        for module in modules
        for name, value in vars(module).items()
        if callable(value)
    }


def test_no_library_is_patched_while_a_model_is_read():
    before, replaced = functions_of_jax_and_numpyro(), []

    def model(y):
        now = functions_of_jax_and_numpyro()
        replaced.append([key for key, value in before.items() if now[key] is not value])
        local_level(y)

    ci.KalmanFilter(model).run(0, np.zeros(3))
    assert replaced and not any(replaced)


WEIGHTS = np.array([0.1, 1 / 3])


def weighted(weights, y):
    def step(x, y_t):
        x = numpyro.sample("x", dist.Normal(jnp.where(x > -9, weights, 0), 1).to_event(1))
        numpyro.sample("y", dist.Normal(x @ weights, 1.0), obs=y_t)
        return x, None

    scan(step, jnp.zeros(2), y)


class Settings:
    weights = WEIGHTS

    def __call__(self, y):
        weighted(WEIGHTS, y)


def holding(settings):
    return lambda y: weighted(settings.weights, y)


@pytest.mark.parametrize(
    "model",
    [
        lambda y: weighted(WEIGHTS, y),
        lambda y, weights=WEIGHTS: weighted(weights, y),
        lambda y: weighted(Settings.weights, y),
        partial(weighted, WEIGHTS),
        holding(SimpleNamespace(weights=WEIGHTS)),
        holding(Settings()),
        Settings(),
    ],
)
def test_an_array_serves_float32_numpyro_and_float64_inference_in_turn(model):
    def simulate(key):
        return numpyro.handlers.trace(numpyro.handlers.seed(model, key)).get_trace(np.zeros(2))

    kept = jax.make_jaxpr(lambda x: x * WEIGHTS)(1.0)  # JAX now remembers a float32 copy
    inferred = ci.KalmanFilter(model).run(0, np.full(2, np.nan))["filtered"]["x"]
    np.testing.assert_allclose(inferred[0], WEIGHTS, rtol=1e-14)
    assert kept.consts[0].dtype == simulate(0)["x"]["value"].dtype == np.float32
