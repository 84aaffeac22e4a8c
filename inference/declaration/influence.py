"""What each part of a step rests on, array by array, with its sites as the cuts."""

from collections.abc import Iterable
from typing import NamedTuple
from weakref import WeakKeyDictionary

import jax
import numpy as np

from cardiozoo.inference.declaration.declaration import Declaration, Reading
from cardiozoo.inference.declaration.program import Code, site_p
from cardiozoo.inference.declaration.sites import Site, unwrap

Slots = frozenset[int]


class Influence(NamedTuple):
    """Each value is a set of constants, inputs and sites' values, by their slots."""

    slots: dict[int, Slots]
    outputs: list[Slots]
    distributions: dict[str, Slots]
    parameters: dict[str, Slots]  # of the distributions, without their masks
    data: dict[str, Slots]


_found: WeakKeyDictionary[Code, Influence] = WeakKeyDictionary()


def influence(code: Code) -> Influence:
    if code not in _found:
        _found[code] = _follow(code)
    return _found[code]


def _follow(code: Code) -> Influence:
    found = Influence({s: frozenset([s]) for s in (*code.constants, *code.inputs)}, [], {}, {}, {})

    def behind(atoms: Iterable[object]) -> Slots:
        return frozenset().union(*(found.slots[atom] for atom in atoms if isinstance(atom, int)))

    for primitive, params, atoms, outputs in code.instructions:
        if primitive is site_p:
            name = params["site"].name
            distribution, data = params["tree"].unflatten(atoms)
            found.distributions[name] = behind(jax.tree.leaves(distribution))
            found.parameters[name] = behind(jax.tree.leaves(unwrap(distribution)))
            found.data[name] = behind(jax.tree.leaves(data))
            found.slots[outputs[0]] = frozenset(outputs)
        else:
            found.slots.update(dict.fromkeys(outputs, behind(atoms)))
    found.outputs.extend(behind([atom]) for atom in code.outputs)
    return found


def _spread(code: Code, seeds: Iterable[int], states: int) -> set[int]:
    """The seeds, and each old state or observed value that they reach over any number of steps."""
    flow, found = influence(code), set(seeds)
    causes = dict(zip(code.inputs[:states], flow.outputs, strict=False))
    causes |= {slot: flow.data[site.name] for site, slot in code.site_slots.items()}
    while new := {slot for slot, own in causes.items() if own & found} - found:
        found |= new
    return found


def reached(code: Code, seeds: Iterable[int], states: int) -> set[str]:
    """The sites whose densities the `seeds` reach."""
    flow, found = influence(code), _spread(code, seeds, states)
    return {name for name, own in flow.distributions.items() if (own | flow.data[name]) & found}


def uncertain_slots(declaration: Declaration) -> set[int]:
    """The old states and sites' values that stay random when no datum is missing."""
    start, code = declaration.initial.code, declaration.transition.code
    drawn, first = set(start.site_slots.values()), influence(start).outputs
    seeds = {slot for slot, own in zip(code.inputs, first, strict=False) if own & drawn}
    seeds |= {slot for site, slot in code.site_slots.items() if not site.observed}
    return _spread(code, seeds, len(declaration.states))


def known_states(declaration: Declaration) -> set[str]:
    """Those that follow from the inputs and the data, such as a step counter."""
    uncertain, slots = uncertain_slots(declaration), declaration.transition.code.inputs
    return {v.name for v, s in zip(declaration.states, slots, strict=False) if s not in uncertain}


def used_slots(declaration: Declaration) -> Slots:
    """What the next state or any site rests on directly."""
    flow = influence(declaration.transition.code)
    causes = *flow.outputs[: len(declaration.states)], *flow.distributions.values()
    return frozenset().union(*causes, *flow.data.values())


def feeding_back(reading: Reading) -> list[Site]:
    """The observed sites that have gaps, and whose values the model goes on to use."""
    declaration = reading.declaration
    code, used = declaration.transition.code, used_slots(declaration)
    slots = (*code.constants, *code.inputs[len(declaration.states) :])
    arrays = dict(zip(slots, (*declaration.transition.constants, *reading.xs), strict=True))

    def has_gaps(site: Site) -> bool:
        own = [arrays[slot] for slot in influence(code).data[site.name] if slot in arrays]
        known = [a for a in own if not isinstance(a, jax.core.Tracer) and a.dtype.kind == "f"]
        return any(np.isnan(array).any() for array in known)

    return [s for s in declaration.observed_sites if code.site_slots[s] in used and has_gaps(s)]
