"""One run of a particle filter in traced code, for its evidence and a single path."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cardiozoo.inference.declaration.declaration import Declaration, Reading, Values
from cardiozoo.inference.draws import Replicated, replicate
from cardiozoo.inference.loop import scan
from cardiozoo.inference.particle.backward import Trace
from cardiozoo.inference.particle.loop import Cloud, ParticleKernel
from cardiozoo.inference.particle.paths import complete
from cardiozoo.inference.particle.randomness import RandomWords
from cardiozoo.inference.particle.resampling import inverse_cdf
from cardiozoo.inference.particle.split import Split
from cardiozoo.inference.speed.lanes import take


class Path(NamedTuple):
    """The sampled sites."""

    first: dict[str, Any]
    sites: dict[str, Any]  # over time


class Swept(NamedTuple):
    path: Path
    log_evidence: Array
    memory: Any  # the scheme's, at the end


def sweep(
    kernel: ParticleKernel, key: Array, reading: Reading, guides: Any = (None, None)
) -> Swept:
    """Weighted by its evidence, the path is from the posterior (Andrieu et al. 2010, §4.2).

    `guides` are for the scheme: one for the start, and one over time.
    """

    def advance(declaration: Declaration, cloud: Cloud, inputs: Any) -> tuple[Cloud, Any]:
        cloud, record, lineage = kernel.advance(declaration, cloud, *inputs)
        return cloud, (record.log_evidence, lineage)

    def retreat(index: Array, lineage: Any) -> tuple[Array, Values]:
        return take(lineage, index)

    cloud, first = kernel.first(reading.declaration, key, guides[0])
    log_start = jax.nn.logsumexp(cloud.log_weights)
    cloud = cloud._replace(log_weights=cloud.log_weights - log_start)
    inputs = reading.xs, guides[1]
    cloud, (terms, lineage) = scan(advance, reading.declaration, cloud, inputs, reading.length)
    last = inverse_cdf(jnp.exp(cloud.log_weights), RandomWords(cloud.position).uniform())
    root, sites = lax.scan(retreat, last.astype(jnp.int32), tuple(lineage), reverse=True)
    return Swept(Path(take(first, root), sites), log_start + terms.sum(), cloud.memory)


def completed(key: Array, reading: Reading, split: Split, path: Path) -> Replicated:
    """With a draw of the linear part, and all that follows from the sites."""
    first, sites = jax.tree.map(lambda array: array[..., None], path)
    trace = Trace(first, sites, np.zeros((reading.length, 1)))
    paths = complete(jax.random.fold_in(key, 1), reading, split, trace, is_random=True)
    return replicate(jax.random.fold_in(key, 2), reading, paths, ())
