"""Finds the modes that a model can reach, and the branches between them that it allows.

A mode is a joint value of the discrete states. A branch is a mode with a joint value of the step's
discrete sites. It is left out only if its probability is zero whatever the inputs, the continuous
states and any traced parameters are.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from hashlib import blake2b
from itertools import compress, product
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cardiozoo.inference.declaration.declaration import Declaration, Layout, Variable
from cardiozoo.inference.declaration.influence import influence, uncertain_slots
from cardiozoo.inference.declaration.sites import Site
from cardiozoo.inference.errors import UnsupportedModelError
from cardiozoo.inference.speed.compiling import SOON, compiled
from cardiozoo.inference.switching.conditional import (
    discrete_sites,
    discrete_states,
    start_odds,
    step_odds,
)
from cardiozoo.inference.switching.known import partly_evaluate

MOST_MODES = 1024
_MOST_KEPT = 64  # graphs; a run asks for its own several times

Row = tuple[int, ...]


class Branches(NamedTuple):
    source: np.ndarray  # (branches,) mode numbers
    choice: np.ndarray  # (branches, elements of the discrete sites)
    target: np.ndarray


@dataclass(frozen=True)
class Graph:
    """Tuples, so that equal graphs share compiled code; the properties give arrays."""

    _modes: tuple[Row, ...]
    _first: tuple[tuple[int, Row, int], ...]
    _steps: tuple[tuple[int, Row, int], ...]

    def __hash__(self) -> int:
        return hash((len(self._modes), len(self._steps)))  # hashing every branch is slow

    @cached_property
    def modes(self) -> np.ndarray:
        return np.array(self._modes, int)

    @cached_property
    def first(self) -> Branches:
        return Branches(*(np.array(column, int) for column in zip(*self._first, strict=True)))

    @cached_property
    def steps(self) -> Branches:
        return Branches(*(np.array(column, int) for column in zip(*self._steps, strict=True)))

    def keeping(self, branches: np.ndarray) -> "Graph":
        """With none to keep the data are impossible, which a run on the whole graph reports."""
        return Graph(
            self._modes, self._first, tuple(compress(self._steps, branches)) or self._steps
        )


_found: dict[Any, Graph] = {}


def obstacle_to_switching(declaration: Declaration) -> str | None:
    sites = (*declaration.transition.sites, *declaration.initial.sites)
    for site in sites:
        if not site.observed and site.kind == "other":
            return f"site '{site.name}' is {site.family}, neither Gaussian nor discrete"
        if not site.observed and site.kind == "discrete" and site.categories is None:
            return f"site '{site.name}' is {site.family}, whose values cannot be listed"
    latent = {site.name for site in sites if site.kind == "discrete" and not site.observed}
    discrete = latent | {v.name for v in discrete_states(declaration)}
    if not discrete:
        return "it has no discrete state or site"
    code = declaration.transition.code
    flow, slots = influence(code), {slot: site for site, slot in code.site_slots.items()}
    slots |= dict(zip(code.inputs, declaration.states, strict=False))  # type: ignore[arg-type]
    continuous = {s for s in uncertain_slots(declaration) if slots[s].name not in discrete}
    for site in declaration.observed_sites:
        causes = (flow.distributions[site.name] | flow.data[site.name]) & continuous
        if causes and not site.has_gaussian_form:
            cause = slots[min(causes)].name
            return f"site '{site.name}' is {site.family}, not Gaussian, and rests on '{cause}'"
    try:
        find_graph(declaration)
    except UnsupportedModelError as error:
        return str(error)
    return None


def find_graph(declaration: Declaration) -> Graph:
    leaves, tree = jax.tree.flatten(declaration)
    numbers = [None if isinstance(a, jax.core.Tracer) else np.asarray(a).tobytes() for a in leaves]
    key = tree, tuple(n and blake2b(n).digest() for n in numbers)
    if (graph := _found.get(key)) is None:
        if len(_found) >= _MOST_KEPT:
            _found.clear()
        graph = _found[key] = _search(declaration)
    return graph


def _search(declaration: Declaration) -> Graph:
    states = discrete_states(declaration)
    leaves, tree = jax.tree.flatten(declaration)
    known = tuple(not isinstance(leaf, jax.core.Tracer) for leaf in leaves)
    stand_ins = [a if k else np.ones(a.shape, a.dtype) for a, k in zip(leaves, known, strict=True)]
    with jax.core.eval_context():  # once, for it is probed from every mode
        concrete = jax.tree.unflatten(tree, jax.device_put(stand_ins))

    def leaving(mode: Row | None, choices: list[Row]) -> list[tuple[Row, Row]]:
        with jax.core.eval_context():  # the answer is needed now, even under jit
            place = None if mode is None else np.array(mode, int)
            answers = _probe(concrete, known, place, np.array(choices, int))
        found = []
        for choice, forbidden, target, sure in zip(choices, *jax.device_get(answers), strict=True):
            if not forbidden:
                targets = [tuple(target.tolist())] if sure.all() else _any_mode(states, sure, mode)
                found += [(choice, target) for target in targets]
        return found

    first = leaving(None, _joint_values(discrete_sites(declaration.initial)))
    choices = _joint_values(discrete_sites(declaration.transition))
    steps: dict[Row, list[tuple[Row, Row]]] = {}
    pending = {target for _, target in first}
    while pending:
        mode = pending.pop()
        steps[mode] = leaving(mode, choices)
        pending |= {target for _, target in steps[mode]} - steps.keys()
        if len(steps) > MOST_MODES:
            raise UnsupportedModelError(f"{_names(states)} can take over {MOST_MODES} values")
    if not any(steps.values()):
        raise UnsupportedModelError(f"every value of {_names(states)} has probability zero")
    number = {mode: k for k, mode in enumerate(sorted(steps))}
    return Graph(
        tuple(number),
        tuple((0, choice, number[target]) for choice, target in first),
        tuple((k, choice, number[to]) for mode, k in number.items() for choice, to in steps[mode]),
    )


@partial(compiled, options=SOON, static=("known",))
def _probe(
    declaration: Declaration, known: tuple[bool, ...], mode: Array | None, choices: Array
) -> tuple[Array, Array, Array]:
    """For each choice: whether it is surely forbidden, the next mode, and whether that is sure."""

    def outcome(model: Declaration, mode: Any, choice: Array, mean: Array, x: Any) -> Any:
        odds = (
            start_odds(model, choice) if mode is None else step_odds(model, mode, choice, mean, x)
        )
        return odds.log_prior == -jnp.inf, odds.mode

    def one(choice: Array) -> tuple[Array, Array, Array]:
        mean = jnp.zeros(Layout.of(v for v in declaration.states if not v.is_discrete).size)
        x = [jnp.zeros(v.shape, v.dtype) for v in declaration.inputs]
        flags = [*known, *[True] * (1 if mode is None else 2), *[False] * (1 + len(x))]
        values, sure = partly_evaluate(outcome, (declaration, mode, choice, mean, x), flags)
        return (values[0] & sure[0]).any(), values[1], sure[1]

    return jax.vmap(one)(choices)


def _any_mode(states: list[Variable], sure: np.ndarray, source: Row | None) -> list[Row]:
    """A traced first mode may be any; a later one must follow from the discrete values alone."""
    if source is None and all(v.categories for v in states):
        return _joint_values(states)
    name = next(name for name, flags in Layout.of(states).unpack(sure).items() if not flags.all())
    raise UnsupportedModelError(
        f"state '{name}' is computed from inputs or continuous values; draw it from a Categorical "
        "whose probabilities depend on them"
    )


def _joint_values(items: Sequence[Site] | Sequence[Variable]) -> list[Row]:
    counts = [item.categories or 0 for item in items for _ in range(prod(item.shape))]
    if prod(counts) > MOST_MODES:
        raise UnsupportedModelError(f"{_names(items)} can take over {MOST_MODES} values")
    return list(product(*map(range, counts)))


def _names(items: Sequence[Site] | Sequence[Variable]) -> str:
    return ", ".join(repr(item.name) for item in items)
