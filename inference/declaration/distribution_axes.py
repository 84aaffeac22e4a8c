"""Takes one axis out of a sample site whose elements along it are independent."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpyro.distributions as dist
from numpyro.distributions import Distribution, constraints

from cardiozoo.inference.declaration.graph import Node
from cardiozoo.inference.declaration.sites import WRAPPERS, Observation, Site


class MixesError(Exception):
    """Something combines the elements along an axis. The message names it."""


@dataclass(frozen=True)
class _Leaf:
    place: int
    shape: tuple[int, ...]


def leaf_axes(node: Node, axis: int, broadcast: bool = False) -> list[int | None]:
    """Each operand's axis that lines up with a site's `axis`; with `broadcast`, those of size 1."""
    site, leaves = node.params["site"], [_Leaf(i, v.shape) for i, v in enumerate(node.inputs)]
    distribution, data = node.params["tree"].unflatten(leaves)
    size, back = site.shape[axis], len(site.shape) - axis
    found = dict(_of_distribution(distribution, back, size))
    found |= {leaf: len(leaf.shape) - back for leaf in jax.tree.leaves(data)}
    sizes = (1, size) if broadcast else (size,)
    return [
        own if (own := found.get(leaf, -1)) >= 0 and leaf.shape[own] in sizes else None
        for leaf in leaves
    ]


def one_element(
    node: Node, axis: int, operands: list[Any]
) -> tuple[Site, Distribution, Observation | None]:
    """The site of one element, from operands whose `leaf_axes` have size 1."""
    site, axes = node.params["site"], leaf_axes(node, axis, broadcast=True)
    leaves = [v if a is None else v.squeeze(a) for v, a in zip(operands, axes, strict=True)]
    distribution, data = node.params["tree"].unflatten(leaves)
    back = len(site.shape) - axis
    site = replace(
        site,
        shape=_drop(site.shape, back),
        noise_shape=(*site.noise_shape[:axis], *site.noise_shape[axis + 1 :]),
        plates=tuple((name, a + (a < -back)) for name, a in site.plates if a != -back),
    )
    return site, _without_axis(distribution, back), data


def _of_distribution(distribution: Any, back: int, size: int) -> Iterator[tuple[_Leaf, int]]:
    """`back` counts the axis from the end of the distribution's values."""
    batch_back = back - distribution.event_dim
    if isinstance(mask := getattr(distribution, "_mask", None), _Leaf) and batch_back > 0:
        yield mask, len(mask.shape) - batch_back
    if isinstance(distribution, WRAPPERS):
        yield from _of_distribution(distribution.base_dist, back, size)
        return
    if batch_back < 1:
        raise MixesError(f"the distribution {type(distribution).__name__}")
    for field in type(distribution).gather_pytree_data_fields():
        for part in jax.tree.leaves(vars(distribution).get(field), _is_distribution):
            if _is_distribution(part):
                yield from _of_distribution(part, _inside(distribution, part, batch_back), size)
                continue
            rule = distribution.arg_constraints.get(field, constraints.dependent)
            events = [0, 1, 2] if constraints.is_dependent(rule) else [rule.event_dim]
            axes = [len(part.shape) - event_dim - batch_back for event_dim in events]
            yield part, next((a for a in axes if a >= 0 and part.shape[a] == size), axes[0])


def _without_axis(distribution: Any, back: int) -> Distribution:
    """Mends the shapes that a distribution keeps beside its arrays."""
    batch_back = back - distribution.event_dim
    batch_shape = _drop(distribution.batch_shape, batch_back)
    if isinstance(distribution, WRAPPERS):
        base = _without_axis(distribution.base_dist, back)
        if isinstance(distribution, dist.Independent):
            return base.to_event(distribution.reinterpreted_batch_ndims - (batch_back < 1))
        is_masked = isinstance(distribution, dist.MaskedDistribution)
        return base.mask(distribution._mask) if is_masked else base.expand(batch_shape)

    def mend(part: Any) -> Any:
        is_nested = _is_distribution(part)
        return _without_axis(part, _inside(distribution, part, batch_back)) if is_nested else part

    new = copy.copy(distribution)
    for field in type(distribution).gather_pytree_data_fields() & vars(distribution).keys():
        setattr(new, field, jax.tree.map(mend, vars(new)[field], is_leaf=_is_distribution))
    new._batch_shape = batch_shape
    return new


def _inside(outer: Distribution, part: Distribution, batch_back: int) -> int:
    """A mixture's components have a batch axis more than it has."""
    return batch_back + part.event_dim + max(len(part.batch_shape) - len(outer.batch_shape), 0)


def _drop(shape: tuple[int, ...], back: int) -> tuple[int, ...]:
    return tuple(size for axis, size in enumerate(shape) if axis != len(shape) - back)


def _is_distribution(item: Any) -> bool:
    return isinstance(item, Distribution)
