"""ArviZ's groups for joint posterior paths, whichever method drew them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cardiozoo.inference.declaration.declaration import Declaration, Reading, Values
from cardiozoo.inference.declaration.sites import Observation, Site, draw, log_likelihood
from cardiozoo.inference.loop import run_forward
from cardiozoo.inference.result import DRAWS, Groups, dataset


class Paths(NamedTuple):
    """Equally weighted paths. Every array has shape (time, chains × draws, ...), chain by chain."""

    values: dict[str, Any]  # the states after each step, and the deterministic sites
    previous: dict[str, Any]  # the states before each step
    noise: dict[str, Any]  # the values of each step's latent sites


def check_draws(num_draws: int, num_chains: int) -> None:
    if num_draws < 0 or num_chains < 1:
        raise ValueError(
            f"Need num_draws >= 0 and num_chains >= 1, not {num_draws} and {num_chains}."
        )


def draw_groups(key: Array, reading: Reading, paths: Paths, num_chains: int) -> Groups:
    """`posterior`, and the `posterior_predictive` and `log_likelihood` given each path."""
    xs = reading.xs, paths.previous, paths.noise
    _, (replicas, densities) = run_forward(_replicate, reading.declaration, key, xs, reading.length)

    def by_chain(array: np.ndarray) -> np.ndarray:
        return np.moveaxis(array.reshape(len(array), num_chains, -1, *array.shape[2:]), 0, 2)

    groups = {
        "posterior": paths.values,
        "posterior_predictive": replicas,
        "log_likelihood": densities,
    }
    return {
        group: dataset({name: by_chain(array) for name, array in arrays.items()}, DRAWS)
        for group, arrays in groups.items()
    }


def _replicate(declaration: Declaration, key: Array, inputs: Any) -> tuple[Array, Any]:
    x, previous, noise = inputs

    def one_path(key: Array, state: Values, latent: Values) -> tuple[Values, Values]:
        replicas: Values = {}
        densities: Values = {}

        def choose(site: Site, distribution: Any, data: Observation | None) -> Array:
            if data is None:
                return latent[site.name]
            replica = draw(site, distribution, jax.random.fold_in(key, len(replicas)))
            replicas[site.name] = replica
            densities[site.name] = log_likelihood(site, distribution, data)
            return jnp.where(data.present, data.value, replica)

        declaration.step(state, x, choose)
        return replicas, densities

    keys = jax.random.split(key, 1 + len(jax.tree.leaves(previous)[0]))
    return keys[0], jax.vmap(one_path)(keys[1:], previous, noise)
