"""A reading as a method takes it on: whole, or one independent member of a plate at a time."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cardiozoo.inference.declaration.declaration import Reading
from cardiozoo.inference.declaration.members import Members
from cardiozoo.inference.result import DRAWS, SITE_GROUPS, Groups, dataset, merged, stem_of

# How a statistic of all members follows from that of each.
_POOLED: dict[str, Any] = {
    "log_evidence_increment": np.sum,
    "log_density_increment": np.sum,
    "ess": np.min,
    "distinct_ancestors": np.min,
}


class Job(NamedTuple):
    written: Reading
    prepared: Reading  # in the form that suits the method
    members: Members | None

    @property
    def unit(self) -> Reading:
        return next(self.units())

    @property
    def size(self) -> int:
        return self.members.axes.size if self.members else 1

    @property
    def numbers(self) -> Any:
        """A pytree of all its arrays."""
        readings = self.written, self.prepared, self.members and self.members.template
        return [reading and reading[:2] for reading in readings]

    def with_numbers(self, numbers: Any) -> "Job":
        def filled(reading: Reading, own: Any) -> Reading:
            return reading._replace(declaration=own[0], xs=own[1])

        members = self.members and Members(
            self.members.axes, filled(self.members.template, numbers[2])
        )
        return Job(filled(self.written, numbers[0]), filled(self.prepared, numbers[1]), members)

    def units(self) -> Iterator[Reading]:
        if self.members is None:
            return iter([self.prepared])
        return map(self.members.reading, range(self.members.axes.size))


def over_members(
    job: Job, function: Callable[..., Any], key: Array, in_turn: bool = True, *each: Any
) -> Any:
    """In traced code, `function(reading, key, *each)`. Members lie on the first axis of `each` and
    of the result, and a job without members is one."""
    if (members := job.members) is None:
        found = function(job.prepared, key, *jax.tree.map(lambda a: a[0], each))
        return jax.tree.map(lambda a: jnp.asarray(a)[None], found)

    def one(inputs: Any) -> Any:
        return function(members.reading(inputs[0]), *inputs[1:])

    inputs = jnp.arange(members.axes.size), jax.random.split(key, members.axes.size), *each
    return jax.lax.map(one, inputs) if in_turn else jax.vmap(one)(inputs)


def join_members(job: Job, results: Iterable[Groups]) -> Groups:
    """The groups of the whole plate, from those of each member."""
    assert job.members is not None
    axes, declaration = job.members.axes, job.prepared.declaration
    shared = {v.name for v in (*declaration.states, *declaration.reports)} - axes.variables.keys()
    parts: dict[tuple[str, tuple[Any, ...]], dict[str, list[np.ndarray]]] = {}
    for groups in results:
        for group, data in groups.items():
            for name, variable in data.data_vars.variables.items():
                leading = tuple(dim for dim in variable.dims if dim in DRAWS)
                parts.setdefault((group, leading), {}).setdefault(str(name), []).append(
                    variable.values
                )

    def joined(group: str, leading: Any, name: str, arrays: list[np.ndarray]) -> np.ndarray:
        own = axes.sites if group in SITE_GROUPS else axes.variables
        stem = name if name in own or name in shared else stem_of(name)
        if group == "sample_stats" and name in _POOLED:
            return _POOLED[name](arrays, axis=0)
        if group not in SITE_GROUPS and stem in shared:
            return arrays[0]
        widest = np.max(
            [array.shape for array in arrays], 0
        )  # members may reach unequal categories
        arrays = [np.pad(a, [(0, extra) for extra in widest - a.shape]) for a in arrays]
        return np.stack(arrays, len(leading) + own.get(stem, 0))

    whole: Groups = {}
    for (group, leading), variables in parts.items():
        data = dataset({n: joined(group, leading, n, a) for n, a in variables.items()}, leading)
        whole[group] = merged(whole[group], data) if group in whole else data
    return whole
