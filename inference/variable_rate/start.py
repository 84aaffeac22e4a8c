"""A first cloud that has seen the first window.

A series may begin at any age, and its first samples can tell that age sharply. So few draws from
the prior fit them.
"""

from typing import Any

import jax
import numpy as np
from jax import Array

from cardiozoo.inference.declaration.declaration import Reading, Values
from cardiozoo.inference.loop import run_forward
from cardiozoo.inference.many import generator
from cardiozoo.inference.particle.backward import first_cloud
from cardiozoo.inference.particle.loop import Cloud, ParticleKernel
from cardiozoo.inference.weights import resampled

_DRAWS, _MOST_CLOUDS = 4096, 16
_BLIND = 0.1  # the share that is picked regardless, which bounds the weights


def tried_start(
    kernel: ParticleKernel, key: Array, rounds: Reading, chunk: int
) -> tuple[Cloud, Values]:
    """Several clouds each run a round. One cloud is then picked from all their starts, with
    importance weights, so the evidence stays unbiased."""
    count, declaration = kernel.count, rounds.declaration
    if (clouds := min(_DRAWS // count, _MOST_CLOUDS)) < 2:
        return first_cloud(kernel, declaration, key)
    starts = [first_cloud(kernel, declaration, own) for own in jax.random.split(key, clouds + 1)]
    cloud, scores = starts.pop()[0], []
    for own, _ in starts:
        after, record = run_forward(kernel, declaration, own, rounds.xs, 1, chunk)
        shares = np.bincount(after.memory.roots, np.exp(after.memory.first_stage), count)
        with np.errstate(divide="ignore"):
            scores.append(np.log(shares) + record.log_evidence[0])
    logs = np.nan_to_num(np.concatenate(scores), nan=-1e300, neginf=-1e300)
    chances = np.exp(logs - logs.max())
    chances = (1 - _BLIND) * chances / chances.sum() + _BLIND / len(chances)
    places = resampled(generator(key), np.log(chances), count)

    def picked(*parts: Any) -> np.ndarray:
        return np.concatenate(parts, -1)[..., places]

    particles, sites = jax.tree.map(picked, *((own.particles, sites) for own, sites in starts))
    log_weights = -np.log(count * len(chances) * chances[places])
    memory = cloud.memory._replace(without_pilot=log_weights)
    return jax.device_put((cloud._replace(particles=particles, memory=memory), sites))
