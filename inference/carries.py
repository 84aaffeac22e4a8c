"""A filter's carry as the named arrays that a stream saves, and back from every earlier format."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from cardiozoo.inference.declaration.declaration import Reading
from cardiozoo.inference.declaration.program import mark_site, program_of
from cardiozoo.inference.declaration.sites import Site, describe_site
from cardiozoo.inference.errors import DeclarationError
from cardiozoo.inference.particle.randomness import RandomWords

FORMAT_VERSION = 3
OTHER_STATES = "The model's states differ from those that the stream holds."
Arrays = dict[str, np.ndarray]


def to_arrays(carry: Any, prefix: str) -> Arrays:
    leaves = jax.tree.leaves_with_path(carry)
    return {prefix + jax.tree_util.keystr(path): np.asarray(leaf) for path, leaf in leaves}


def from_arrays(like: Any, prefix: str, arrays: Arrays, kernel: Any) -> Any:
    """Empty arrays come and go with the model's reports, so they do not count."""
    own = {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}
    own, expected = _upgraded(own, kernel), to_arrays(like, "")
    shapes = ({name: a.shape for name, a in side.items() if a.size} for side in (expected, own))
    if next(shapes) != next(shapes):
        raise DeclarationError(OTHER_STATES)
    leaves = jax.device_put([own.get(name, empty) for name, empty in expected.items()])
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def as_it_began(reading: Reading, arrays: Arrays) -> Reading:
    """Format 1 took a masked prior as proper. A flat start leaves a root in the carry."""
    old = reading.declaration
    is_masked = any(site.is_flat and site.can_sample for site in old.initial.sites)
    if not is_masked or any(name.endswith(".root") for name in arrays):
        return reading

    def proper(site: Site, distribution: Any, data: Any) -> Array:
        kind = describe_site(site.name, distribution, site.shape, site.observed).kind
        own = replace(site, is_flat=False, kind=kind) if site.is_flat else site
        return mark_site(own, distribution, data)

    start = program_of(lambda: old.initial.replay(proper))
    return reading._replace(declaration=replace(old, initial=start))


def _upgraded(arrays: Arrays, kernel: Any) -> Arrays:
    """In formats 1 and 2, the MAP and the variable-rate filters had carries of their own."""
    if ".particles.covariance" not in arrays:
        old = {".survivors": ".particles", ".scouts": ".memory"}
        return {
            next((new + n.removeprefix(o) for o, new in old.items() if n.startswith(o)), n): array
            for n, array in arrays.items()
        }
    # The variable-rate filter had its particles first, and resampled at the end of a step.
    last = {name: np.moveaxis(a, 0, -1) for name, a in arrays.items() if a.ndim}
    names = [f".particles.mean[{name!r}]" for name, _ in kernel.split.linear.states.shapes]
    if set(names) != {name for name in last if name.startswith(".particles.mean")}:
        raise DeclarationError(OTHER_STATES)
    count, state = len(last[".log_weights"]), ".particles.values"
    means = [np.zeros((0, count)), *(last[name].reshape(-1, count) for name in names)]
    return {
        n.replace(state, ".particles.state", 1): a for n, a in last.items() if n.startswith(state)
    } | {
        ".particles.belief.mean": np.concatenate(means),
        ".particles.belief.covariance": last[".particles.covariance"],
        ".log_weights": last[".log_weights"],
        ".position": np.asarray(RandomWords(jax.device_put(arrays[".position"])).rewound()),
    }
