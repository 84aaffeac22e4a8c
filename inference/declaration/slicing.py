"""Rewrites a computation on whole arrays as one on a single position: a time step, or a member.

An index says which element of an axis each position needs. The rewritten computation is a graph of
terms, whose leaves the caller supplies.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from cardiozoo.inference.declaration.axes import aligned, moved, on_moved_element, on_one_element
from cardiozoo.inference.declaration.distribution_axes import MixesError, leaf_axes, one_element
from cardiozoo.inference.declaration.graph import Graph, Node, Var
from cardiozoo.inference.declaration.outline import NOWHERE


@dataclass(frozen=True, eq=False)
class Term:
    compute: Callable[..., Any] | None  # None for a leaf
    parts: tuple["Term", ...] = ()
    tag: Any = None


class Whole(NamedTuple):
    """A leaf: the same array at every position."""

    var: Var


class Rows(NamedTuple):
    """A leaf: the element `elements[position]` along an axis, without that axis."""

    var: Var
    axis: int
    elements: np.ndarray


class Table(NamedTuple):
    """A leaf: `values[position]`."""

    values: np.ndarray


class Along(NamedTuple):
    """For each element of a variable's axis, the last position that it rests on."""

    axis: int | None  # None if the whole variable belongs to one position
    positions: np.ndarray


def closure(terms: Iterable[Term]) -> list[Term]:
    """The terms and all that they rest on, each after its parts."""
    done: dict[Term, None] = {}
    pending = [(term, False) for term in reversed(list(terms))]
    while pending:
        term, is_ready = pending.pop()
        if is_ready:
            done[term] = None
        elif term not in done:
            pending += [(term, True), *((part, False) for part in reversed(term.parts))]
    return list(done)


def evaluate(terms: Iterable[Term], leaves: dict[Term, Any]) -> dict[Term, Any]:
    values = dict(leaves)
    for term in closure(terms):
        if term not in values:
            assert term.compute is not None
            values[term] = term.compute(*(values[part] for part in term.parts))
    return values


def follow(
    graph: Graph, seeds: dict[Var, Any], number: Callable[[Var], Any]
) -> dict[Var, Along | str | None]:
    """Where the seeds' axis lies in each variable; or the operation that has mixed it."""

    def rule(node: Node, facts: list[Any]) -> list[Any]:
        known = {i: fact for i, fact in enumerate(facts) if fact is not None}
        mixed = next((fact for fact in known.values() if isinstance(fact, str)), None)
        if mixed or not known:
            return [mixed] * len(node.outputs)
        return [_followed(node, output, known, number) for output in node.outputs]

    return graph.propagate(seeds, lambda _: None, rule)


def _followed(node: Node, output: Var, known: dict[int, Along], number: Any) -> Along | str:
    spread = {i: along for i, along in known.items() if along.axis is not None}
    latest = max((a.positions[0] for a in known.values() if a.axis is None), default=NOWHERE)
    for axis, size in enumerate(output.shape if spread else ()):
        positions = np.full(size, latest)
        axes = (
            aligned(node, axis)
            if output.shape == node.outputs[0].shape or node.name == "split"
            else None
        )
        if axes and all(axes[i] == along.axis for i, along in spread.items()):
            return Along(axis, np.max([positions, *(a.positions for a in spread.values())], 0))
        moves = {move.operand: move for move in moved(node, output, axis, number) or ()}
        if all(i in moves and moves[i].axis == along.axis for i, along in spread.items()):
            positions = np.full(size, NOWHERE)
            for i, along in known.items():
                if i in moves:
                    source = moves[i].source
                    own = along.positions[source if i in spread else 0]
                    positions = np.where(source == NOWHERE, positions, own)
            return Along(axis, positions)
    if all(len(along.positions) == 1 for along in known.values()):
        return Along(None, np.max([along.positions for along in known.values()], 0))
    return describe(node)


def describe(node: Node) -> str:
    if "site" in node.params:
        return f"the distribution of '{node.params['site'].name}'"
    if node.name == "gather":
        return "indices that are not fixed numbers"
    return f"the operation {node.params.get('name') or node.name}"


class Slicer:
    """A subclass says what the leaves are, in `_rows` and `_whole`.

    `at`, where it is not None, is the only position at which a term is needed.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self._terms: dict[Any, Term | MixesError] = {}

    def rows(self, var: Var, axis: int, index: np.ndarray, at: int | None = None) -> Term:
        """The element of `var` that each position needs, with `axis` kept at size 1."""
        return self._once((var, axis, index.tobytes(), at), self._rows, var, axis, index, at)

    def whole(self, var: Var, at: int | None = None) -> Term:
        return self._once((var, at), self._whole, var, at)

    def number(self, var: Var) -> Any:
        return None

    def _rows(self, var: Var, axis: int, index: np.ndarray, at: int | None) -> Term:
        raise NotImplementedError

    def _whole(self, var: Var, at: int | None) -> Term:
        raise NotImplementedError

    def _once(self, key: Any, make: Callable[..., Term], *args: Any) -> Term:
        if key not in self._terms:
            try:
                self._terms[key] = make(*args)
            except MixesError as error:
                self._terms[key] = error
        if isinstance(term := self._terms[key], MixesError):
            raise term
        return term

    def _leaf_rows(self, var: Var, axis: int, index: np.ndarray) -> Term:
        leaf = Term(None, tag=Rows(var, axis, index))
        return Term(partial(jnp.expand_dims, axis=axis), (leaf,))

    def _operands(
        self, node: Node, axes: Any, index: np.ndarray, at: int | None
    ) -> tuple[Term, ...]:
        return tuple(
            self.whole(var, at) if axis is None else self.rows(var, axis, index, at)
            for var, axis in zip(node.inputs, axes, strict=True)
        )

    def _through(self, var: Var, axis: int, index: np.ndarray, at: int | None) -> Term:
        """`rows`, by the rules of the operation that made `var`."""
        node = self.graph.producer[var]
        axes, place = aligned(node, axis), node.outputs.index(var)
        may_move = axes is None or (node.name == "gather" and axes[0] is None)
        if may_move and (moves := moved(node, var, axis, self.number)):
            return self._moved(node, axis, moves, index, at)
        if axes is None:
            raise MixesError(describe(node))
        parts = self._operands(node, axes, index, at)
        return Term(lambda *values: on_one_element(node, axis, axes, *values)[place], parts)

    def _moved(self, node: Node, axis: int, moves: Any, index: np.ndarray, at: int | None) -> Term:
        joined = None
        for move in moves:
            own = np.where(index == NOWHERE, NOWHERE, move.source[index])
            if not len(needed := np.flatnonzero(own != NOWHERE)):
                continue
            only = int(needed[0]) if len(needed) == 1 < len(moves) else at
            others = [self.whole(var, at) for var in node.inputs[1:]] if len(moves) == 1 else []
            element = self.rows(node.inputs[move.operand], move.axis, own, only)
            term = Term(partial(on_moved_element, node, move), (element, *others))
            is_here = Term(None, tag=Table(own != NOWHERE))
            joined = term if joined is None else Term(jnp.where, (is_here, term, joined))
        assert joined is not None
        return joined

    def _applied(self, var: Var, at: int | None) -> Term:
        """`whole`, by the operation that made `var`."""
        node = self.graph.producer[var]
        place, parts = node.outputs.index(var), tuple(self.whole(v, at) for v in node.inputs)
        return Term(lambda *values: node.bind(*values)[place], parts)

    def _statement(self, node: Node, axis: int, index: np.ndarray, at: int | None) -> Term:
        """One element of a site, as the arguments of `mark_site`."""
        parts = self._operands(node, leaf_axes(node, axis), index, at)
        return Term(lambda *values: one_element(node, axis, [*map(jnp.asarray, values)]), parts)
