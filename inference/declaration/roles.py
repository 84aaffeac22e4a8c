"""Which of the sites behind the first carry are parameters of it, and not the initial state."""

from math import prod
from typing import Any, NamedTuple

import numpy as np

from cardiozoo.inference.declaration.dependence import affine_operands
from cardiozoo.inference.declaration.fold import Fold
from cardiozoo.inference.declaration.graph import Node, Var
from cardiozoo.inference.declaration.program import site_p
from cardiozoo.inference.declaration.sites import unwrap

Names = frozenset[str]


class _Direct(NamedTuple):
    """The sites that reach a variable without passing through another site."""

    sites: Names = frozenset()
    centred: Names = frozenset()  # normals of mean zero that have met only affine operations
    scaled: Names = frozenset()  # those of them that another site has multiplied


def start_parameters(fold: Fold) -> Names:
    """As `tau` in `x0 ~ Normal(0, tau)`, and `mu` and `tau` in `x0 = mu + tau * z`."""
    if len(fold.initial) < 2:
        return frozenset()
    sites = fold.survey.sites

    def rank(name: str) -> tuple[int, int]:
        return prod(sites[name].site.shape), list(sites).index(name)

    def rule(node: Node, facts: list[_Direct]) -> list[_Direct]:
        if node.primitive is site_p:
            own = fold.initial & {node.params["site"].name}
            return [_Direct(own, own if own and _is_centred(fold, node) else frozenset())]
        found = _Direct(
            *(frozenset().union(*parts) for parts in zip(_Direct(), *facts, strict=True))
        )
        if found.centred:
            centred = frozenset().union(*(f.centred for f in facts[affine_operands(node)]))
            found = found._replace(centred=centred)
        is_product = node.name in ("mul", "div", "dot_general") and all(f.sites for f in facts)
        if is_product and found.centred:
            found = found._replace(scaled=found.scaled | {max(found.centred, key=rank)})
        return [found] * len(node.outputs)

    facts = fold.graph.propagate({}, lambda _: _Direct(), rule)
    entries = [facts[var] for var in fold.first if isinstance(var, Var)]
    states = frozenset().union(*(entry.scaled or entry.sites for entry in entries))
    states |= {name for name in fold.initial if sites[name].site.kind == "discrete"}
    nodes = fold.survey.nodes
    return frozenset(
        n for n in fold.initial - states if not fold.unknown_in(nodes[n].inputs) & states
    )


def _is_centred(fold: Fold, node: Node) -> bool:
    if node.params["site"].family not in ("Normal", "MultivariateNormal"):
        return False
    distribution: Any = unwrap(node.params["tree"].unflatten(node.inputs)[0])
    loc = distribution.loc
    while (made := fold.graph.producer.get(loc)) and made.name == "broadcast_in_dim":
        loc = made.inputs[0]
    number = fold.number(loc)
    return number is not None and not np.any(number)
