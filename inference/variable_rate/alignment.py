"""Which inputs of a jaxpr reach an output element by element, so that the Jacobian is diagonal.

The analysis is sound: an operation keeps elements apart only if it is listed here.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jax.extend import core

from cardiozoo.inference.declaration.graph import inner_jaxprs, opened

_ELEMENTWISE = frozenset(
    "add add_any sub neg mul div select_n convert_element_type copy copy_p broadcast_in_dim "
    "squeeze expand_dims".split()
)


class Reach(NamedTuple):
    sources: frozenset[str] = frozenset()
    mixed: bool = False  # some element rests on another element of a source


def reach(jaxpr: core.Jaxpr, labels: Sequence[str | None]) -> list[Reach]:
    """`labels` names each input of interest, and is None for the others."""
    return _follow(jaxpr, [Reach(frozenset([] if name is None else [name])) for name in labels])


def _size(atom: Any) -> int:
    return atom.aval.size


def _follow(jaxpr: core.Jaxpr, inputs: Sequence[Reach]) -> list[Reach]:
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def of(atom: Any) -> Reach:
        return Reach() if isinstance(atom, core.Literal) else known.get(atom, Reach())

    for eqn in jaxpr.eqns:
        used = [atom for atom in eqn.invars if of(atom).sources]
        if not used:
            continue
        if eqn.primitive.name in ("jit", "pjit"):
            outputs = _follow(
                opened(next(inner_jaxprs(eqn.params))), [of(atom) for atom in eqn.invars]
            )
        else:
            apart = eqn.primitive.name in _ELEMENTWISE and all(
                _size(atom) == _size(eqn.outvars[0]) and not of(atom).mixed for atom in used
            )
            sources = frozenset().union(*(of(atom).sources for atom in used))
            outputs = [Reach(sources, not apart)] * len(eqn.outvars)
        known.update(zip(eqn.outvars, outputs, strict=True))
    return [of(atom) for atom in jaxpr.outvars]
