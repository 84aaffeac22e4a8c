"""Effective samples a second on stochastic volatility of 1,000 steps, compilation counted.

Each sampler runs in a fresh process, with its usual settings, and may use every core.
"""

import json
import os
import subprocess
import sys
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

from cardiozoo import inference as ci

STEPS, TRUTH = 1000, {"mu": -1.0, "phi": 0.95, "sigma": 0.25}


def volatility(y: Any) -> None:
    """Non-centred, which is the form that suits NUTS."""
    mu = numpyro.sample("mu", dist.Normal(0.0, 2.0))
    phi = numpyro.sample("phi", dist.Beta(20.0, 1.5))
    sigma = numpyro.sample("sigma", dist.HalfNormal(0.5))

    def step(h: Any, y_t: Any) -> Any:
        h = numpyro.deterministic(
            "h", mu + phi * (h - mu) + sigma * numpyro.sample("eps", dist.Normal())
        )
        numpyro.sample("y", dist.Normal(0.0, jnp.exp(h / 2)), obs=y_t)
        return h, None

    scan(step, mu + sigma / jnp.sqrt(1 - phi**2) * numpyro.sample("start", dist.Normal()), y)


def returns(seed: int) -> np.ndarray:
    rng, h = np.random.default_rng(seed), [0.0]
    for _ in range(STEPS):
        h.append(TRUTH["phi"] * h[-1] + TRUTH["sigma"] * rng.normal())
    return np.exp((TRUTH["mu"] + np.array(h[1:])) / 2) * rng.normal(size=STEPS)


def by_nuts(y: np.ndarray) -> Any:
    numpyro.enable_x64()
    mcmc = MCMC(
        NUTS(volatility), num_warmup=500, num_samples=1000, num_chains=2, progress_bar=False
    )
    mcmc.run(jax.random.key(0), y)
    return mcmc.get_samples(group_by_chain=True)


SAMPLERS = {
    "`Auto`": lambda y: ci.Auto(volatility, progress=False).run(0, y)["posterior"],
    "NumPyro's NUTS on the full model": by_nuts,
    "`ParticleMarginalMH`": lambda y: ci.ParticleMarginalMH(volatility).run(0, y)["posterior"],
    "`ParticleGibbs`": lambda y: ci.ParticleGibbs(volatility, evidence=False).run(0, y)[
        "posterior"
    ],
}


def measure(name: str, seed: int) -> dict[str, Any]:
    start = time.perf_counter()
    found = SAMPLERS[name](returns(seed))
    draws = {site: np.asarray(found[site]) for site in TRUTH}
    return {
        "seconds": time.perf_counter() - start,
        "size": min(float(effective_sample_size(own)) for own in draws.values()),
        "estimates": [f"{own.mean():.3f} ± {own.std():.3f}" for own in draws.values()],
    }


def main(seed: str = "0") -> None:
    print(
        f"| sampler | {' | '.join(TRUTH)} | least effective size | s | a second |\n"
        + "|---" * 7
        + "|"
    )
    for name in SAMPLERS:
        devices = {"JAX_NUM_CPU_DEVICES": "2"} if "NUTS" in name else {}  # chains side by side
        done = subprocess.run(
            [sys.executable, __file__, seed, name],
            env=os.environ | devices,
            stdout=subprocess.PIPE,
            check=True,
        )
        seconds, size, estimates = json.loads(done.stdout).values()
        print(
            f"| {name} | {' | '.join(estimates)} | {size:.0f} | {seconds:.1f} |",
            f"{size / seconds:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    if len(sys.argv) > 2:
        print(json.dumps(measure(sys.argv[2], int(sys.argv[1]))))
    else:
        main(*sys.argv[1:])
