"""ArviZ's groups for joint posterior paths, whichever method drew them."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from cardiozoo.inference.declaration.declaration import Declaration, Reading, Values
from cardiozoo.inference.declaration.sites import Observation, Site, draw, log_densities
from cardiozoo.inference.loop import CHUNK, run_forward
from cardiozoo.inference.result import DRAWS, Groups, dataset, merged
from cardiozoo.inference.speed.compiling import is_traced

_CHUNK_BYTES = 2**25


class Paths(NamedTuple):
    """Equally weighted paths. Every array has shape (time, chains × draws, ...), chain by chain."""

    values: dict[str, Any]  # the states after each step, and the deterministic sites
    previous: dict[str, Any]  # the states before each step
    noise: dict[str, Any]  # the values of each step's sites, observed ones with their gaps filled
    first: dict[str, Any]  # those of the sites before the scan, as if at one step


def library(*arrays: Any) -> Any:
    """NumPy, which compiles nothing, unless the arrays are traced."""
    return jnp if is_traced(arrays) else np


def check_draws(num_draws: int, num_chains: int) -> None:
    if num_draws < 0 or num_chains < 1:
        raise ValueError(
            f"Need num_draws >= 0 and num_chains >= 1, not {num_draws} and {num_chains}."
        )


class Replicated(NamedTuple):
    """What a result holds of each path, shaped as `Paths` are."""

    values: dict[str, Any]
    noise: dict[str, Any]
    first: dict[str, Any]
    replicas: dict[str, Any]  # of the data
    densities: dict[str, Any]  # of the data


def draw_groups(
    key: Array, reading: Reading, paths: Paths, num_chains: int, curved: tuple[str, ...] = ()
) -> Groups:
    return as_groups(replicate(key, reading, paths, curved), num_chains)


def replicate(key: Array, reading: Reading, paths: Paths, curved: tuple[str, ...]) -> Replicated:
    """The `curved` values of the paths are linearized, so they are computed anew from the rest."""
    declaration, step = reading.declaration, _Replicate(curved)
    states = {
        v.name: paths.values[v.name] for v in declaration.states if curved and v.name not in curved
    }
    xs = reading.xs, paths.previous, paths.noise, states
    row_bytes = sum(a.size * a.dtype.itemsize for a in jax.tree.leaves(xs)) // reading.length
    chunk = int(np.clip(_CHUNK_BYTES // row_bytes, 16, CHUNK))
    _, (replicas, densities, values) = run_forward(
        step, declaration, key, xs, reading.length, chunk
    )
    return Replicated(paths.values | values, paths.noise, paths.first, replicas, densities)


def as_groups(drawn: Replicated, num_chains: int) -> Groups:
    """`posterior`, the sites behind it, and the replicas and densities of the data."""

    def by_chain(arrays: dict[str, Any], dims: tuple[str, ...] = DRAWS) -> xr.Dataset:
        split = {
            n: a.reshape(len(a), num_chains, a.shape[1] // num_chains, *a.shape[2:])
            for n, a in arrays.items()
        }
        return dataset(
            {n: np.moveaxis(a, 0, 2) if "time" in dims else a[0] for n, a in split.items()}, dims
        )

    return {
        "posterior": by_chain(drawn.values),
        "latent": merged(by_chain(drawn.noise), by_chain(drawn.first, DRAWS[:2])),
        "posterior_predictive": by_chain(drawn.replicas),
        "log_likelihood": by_chain(drawn.densities),
    }


@dataclass(frozen=True)
class _Replicate:
    curved: tuple[str, ...]

    def __call__(self, declaration: Declaration, key: Array, inputs: Any) -> tuple[Array, Any]:
        x, *arrays = inputs
        keys = jax.random.split(key, 1 + len(jax.tree.leaves(arrays)[0]))
        return keys[0], jax.vmap(partial(self._one_path, declaration, x))(keys[1:], *arrays)

    def _one_path(
        self, declaration: Declaration, x: Any, key: Array, old: Values, sites: Values, new: Values
    ) -> tuple[Values, Values, Values]:
        replicas: Values = {}
        densities: Values = {}

        def choose(site: Site, distribution: Any, data: Observation | None) -> Array:
            if data is None:
                return sites[site.name]
            if site.can_sample:
                replicas[site.name] = draw(
                    site, distribution, jax.random.fold_in(key, len(replicas))
                )
            densities[site.name] = log_densities(site, distribution, data)
            return jnp.where(
                data.present, data.value, sites.get(site.name, replicas.get(site.name, 0))
            )

        step, names = (
            declaration.transition,
            [v.name for v in (*declaration.states, *declaration.reports)],
        )
        slots = zip(declaration.states, step.code.outputs, strict=False)
        pinned = {
            s: new[v.name].astype(v.dtype) for v, s in slots if v.name in new and isinstance(s, int)
        }
        state = [old[v.name].astype(v.dtype) for v in declaration.states]
        values = dict(zip(names, step.replay(choose, [*state, *x], pinned), strict=True))
        return replicas, densities, {name: values[name] for name in self.curved}
