"""How each array of a whole model is computed one time step at a time."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cardiozoo.inference.declaration.capture import refuse_scaled
from cardiozoo.inference.declaration.declaration import Variable
from cardiozoo.inference.declaration.distribution_axes import MixesError
from cardiozoo.inference.declaration.graph import Node, Var
from cardiozoo.inference.declaration.loops import Loop, other_loops, scan_loop
from cardiozoo.inference.declaration.outline import NOWHERE
from cardiozoo.inference.declaration.program import mark_site, site_p
from cardiozoo.inference.declaration.slicing import (
    Along,
    Rows,
    Slicer,
    Term,
    Whole,
    describe,
)
from cardiozoo.inference.declaration.survey import Survey

SCAN = ""  # among the names of the unknowns that a variable rests on
MOST_LAYERS = 16  # elements of one site in one step, and steps that a site may look back


class Old(NamedTuple):
    """A leaf: a state before the step."""

    owner: Any  # a `Loop` or a `Memory`
    place: int


class Memory(NamedTuple):
    """A state of the backend's own: it keeps a value of the start, or one of the step before."""

    variable: Variable
    first: "Var | np.ndarray | Head"
    new: Term | None  # None keeps the old value


class Head(NamedTuple):
    """A leading element of a site with more elements than steps. It is drawn at the start."""

    site: str
    element: int


class Drawn(NamedTuple):
    """Tags the term of a latent site outside the scan."""

    name: str
    axis: int | None
    elements: np.ndarray
    head: int = 0  # elements before the first step's

    @property
    def steps(self) -> np.ndarray:
        steps = np.flatnonzero(self.elements != NOWHERE)
        return np.append(np.full(self.head, NOWHERE), steps[np.argsort(self.elements[steps])])


class StepSlicer(Slicer):
    """Its positions are the steps. The `known` sites count as numbers; `kept` ones, as states."""

    def __init__(self, survey: Survey, known: frozenset[str], kept: frozenset[str]) -> None:
        super().__init__(survey.graph)
        self.survey, self.parameters, self._kept = survey, known, kept
        self._unknown = self._find_unknowns()
        self._find_loops()
        self.initial = self.unknown_in(v for loop in self._loops for v in loop.first)
        self._memories: dict[Any, Term] = {}
        self._along: dict[Var, Any] = {}

    def unknown_in(self, variables: Any) -> frozenset[str]:
        return frozenset().union(*(self._unknown[v] for v in variables if isinstance(v, Var)))

    def number(self, var: Var) -> Any:
        if any(node.primitive is site_p for node in self.graph.behind([var])) or self._unknown[var]:
            return None
        (value,) = self.graph.evaluate([var], {})
        return None if isinstance(value, jax.core.Tracer) else np.asarray(value)

    def _find_unknowns(self) -> dict[Var, frozenset[str]]:
        def rule(node: Node, facts: list[frozenset[str]]) -> list[frozenset[str]]:
            own = {SCAN} if node is self.survey.scan else set()
            if node.primitive is site_p and not (site := node.params["site"]).observed:
                if site.name in self.parameters:
                    return [frozenset()]
                own = {site.name}
            return [frozenset(own).union(*facts)] * len(node.outputs)

        return self.graph.propagate({}, lambda _: frozenset(), rule)

    def _find_loops(self) -> None:
        main = [scan_loop(self.survey)] if self.survey.scan else []
        others = list(other_loops(self.survey, lambda var: bool(self._unknown[var])))
        self.length = main[0].length if main else max((o.length for o in others), default=0)
        self._loops = [*main, *(loop for loop in others if loop.length == self.length)]
        self._every = np.arange(self.length)
        self._made_by = {v: loop for loop in self._loops for v in (*loop.stacked, *loop.last)}

    def _site(self, node: Node, axis: int | None, index: np.ndarray, at: int | None) -> Term:
        if axis is not None:
            return self._statement(node, axis, index, at)
        site, tree = node.params["site"], node.params["tree"]
        parts = tuple(self.whole(var, at) for var in node.inputs)
        return Term(lambda *leaves: (site, *tree.unflatten(leaves)), parts)

    def _loop_term(self, loop: Loop) -> Term:
        def make() -> Term:
            constants = [self.whole(var) for var in loop.constants]
            old = [self._old(loop, place) for place in range(len(loop.states))]
            rows = [squeezed(self.rows(v, axis, self._every), axis) for v, axis in loop.series]
            a, b = len(constants), len(constants) + len(old)
            return Term(
                lambda *v: loop.body([*v[:a]], [*v[a:b]], [*v[b:]]), (*constants, *old, *rows), loop
            )

        return self._once(loop, make)

    def _old(self, owner: Any, place: int) -> Term:
        return self._once((id(owner), place, Old), lambda: Term(None, tag=Old(owner, place)))

    def _remembered(self, key: Any, like: Any, first: Any, new: Term | None) -> Term:
        if key not in self._memories:
            variable = Variable.like(f"memory {len(self._memories)}", like)
            self._memories[key] = self._old(Memory(variable, first, new), 0)
        return self._memories[key]

    def _rows(self, var: Var, axis: int, index: np.ndarray, at: int | None) -> Term:
        node, unknown = self.graph.producer.get(var), self._unknown[var]
        try:
            if unknown:
                return self._latent_rows(var, axis, index, at)
            if node and node.name == "broadcast_in_dim":  # so that a constant stays one
                return self._through(var, axis, index, at)
        except MixesError:
            if SCAN in unknown or (unknown and not self.survey.scan and self._along.get(var)):
                raise
        return self._leaf_rows(var, axis, index)

    def _latent_rows(self, var: Var, axis: int, index: np.ndarray, at: int | None) -> Term:
        node, loop = self.graph.producer[var], self._made_by.get(var)
        if loop and var in loop.stacked:
            return self._loop_rows(loop, var, axis, index, at)
        along = self._along.get(var)
        is_single = along.axis is None if isinstance(along, Along) else at == 0 and along is None
        if at is not None and is_single and (along or self._unknown[var] & self.initial):
            element = partial(jax.lax.index_in_dim, index=int(index[at]), axis=axis)
            return Term(element, (self.whole(var, at),))
        if loop or node is self.survey.scan:
            raise MixesError("the scan's last carry")
        if node.primitive is not site_p:
            return self._through(var, axis, index, at)
        has_head = 0 < var.shape[axis] - self.length <= MOST_LAYERS
        term = (
            self._with_head(node, axis, index) if has_head else self._drawn(node, axis, index, at)
        )
        return Term(partial(jnp.expand_dims, axis=axis), (term,))

    def _with_head(self, node: Node, axis: int, index: np.ndarray) -> Term:
        """Noise whose leading elements come before the first step, as `e[0]` beside `e[1:]`."""
        var, name = node.outputs[0], node.params["site"].name
        head = var.shape[axis] - self.length
        lag = self._lag(index - head * (index != NOWHERE), index != NOWHERE)
        if lag > head or self.unknown_in(node.inputs) or head > self.length:
            raise MixesError(f"the site '{name}', which has not one element a step")
        term = self._drawn(node, axis, self._every + head, None, head)
        like = jax.ShapeDtypeStruct(np.delete(var.shape, axis).tolist(), var.aval.dtype)
        for back in range(1, lag + 1):
            term = self._remembered((var, back), like, Head(name, head - back), term)
        return term

    def _lag(self, steps: np.ndarray, is_needed: np.ndarray) -> int:
        lags = np.unique((self._every - steps)[is_needed])
        if len(lags) > 1 or not 0 <= lags[0] <= MOST_LAYERS:
            raise MixesError("a shift in time that is long, uneven or forward")
        return int(lags[0])

    def _drawn(
        self, node: Node, axis: int | None, index: np.ndarray, at: int | None, head: int = 0
    ) -> Term:
        outer = self.survey.sites[name := node.params["site"].name]
        elements = np.sort(index[index != NOWHERE])
        size = 1 if axis is None else outer.site.shape[axis]
        if outer.role == "param" or not np.array_equal(elements, np.arange(head, size)):
            raise MixesError(f"the site '{name}', which has not one element a step")
        if outer.is_scaled:
            raise refuse_scaled(outer.site)

        def make() -> Term:
            parts = (self._site(node, axis, index, at),)
            return Term(
                lambda statement: mark_site(*statement), parts, Drawn(name, axis, index, head)
            )

        return self._once((name, index.tobytes(), Drawn), make)

    def _loop_rows(
        self, loop: Loop, var: Var, axis: int, index: np.ndarray, at: int | None
    ) -> Term:
        place, time = loop.stacked[var]
        term = Term(lambda new: jnp.asarray(new[place], var.aval.dtype), (self._loop_term(loop),))
        if axis != time and max(var.shape[time], var.shape[axis]) > 1:
            raise MixesError("an axis that is not time")
        zeros = np.zeros((*var.shape[:time], *var.shape[time + 1 :]), var.aval.dtype)
        for lag in range(self._lag(index, index != NOWHERE) if axis == time else 0):
            term = self._remembered((var, lag), zeros, zeros, term)
        return Term(partial(jnp.expand_dims, axis=time), (term,))

    def _whole(self, var: Var, at: int | None) -> Term:
        unknown, along = self._unknown[var], self._along.get(var)
        if unknown and at is not None and (along or unknown & self.initial):
            return self._at_one_step(var, at)
        if unknown and unknown <= self._kept:
            is_site = self.graph.producer[var].primitive is site_p
            return (
                self._remembered(var, var.aval, var, None) if is_site else self._applied(var, None)
            )
        if SCAN in unknown:
            raise MixesError(along if isinstance(along, str) else "a value of another time step")
        return Term(None, tag=Whole(var))

    def _at_one_step(self, var: Var, at: int) -> Term:
        node, along, loop = self.graph.producer[var], self._along.get(var), self._made_by.get(var)
        here = np.where(self._every == at, 0, NOWHERE)
        for owner in self._loops if at == 0 else ():
            for place, first in enumerate(owner.first):
                if first is var and var.shape == owner.states[place].shape:
                    return self._old(owner, place)
        if loop and var in loop.last and at == self.length - 1:
            return Term(lambda results: results[loop.last[var]], (self._loop_term(loop),))
        if isinstance(along, Along) and along.axis is not None and len(along.positions) == 1:
            return self.rows(var, along.axis, here, at)
        if loop or node is self.survey.scan:
            raise MixesError(
                describe(node) if loop and loop.site else "a value of another time step"
            )
        if node.primitive is not site_p:
            return self._applied(var, at)
        if along:
            return self._drawn(node, None, here, at)
        if node.params["site"].name in self.initial:
            return self._remembered(var, var.aval, var, None)
        return Term(None, tag=Whole(var))


def squeezed(term: Term, axis: int) -> Term:
    if term.parts and isinstance(term.parts[0].tag, Rows) and len(term.parts) == 1:
        return term.parts[0]
    return Term(partial(jnp.squeeze, axis=axis), (term,))
