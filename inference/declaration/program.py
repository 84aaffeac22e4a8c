"""A traced piece of a model that can be replayed with any rule for its sample sites.

Every number is lifted out of the trace. Two readings that differ only in their numbers share one
`Code`, so JAX compiles a method once for both.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary, WeakValueDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from numpyro.distributions import Distribution

from cardiozoo.inference.declaration.sites import Observation, Site

Choose = Callable[[Site, Distribution, Observation | None], Array]
"""Gives a site's value from its distribution and, if it is observed, its data."""

_site_p = core.Primitive("site")
_site_p.def_abstract_eval(lambda *_, site, tree: jax.core.ShapedArray(site.shape, site.dtype))


def mark_site(site: Site, distribution: Distribution, data: Observation | None) -> Array:
    """Record a sample statement in the trace under way, and return its unknown value."""
    leaves, tree = jax.tree.flatten((distribution, data))
    return _site_p.bind(*map(jnp.asarray, leaves), site=site, tree=tree)


class Instruction(NamedTuple):
    primitive: core.Primitive
    params: dict[str, Any]
    inputs: tuple[Any, ...]  # slot numbers, or literals that stay in the code
    outputs: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Code:
    """Instructions over numbered slots. Traces that compute the same thing share one instance."""

    instructions: tuple[Instruction, ...]
    constants: tuple[int, ...]
    inputs: tuple[int, ...]
    outputs: tuple[Any, ...]


_codes: WeakValueDictionary[Hashable, Code] = WeakValueDictionary()
_jaxpr_prints: WeakKeyDictionary[Any, Hashable] = WeakKeyDictionary()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Program:
    constants: list[Any]
    code: Code = field(metadata={"static": True})

    @property
    def sites(self) -> tuple[Site, ...]:
        return tuple(i.params["site"] for i in self.code.instructions if i.primitive is _site_p)

    def also_returning(self, sites: Sequence[Site]) -> "Program":
        marked = (i for i in self.code.instructions if i.primitive is _site_p)
        slots = {i.params["site"]: i.outputs[0] for i in marked}
        outputs = (*self.code.outputs, *(slots[site] for site in sites))
        code = _codes.setdefault((self.code, *sites), replace(self.code, outputs=outputs))
        return Program(self.constants, code)

    def replay(self, choose: Choose, inputs: Sequence[Any] = ()) -> list[Any]:
        code = self.code
        slots = dict(zip(code.constants + code.inputs, [*self.constants, *inputs], strict=True))

        def fetch(atom: Any) -> Any:
            return atom.val if isinstance(atom, core.Literal) else slots[atom]

        for primitive, params, atoms, outputs in code.instructions:
            operands = [fetch(atom) for atom in atoms]
            if primitive is _site_p:
                site = params["site"]
                value = choose(site, *jax.tree.unflatten(params["tree"], operands))
                results = jnp.broadcast_to(jnp.asarray(value, site.dtype), site.shape)
            else:
                results = primitive.bind(*operands, **primitive.get_bind_params(params))
            slots.update(
                zip(outputs, results if primitive.multiple_results else [results], strict=True)
            )
        return [fetch(atom) for atom in code.outputs]


def lift(
    jaxpr: core.Jaxpr, constants: Sequence[Any], outputs: Sequence[Any], keep: Sequence[Any] = ()
) -> Program:
    """The part of `jaxpr` that returns `outputs`, and also computes `keep`."""
    equations = _needed(jaxpr.eqns, [*outputs, *keep])
    known = dict(zip(jaxpr.constvars, constants, strict=True))
    slots: dict[Any, int] = {var: slot for slot, var in enumerate(jaxpr.invars)}
    lifted: dict[int, Any] = {}
    slot_types = [_type(var) for var in jaxpr.invars]

    def allot(atom: Any) -> int:
        slot_types.append(_type(atom))
        return len(slot_types) - 1

    def place(atom: Any, keep_literal: bool = False) -> Any:
        if isinstance(atom, core.Literal):
            dtype = np.dtype(_type(atom)[1])
            if keep_literal or not jnp.issubdtype(dtype, jnp.floating):
                return atom
            lifted[slot := allot(atom)] = np.asarray(atom.val, dtype)
            return slot
        if atom not in slots:
            slots[atom] = allot(atom)
            if atom in known:
                lifted[slots[atom]] = known[atom]
        return slots[atom]

    instructions = []
    for eqn in equations:
        is_power = eqn.primitive.name == "pow"  # XLA simplifies only a known exponent
        atoms = tuple(place(atom, is_power and i == 1) for i, atom in enumerate(eqn.invars))
        targets = tuple(place(var) for var in eqn.outvars)
        instructions.append(Instruction(eqn.primitive, eqn.params, atoms, targets))
    results = tuple(place(atom) for atom in outputs)
    signature = _fingerprint((instructions, results, slot_types, tuple(lifted)))
    inputs = tuple(range(len(jaxpr.invars)))
    code = Code(tuple(instructions), tuple(lifted), inputs, results)
    return Program(list(lifted.values()), _codes.setdefault(signature, code))


def sites_behind(jaxpr: core.Jaxpr, outputs: Sequence[Any]) -> list[str]:
    """The sites whose values reach `outputs`, directly or through other sites."""
    needed = _needed(jaxpr.eqns, outputs)
    return [eqn.params["site"].name for eqn in needed if eqn.primitive is _site_p]


def inner_jaxprs(params: dict[str, Any]) -> Iterator[core.Jaxpr]:
    for value in params.values():
        for item in value if isinstance(value, tuple | list) else [value]:
            if isinstance(item, core.Jaxpr | core.ClosedJaxpr):
                yield _open(item)


def _open(jaxpr: Any) -> core.Jaxpr:
    return getattr(jaxpr, "jaxpr", jaxpr)


def _needed(equations: Sequence[Any], outputs: Iterable[Any]) -> list[Any]:
    live = {atom for atom in outputs if not isinstance(atom, core.Literal)}
    kept = []
    for eqn in reversed(equations):
        if live.intersection(eqn.outvars):
            kept.append(eqn)
            live.update(atom for atom in eqn.invars if not isinstance(atom, core.Literal))
    return kept[::-1]


def _type(atom: Any) -> tuple[tuple[int, ...], Any]:
    return atom.aval.shape, atom.aval.dtype


def _fingerprint(item: Any) -> Hashable:
    """A hashable value that two traces share only if they compute the same thing."""
    if item is None or type(item) in (int, bool, str):
        return item
    if isinstance(item, tuple | list):
        return tuple(map(_fingerprint, item))
    if isinstance(item, core.Literal):
        return "literal", _fingerprint(np.asarray(item.val))
    if isinstance(item, core.Jaxpr | core.ClosedJaxpr):
        if item not in _jaxpr_prints:  # JAX reuses the jaxprs of its own functions
            _jaxpr_prints[item] = _fingerprint_jaxpr(_open(item), getattr(item, "consts", ()))
        return _jaxpr_prints[item]
    if isinstance(item, np.ndarray | jax.Array):
        return item.shape, item.dtype, np.asarray(item).tobytes()
    if isinstance(item, dict):
        return tuple((key, _fingerprint(value)) for key, value in item.items())
    if type(item).__name__ == "WrappedFun":  # a derivative rule, made anew by every trace
        return item.debug_info.func_src_info
    return item if isinstance(item, Hashable) else repr(item)


def _fingerprint_jaxpr(jaxpr: core.Jaxpr, constants: Sequence[Any]) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(atoms: Iterable[Any]) -> list[Any]:
        return [
            a if isinstance(a, core.Literal) else (numbers.setdefault(a, len(numbers)), _type(a))
            for a in atoms
        ]

    head = name([*jaxpr.constvars, *jaxpr.invars])
    body = [(e.primitive, e.params, name(e.invars), name(e.outvars)) for e in jaxpr.eqns]
    return _fingerprint((head, body, name(jaxpr.outvars), list(constants)))
