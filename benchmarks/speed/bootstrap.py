"""The bootstrap filter on the 14-state harmonic model of Ashik et al., started near the truth."""

import json
import os
import subprocess
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.infer import Predictive
from timing import Row, Timed, require, timed

from cardiozoo import inference as ci
from cardiozoo.models import HarmonicSettings, WrappedNormal, multi_harmonic

STEPS, PARTICLES, FS, SPREAD = 2000, 1000, 360.0, 0.05
# The peers' state is one vector: phase, frequency, mean frequency, level, a and b.
START = np.array([0, 2, 2, 10, *[3.0] * 5, *[4.0] * 5])
DRIFT = np.array([0.01, 0.01, 1e-3, 0.01, *[1e-3] * 10])
_CENTRES = {"frequency": 2.0, "mean_frequency": 2.0, "level": 10.0, "a": 3.0, "b": 4.0}
_START = {name: dist.Normal(centre, SPREAD) for name, centre in _CENTRES.items()}
SETTINGS = replace(HarmonicSettings.ashik(), start=_START | {"phase": WrappedNormal(0.0, SPREAD)})


def first(key: Any) -> Any:
    return START + SPREAD * jax.random.normal(key, (14,))


def move(key: Any, x: Any) -> Any:
    head = jnp.stack([x[0] + 2 * np.pi / FS * x[1], x[2] + 0.99 * (x[1] - x[2])])
    x = jnp.concatenate([head, x[2:]]) + DRIFT * jax.random.normal(key, (14,))
    return x.at[2].set(2 * jnp.clip(x[2], 1, 5) - x[2])


def log_likelihood(y: Any, x: Any) -> Any:
    angles = np.arange(1, 6) * x[0]
    mean = x[3] + x[4:9] @ jnp.cos(angles) + x[9:] @ jnp.sin(angles)
    return jax.scipy.stats.norm.logpdf(y, mean, 5**0.5).sum()


@jax.jit
def by_cuthbert(key: Any, y: Any) -> Any:
    import cuthbert
    from cuthbert.smc.particle_filter import build_filter
    from cuthbertlib.resampling import adaptive, systematic

    method = build_filter(
        first,
        lambda key, x, _: move(key, x),
        lambda _, x, y_t: log_likelihood(y_t, x),
        PARTICLES,
        adaptive.ess_decorator(systematic.resampling, 0.5),
    )
    start_key, key = jax.random.split(key)
    states = cuthbert.filter(method, y, method.init_prepare(key=start_key), key=key)
    return states.log_normalizing_constant[-1]


@jax.jit
def by_smcx(key: Any, y: Any) -> Any:
    import smcx

    def firsts(key: Any, count: int) -> Any:
        return jax.vmap(lambda k: move(k[0], first(k[1])))(jax.random.split(key, (count, 2)))

    found = smcx.bootstrap_filter(
        key, firsts, move, log_likelihood, y, PARTICLES, store_history=False
    )
    return found.marginal_loglik


def by_particles(y: np.ndarray) -> list[Timed]:
    """`particles` pins an old NumPy, so it runs in the Python that PARTICLES_PYTHON names."""
    if not (python := os.environ.get("PARTICLES_PYTHON")):
        return []
    task = {"y": y.tolist(), "start": START.tolist(), "drift": DRIFT.tolist()}
    task |= {"spread": SPREAD, "fs": FS, "count": PARTICLES}
    command = [python, str(Path(__file__).with_name("bootstrap_particles.py"))]
    done = subprocess.run(
        command, input=json.dumps(task), capture_output=True, text=True, check=True
    )
    return [Timed("particles", *json.loads(done.stdout))]


def measure() -> Row:
    key, options = jax.random.key(0), {"settings": SETTINGS, "fs": FS}
    y = np.asarray(Predictive(multi_harmonic, num_samples=1)(key, length=STEPS, **options)["y"][0])
    method = ci.ParticleFilter(multi_harmonic, num_particles=PARTICLES, pit=False)  # as the peers
    ours = timed("ours", lambda: method.run(0, y, **options).attrs["log_evidence"])
    peers = [
        timed("cuthbert", lambda: by_cuthbert(key, y), 2),
        timed("smcx", lambda: by_smcx(key, y), 2),
    ]
    peers += by_particles(y)
    gap = max(abs(float(peer.result) - ours.result) for peer in peers)
    agreement = require(gap < 5, f"log evidence within {gap:.1f} of {ours.result:.0f}")
    return Row("bootstrap filter, 14 states, 1000 particles", STEPS, ours, peers, agreement)
