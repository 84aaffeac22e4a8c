"""Which inputs of a jaxpr reach an output element by element, so that the Jacobian is diagonal.

The analysis is sound: an operation keeps elements apart only if it is listed here.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from cardiozoo.inference.declaration.dependence import facts_of_outputs
from cardiozoo.inference.declaration.graph import Node

_ELEMENTWISE = frozenset(
    "add add_any sub neg mul div select_n convert_element_type copy copy_p broadcast_in_dim "
    "squeeze expand_dims".split()
)


class Reach(NamedTuple):
    sources: frozenset[str] = frozenset()
    mixed: bool = False  # some element rests on another element of a source


def reach(closed: Any, labels: Sequence[str | None]) -> list[Reach]:
    """`labels` names each input of interest, and is None for the others."""
    seeds = [Reach(frozenset([] if name is None else [name])) for name in labels]
    return facts_of_outputs(closed, seeds, lambda _: Reach(), _rule)


def _rule(node: Node, operands: list[Reach]) -> Reach:
    sources = frozenset[str]().union(*(operand.sources for operand in operands))
    size = node.outputs[0].aval.size
    sizes = [v.aval.size for v, own in zip(node.inputs, operands, strict=False) if own.sources]
    is_apart = node.name in _ELEMENTWISE and set(sizes) <= {size}
    return Reach(sources, bool(sources) and (not is_apart or any(own.mixed for own in operands)))
