"""Joint posterior paths: the last particles, followed back through their ancestors."""

import jax
import numpy as np
from jax import Array

from cardiozoo.inference.declaration.declaration import Reading, Values
from cardiozoo.inference.draws import Paths
from cardiozoo.inference.particle.backward import Trace
from cardiozoo.inference.particle.paths import complete
from cardiozoo.inference.particle.resampling import multinomial
from cardiozoo.inference.particle.split import Split
from cardiozoo.inference.variable_rate.sampler import Lineage


def trace(key: Array, reading: Reading, first: Values, lineage: Lineage, count: int) -> Paths:
    """`lineage` is stacked over the rounds. The linear states are drawn given each path."""
    pick_key, linear_key = jax.random.split(key)
    chosen = [np.asarray(multinomial(pick_key, lineage.log_weights[-1], count))]
    for ancestors in lineage.ancestors[-2::-1]:
        chosen.append(np.asarray(ancestors)[chosen[-1]])
    block, steps = next(iter(lineage.sites.values())).shape[1], np.arange(reading.length)[:, None]
    indices = np.repeat(chosen[::-1], block, axis=0)[: reading.length]
    split = Split.marginalizing(reading.declaration, None)
    sites = {
        name: np.moveaxis(
            np.asarray(lineage.sites[name])[steps // block, steps % block, indices], 1, -1
        )
        for name in split.traced
    }
    origins = {name: np.moveaxis(np.asarray(v)[indices[0]], 0, -1) for name, v in first.items()}
    traced = Trace(first=origins, sites=sites, indices=indices)
    return complete(linear_key, reading, split, traced, is_random=True)
