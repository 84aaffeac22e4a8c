"""Folds what a model does outside its scan into the step.

Noise under a time plate, a likelihood on the scan's output and a datum before the scan all become
sites of the step. What cannot be taken step by step is a parameter, or is refused.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cardiozoo.inference.declaration.distribution_axes import MixesError
from cardiozoo.inference.declaration.graph import Node, Var
from cardiozoo.inference.declaration.loops import Loop
from cardiozoo.inference.declaration.outline import NOWHERE, Placement
from cardiozoo.inference.declaration.program import mark_site
from cardiozoo.inference.declaration.sites import observation
from cardiozoo.inference.declaration.slicing import (
    Along,
    Rows,
    Table,
    Term,
    Whole,
    closure,
    follow,
)
from cardiozoo.inference.declaration.step_slicer import (
    MOST_LAYERS,
    SCAN,
    Drawn,
    Memory,
    Old,
    StepSlicer,
    squeezed,
)
from cardiozoo.inference.declaration.survey import Survey
from cardiozoo.inference.errors import DeclarationError


class Sink(NamedTuple):
    placement: Placement
    terms: list[Term]  # by layer


def fold(survey: Survey, known: frozenset[str]) -> "Fold":
    """The fold whose `parameters` are the `known` sites and as few others as it takes."""
    while (found := Fold(survey, known)).needs:
        known |= found.needs
    return found


class Fold(StepSlicer):
    """`needs` names the open sites that the step uses as parameters, beyond the `known` ones.

    Those that are `kept` become constant states instead.
    """

    def __init__(
        self, survey: Survey, known: frozenset[str], kept: frozenset[str] = frozenset()
    ) -> None:
        super().__init__(survey, known, kept)
        self.needs: set[str] = set()
        main = [self._loop_term(self._loops[0])] if survey.scan else []
        self._along = self._find_time(main)
        self.observed = {name: sink for name in survey.sites if (sink := self._observed(name))}
        roots = [*main, *(term for sink in self.observed.values() for term in sink.terms)]
        self.terms = self._with_memories(roots)
        self._settle()
        self.reports = {} if self.needs else self._find_reports()

    def tagged(self, kind: type, terms: list[Term] | None = None) -> list[Term]:
        return [term for term in terms or self.terms if isinstance(term.tag, kind)]

    def _find_time(self, main: list[Term]) -> dict[Var, Any]:
        seeds = {}
        for term in self.tagged(Drawn, closure(main)) if main else ():
            seeds[self.survey.value_of(term.tag.name)] = Along(term.tag.axis, term.tag.steps)
        for loop in self._loops:
            seeds |= {var: Along(axis, self._every) for var, (_, axis) in loop.stacked.items()}
            seeds |= dict.fromkeys(loop.last, Along(None, self._every[-1:]))
        has_sinks = self.survey.deterministic or any(
            s.site.observed for s in self.survey.sites.values()
        )
        return follow(self.graph, seeds, self.number) if has_sinks else seeds  # type: ignore[return-value]

    def _observed(self, name: str) -> Sink | None:
        node = self.survey.nodes[name]
        unknown, along = self._unknown[node.outputs[0]], self._along.get(node.outputs[0])
        if not node.params["site"].observed or not unknown:
            return None
        if along is None and unknown & self.initial:
            along = Along(None, np.array([NOWHERE]))
        try:
            if isinstance(along, Along):
                placement = self._place(name, along)
                return Sink(placement, [self._datum(node, placement, n) for n in placement.layers])
            if along is not None:
                raise MixesError(along)
        except MixesError as error:
            if SCAN in unknown or not self.survey.scan:
                raise DeclarationError(
                    f"Site '{name}' is observed on many time steps at once, through {error}. "
                    "Observe it inside the scan, with what it needs of the past in the carry."
                ) from None
        self.needs |= unknown
        return None

    def _datum(self, node: Node, placement: Placement, layer: str) -> Term:
        index, is_here = placement.layers[layer], placement.layers[layer] != NOWHERE

        def mark(statement: Any, is_here: Any = True) -> Any:
            site, distribution, raw = statement
            data = observation(site, distribution, raw.value, raw.power)
            data = data._replace(present=data.present & is_here)
            return mark_site(replace(site, name=layer), distribution, data)

        flags = [] if is_here.all() else [Term(None, tag=Table(is_here))]
        return Term(
            mark, (self._site(node, placement.axis, index, self._only(placement, layer)), *flags)
        )

    def _place(self, name: str, along: Along) -> Placement:
        """Elements of the start get layers of their own, since they are computed differently."""
        layers, steps = [], along.positions
        for pending in (np.flatnonzero(steps != NOWHERE), np.flatnonzero(steps == NOWHERE)):
            while len(pending):
                taken, first = np.unique(np.maximum(steps[pending], 0), return_index=True)
                layers.append(np.full(self.length, NOWHERE))
                layers[-1][taken], pending = pending[first], np.delete(pending, first)
                if len(layers) > MOST_LAYERS:
                    raise MixesError(f"over {MOST_LAYERS} elements in one step")
        names = [name, *(f"{name} ({number})" for number in range(2, len(layers) + 1))]
        return Placement(along.axis, steps, dict(zip(names, layers, strict=True)))

    def _only(self, placement: Placement, layer: str) -> int | None:
        here = np.flatnonzero(placement.layers[layer] != NOWHERE)
        return int(here[0]) if len(here) == 1 and not placement.is_every_step else None

    def _with_memories(self, roots: list[Term]) -> list[Term]:
        """The roots' closure, with the loops and earlier values that its old states come from."""
        terms = closure(roots)
        while True:
            owners = [term.tag.owner for term in terms if isinstance(term.tag, Old)]
            more = [self._loop_term(o) if isinstance(o, Loop) else o.new for o in owners]
            if len(wider := closure([*terms, *filter(None, more)])) == len(terms):
                return terms
            terms = wider

    def _settle(self) -> None:
        """A site that is drawn step by step, or with the start, can serve in no second way."""
        leaves = [*self.tagged(Whole), *self.tagged(Rows)]
        self.needs |= self.unknown_in(term.tag.var for term in leaves)
        for name in self.parameters:
            self.needs |= self.unknown_in(self.survey.nodes[name].inputs)
        self.loops = [term.tag for term in self.tagged(Loop)]
        owners = {id(term.tag.owner): term.tag.owner for term in self.tagged(Old)}
        self.memories = [owner for owner in owners.values() if isinstance(owner, Memory)]
        self.first = [
            *(v for loop in self.loops for v in loop.first),
            *(m.first for m in self.memories),
        ]
        self.heads = [term.tag for term in self.tagged(Drawn) if term.tag.head]
        self.initial = self.unknown_in(self.first) - set(map(self._only_starts, self.heads))
        self.series = [term.tag.name for term in self.tagged(Drawn)]
        self.series += [loop.site for loop in self.loops if loop.site]
        self.needs |= {n for n in self.series if n in self.initial or self.series.count(n) > 1}
        self.needs |= {n for n in self.initial - {SCAN} if self.survey.sites[n].role == "param"}
        if SCAN in self.needs | self.initial:
            raise DeclarationError(
                "A parameter's prior, or the start of a random walk, rests on the scan's result. "
                "Declare it inside the scan, as a state."
            )

    def _only_starts(self, drawn: Drawn) -> str | None:
        """The site's name, if the first carry rests on none but its leading elements."""
        seeds = {self.survey.value_of(drawn.name): Along(drawn.axis, drawn.steps)}
        facts = follow(self.graph, seeds, self.number)
        used = [own for var in self.first if isinstance(var, Var) and (own := facts[var])]
        is_apart = all(isinstance(own, Along) and own.positions.max() == NOWHERE for own in used)
        return drawn.name if is_apart else None

    def _find_reports(self) -> dict[str, Sink]:
        """The deterministic sites that need nothing beyond what the step already has."""
        found, present = {}, set(self.terms)
        for name, var in self.survey.deterministic.items():
            if not isinstance(along := self._along.get(var), Along):
                continue
            try:
                placement = self._place(name, along)
                terms = [self._element(var, placement, layer) for layer in placement.layers]
            except MixesError:
                continue
            new = [term.tag for term in closure(terms) if term not in present]
            is_free = not any(isinstance(tag, Drawn | Loop | Old) for tag in new)
            if is_free and not self.unknown_in(t.var for t in new if isinstance(t, Whole | Rows)):
                found[name] = Sink(placement, terms)
        return found

    def _element(self, var: Var, placement: Placement, layer: str) -> Term:
        at = self._only(placement, layer)
        if placement.axis is None:
            return self.whole(var, at)
        return squeezed(self.rows(var, placement.axis, placement.layers[layer], at), placement.axis)
