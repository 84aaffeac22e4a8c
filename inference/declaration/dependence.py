"""How each output of a jaxpr depends on its inputs: not at all, affinely, or otherwise.

The analysis is sound: an operation counts as affine only if it is listed here.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.extend import core

from cardiozoo.inference.declaration.program import inner_jaxprs

Sources = frozenset[Any]

_AFFINE = frozenset(
    "add add_any sub neg reduce_sum cumsum broadcast_in_dim reshape squeeze expand_dims transpose "
    "rev slice concatenate stack unstack split pad tile copy copy_p device_put".split()
)
_PRODUCTS = frozenset(["mul", "dot_general", "conv_general_dilated"])
_CALLS = frozenset(["jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2"])
# Affine in these operands while the others (indices, predicates, divisors) are held fixed.
_AFFINE_OPERANDS = {
    "div": slice(0, 1),
    "gather": slice(0, 1),
    "dynamic_slice": slice(0, 1),
    "dynamic_update_slice": slice(0, 2),
    "scatter": slice(0, 3, 2),
    "scatter-add": slice(0, 3, 2),
    "select_n": slice(1, None),
    "triangular_solve": slice(1, 2),
}


class Dependence(NamedTuple):
    sources: Sources = frozenset()
    bent: frozenset[tuple[Any, str]] = frozenset()  # (source, the nonlinear operation it met)
    products: frozenset[tuple[Sources, Sources]] = frozenset()  # affine in either side, not both


def dependence(jaxpr: core.Jaxpr, inputs: Sequence[Hashable | None]) -> list[Dependence]:
    """`inputs` labels each input of the jaxpr with its source, or None for a constant."""
    seeds = [Dependence(frozenset([] if label is None else [label])) for label in inputs]
    return _propagate(jaxpr, seeds)


def _propagate(jaxpr: core.Jaxpr, inputs: Sequence[Dependence]) -> list[Dependence]:
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def of(atom: Any) -> Dependence:
        return Dependence() if isinstance(atom, core.Literal) else known.get(atom, Dependence())

    for eqn in jaxpr.eqns:
        operands = [of(atom) for atom in eqn.invars]
        if any(operand.sources for operand in operands):
            known.update(zip(eqn.outvars, _apply(eqn, operands), strict=True))
    return [of(atom) for atom in jaxpr.outvars]


def _apply(eqn: Any, operands: list[Dependence]) -> list[Dependence]:
    name = eqn.primitive.name
    if name in _CALLS:
        return _propagate(next(inner_jaxprs(eqn.params)), operands)
    if name == "cond":
        branches = [_propagate(branch, operands[1:]) for branch in inner_jaxprs(eqn.params)]
        index = _bend(operands[0], name)
        return [_join([index, *outputs]) for outputs in zip(*branches, strict=True)]
    if name in _PRODUCTS and all(operand.sources for operand in operands):
        pair = (operands[0].sources, operands[1].sources)
        shared = frozenset((source, "a square") for source in pair[0] & pair[1])
        result = _join([*operands, Dependence(bent=shared, products=frozenset([pair]))])
    else:
        affine = range(len(operands))[_affine_operands(eqn)]
        result = _join([o if i in affine else _bend(o, name) for i, o in enumerate(operands)])
    return [result] * len(eqn.outvars)


def _affine_operands(eqn: Any) -> slice:
    name = eqn.primitive.name
    if not jnp.issubdtype(eqn.outvars[0].aval.dtype, jnp.floating):
        return slice(0)
    is_identity = name == "convert_element_type" or (name == "integer_pow" and eqn.params["y"] == 1)
    if name in _AFFINE or name in _PRODUCTS or is_identity:
        return slice(None)
    return _AFFINE_OPERANDS.get(name, slice(0))


def _bend(operand: Dependence, operation: str) -> Dependence:
    straight = operand.sources - {source for source, _ in operand.bent}
    return operand._replace(bent=operand.bent | {(source, operation) for source in straight})


def _join(parts: Sequence[Dependence]) -> Dependence:
    return Dependence(*(frozenset().union(*sets) for sets in zip(*parts, strict=True)))
