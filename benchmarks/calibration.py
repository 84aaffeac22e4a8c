"""Simulation-based calibration of `Auto` on three models. It prints each variable's p-value."""

import sys
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from numpyro.infer import Predictive

from cardiozoo import diagnostics as cd
from cardiozoo import inference as ci

STEPS = 50


def volatility(y: Any = None) -> None:
    mu = numpyro.sample("mu", dist.Normal(0.0, 1.0))
    phi = numpyro.sample("phi", dist.Beta(8.0, 2.0))
    sigma = numpyro.sample("sigma", dist.HalfNormal(0.5))

    def step(x: Any, y_t: Any) -> Any:
        x = numpyro.sample("x", dist.Normal(mu + phi * (x - mu), sigma))
        numpyro.sample("y", dist.Normal(0.0, jnp.exp(x / 2)), obs=y_t)
        return x, None

    scan(step, numpyro.sample("start", dist.Normal(mu, 1.0)), y, length=STEPS)


def counts(y: Any = None) -> None:
    rate = numpyro.sample("rate", dist.LogNormal(1.0, 0.5))
    sigma = numpyro.sample("sigma", dist.LogNormal(-1.5, 0.5))

    def step(x: Any, y_t: Any) -> Any:
        x = numpyro.sample("x", dist.Normal(0.9 * x, sigma))
        numpyro.sample("y", dist.Poisson(rate * jnp.exp(x)), obs=y_t)
        return x, None

    scan(step, 0.0, y, length=STEPS)


def switching(y: Any = None) -> None:
    stay = numpyro.sample("stay", dist.Beta(10.0, 2.0))
    sigma = numpyro.sample("sigma", dist.LogNormal(-1.0, 0.5))

    def step(state: Any, y_t: Any) -> Any:
        mode = numpyro.sample("mode", dist.Bernoulli(jnp.where(state[0], stay, 1 - stay)))
        x = numpyro.sample("x", dist.Normal(0.7 * state[1] + mode, sigma))
        numpyro.sample("y", dist.Normal(x, 0.5), obs=y_t)
        return (mode, x), None

    scan(step, (0, 0.0), y, length=STEPS)


def calibrate(model: Any, replicates: int) -> str:
    draw, reliable = jax.jit(Predictive(model, num_samples=1)), []

    def simulate(seed: int) -> dict[str, Any]:
        return {name: np.asarray(own[0]) for name, own in draw(jax.random.key(seed)).items()}

    def infer(seed: int, truth: Any) -> Any:
        result = ci.Auto(model, num_draws=200, num_chains=2, progress=False).run(
            seed, 1.0 * truth["y"]
        )
        reliable.append(result.attrs["reliable"])
        return result

    found = cd.simulation_based_calibration(simulate, infer, replicates=replicates)["p_value"]
    values = ", ".join(f"{own['variable'].item()} {own.item():.2f}" for own in found)
    return f"| {model.__name__} | {values} | {sum(reliable)} of {replicates} |"


if __name__ == "__main__":
    warnings.simplefilter("ignore", ci.ConvergenceWarning)
    print("| model | p-values | runs that call themselves reliable |\n|---|---|---|")
    for own in (volatility, counts, switching):
        print(calibrate(own, int(sys.argv[1]) if sys.argv[1:] else 100), flush=True)
