"""A site's distribution and data as a list of arrays, in the same order in every process.

NumPyro lists a distribution's fields from a set, so `loc` comes before `scale` in only some.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Any

import jax
from numpyro.distributions import Distribution


@dataclass(frozen=True)
class Packing:
    tree: Any
    places: tuple[int, ...]  # of each operand among the tree's leaves
    outline: Any = field(compare=False, repr=False)  # the tree, with fields sorted by name

    def unflatten(self, operands: Sequence[Any]) -> Any:
        placed = dict(zip(self.places, operands, strict=True))
        return self.tree.unflatten([placed[place] for place in range(len(placed))])


def pack(item: Any) -> tuple[list[Any], Packing]:
    leaves, tree = jax.tree.flatten(item)
    places, outline = _sorted(tree, count())
    return [leaves[place] for place in places], Packing(tree, places, outline)


def _sorted(tree: Any, numbers: Iterator[int]) -> tuple[tuple[int, ...], Any]:
    if (node := tree.node_data()) is None:
        return (next(numbers),), "leaf"
    (kind, fixed), children = node, [_sorted(child, numbers) for child in tree.children()]
    if issubclass(kind, Distribution):
        children = _by_name(kind.gather_pytree_data_fields(), children)
        fixed = _by_name(kind.gather_pytree_aux_fields(), fixed)
    places = tuple(place for own, _ in children for place in own)
    return places, (kind, fixed, [outline for _, outline in children])


def _by_name(names: Sequence[str], values: Any) -> Any:
    """A class that flattens itself in another way keeps its own order."""
    if not isinstance(values, tuple | list) or len(values) != len(names):
        return values
    return [values[names.index(name)] for name in sorted(names)]
