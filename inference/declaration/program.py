"""A traced piece of a model that can be replayed with any rule for its sample sites.

Every number is lifted out of the trace. Two readings that differ only in their numbers share one
`Code`, so JAX compiles a method once for both.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary, WeakValueDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from numpyro.distributions import Distribution

from cardiozoo.inference.declaration.graph import (
    MARKS,
    Graph,
    Var,
    inner_jaxprs,
    opened,
    primitives_in,
)
from cardiozoo.inference.declaration.packing import pack
from cardiozoo.inference.declaration.sites import Observation, Site

Choose = Callable[[Site, Distribution, Observation | None], Array]
"""Gives a site's value from its distribution and, if it is observed, its data."""

site_p = core.Primitive("site")
site_p.def_abstract_eval(lambda *_, site, tree: jax.core.ShapedArray(site.shape, site.dtype))
MARKS.add(site_p)


def mark_site(site: Site, distribution: Distribution, data: Observation | None) -> Array:
    """Record a sample statement in the trace under way, and return its unknown value."""
    leaves, tree = pack((distribution, data))
    return site_p.bind(*map(jnp.asarray, leaves), site=site, tree=tree)


class Instruction(NamedTuple):
    primitive: core.Primitive
    params: dict[str, Any]
    inputs: tuple[Any, ...]  # slot numbers, or literals that stay in the code
    outputs: tuple[int, ...]


class Rule(NamedTuple):
    """Stands for a derivative rule in a signature."""

    place: str  # "name at file:line"


@dataclass(frozen=True, eq=False)
class Code:
    """Instructions over numbered slots. Traces that compute the same thing share one instance."""

    instructions: tuple[Instruction, ...]
    constants: tuple[int, ...]
    inputs: tuple[int, ...]
    outputs: tuple[Any, ...]
    types: tuple[tuple[tuple[int, ...], Any], ...]  # each slot's shape and dtype
    signature: Hashable = field(repr=False)

    @cached_property
    def site_slots(self) -> dict[Site, int]:
        return {i.params["site"]: i.outputs[0] for i in self.instructions if i.primitive is site_p}

    @cached_property
    def primitives(self) -> frozenset[str]:
        opaque = "custom_vjp_call"
        calls = (i.params for i in self.instructions if i.primitive.name != opaque)
        inner = (primitives_in(jaxpr) for params in calls for jaxpr in inner_jaxprs(params))
        return frozenset(i.primitive.name for i in self.instructions).union(*inner)


_codes: WeakValueDictionary[Hashable, Code] = WeakValueDictionary()
_jaxpr_prints: WeakKeyDictionary[Any, Hashable] = WeakKeyDictionary()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Program:
    constants: list[Any]
    code: Code = field(metadata={"static": True})

    @property
    def sites(self) -> tuple[Site, ...]:
        return tuple(self.code.site_slots)

    def returning(self, slots: Sequence[Any]) -> "Program":
        key = self.code, _fingerprint(slots)
        code = _codes.setdefault(key, replace(self.code, outputs=tuple(slots), signature=key))
        return Program(self.constants, code)

    def replay(
        self, choose: Choose, inputs: Sequence[Any] = (), pinned: Mapping[int, Any] | None = None
    ) -> list[Any]:
        """The `pinned` slots hold the given values, whatever their instructions compute."""
        code, pinned = self.code, pinned or {}
        slots = dict(zip(code.constants + code.inputs, [*self.constants, *inputs], strict=True))

        def fetch(atom: Any) -> Any:
            return atom.val if isinstance(atom, core.Literal) else slots[atom]

        for primitive, params, atoms, outputs in code.instructions:
            operands = [fetch(atom) for atom in atoms]
            if primitive is site_p:
                site = params["site"]
                value = choose(site, *params["tree"].unflatten(operands))
                results: Any = jnp.broadcast_to(jnp.asarray(value, site.dtype), site.shape)
            else:
                results = primitive.bind(*operands, **primitive.get_bind_params(params))
            results = results if primitive.multiple_results else [results]
            slots.update((s, pinned.get(s, r)) for s, r in zip(outputs, results, strict=True))
        return [fetch(atom) for atom in code.outputs]


def lift(
    graph: Graph,
    inputs: Sequence[Var],
    outputs: Sequence[Var],
    given: Mapping[Var, Any] | None = None,
    keep: Sequence[Var] = (),
) -> Program:
    """The part of `graph` that returns `outputs`, and also computes `keep`.

    `given` holds the values of variables that are to count as constants.
    """
    known = graph.constants | dict(given or {})
    slots: dict[Var, int] = {var: slot for slot, var in enumerate(inputs)}
    nodes = graph.behind([*outputs, *keep], known.keys() | slots.keys())
    lifted: dict[int, Any] = {}
    types = [_type(var) for var in inputs]

    def place(var: Var, keep_literal: bool = False) -> Any:
        is_float = var.literal is not None and jnp.issubdtype(var.aval.dtype, jnp.floating)
        if var.literal is not None and (keep_literal or not is_float):
            return var.literal
        if var not in slots:
            slots[var] = len(types)
            types.append(_type(var))
            if var in known:
                value = known[var]
                lifted[slots[var]] = np.asarray(value, var.aval.dtype) if is_float else value
        return slots[var]

    instructions = []
    for node in nodes:
        is_power = node.name == "pow"  # XLA simplifies only a known exponent
        atoms = tuple(place(var, is_power and i == 1) for i, var in enumerate(node.inputs))
        targets = tuple(place(Var(v.aval) if v in slots else v) for v in node.outputs)
        instructions.append(Instruction(node.primitive, node.params, atoms, targets))
    results = tuple(map(place, outputs))
    signature = _fingerprint((instructions, results, types, tuple(lifted), len(inputs)))
    given_slots = tuple(range(len(inputs)))
    code = Code(tuple(instructions), tuple(lifted), given_slots, results, tuple(types), signature)
    return Program(list(lifted.values()), _codes.setdefault(signature, code))


def program_of(function: Callable[..., Sequence[Any]], *inputs: Any) -> Program:
    """The program of a function of arrays that declares its sites with `mark_site`."""
    graph, outputs = Graph.of(lambda *args: list(function(*args)), *inputs)
    return lift(graph, graph.inputs, outputs, keep=site_values(graph))


def site_values(graph: Graph) -> list[Var]:
    return [node.outputs[0] for node in graph.nodes if node.primitive is site_p]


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
            _jaxpr_prints[item] = _fingerprint_jaxpr(opened(item), getattr(item, "consts", ()))
        return _jaxpr_prints[item]
    if isinstance(item, np.ndarray | jax.Array):
        return item.shape, item.dtype, np.asarray(item).tobytes()
    if isinstance(item, dict):
        own = (
            entry for entry in item.items() if entry[0] != "out_trees"
        )  # a new closure each time
        return tuple((key, _fingerprint(value)) for key, value in own)
    if type(item).__name__ == "WrappedFun":  # a derivative rule, made anew by every trace
        return Rule(item.debug_info.func_src_info)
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
