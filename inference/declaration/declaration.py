"""A model as two pure functions, `start` and `step`, over named states."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cardiozoo.inference.declaration.outline import Outline
from cardiozoo.inference.declaration.program import Choose, Program, program_of
from cardiozoo.inference.declaration.sites import Site

Values = dict[str, Array]


@dataclass(frozen=True)
class Variable:
    """A state, or a deterministic site of the step."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    site: str | None = None  # the step's site whose value this is, unchanged
    is_angle: bool = False
    categories: int | None = None

    @classmethod
    def like(cls, name: str, value: Any) -> "Variable":
        kind = np.dtype(getattr(value, "dtype", None) or jnp.result_type(value)).kind
        dtype = np.dtype({"f": np.float64, "b": np.bool_}.get(kind, np.int64))
        return cls(name, tuple(np.shape(value)), dtype, categories=2 if kind == "b" else None)

    @property
    def abstract(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.shape, self.dtype)

    @property
    def is_discrete(self) -> bool:
        return not np.issubdtype(self.dtype, np.floating)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Declaration:
    """A pytree whose leaves are the model's numbers: pass it into compiled code as an argument."""

    initial: Program
    transition: Program
    states: tuple[Variable, ...] = field(metadata={"static": True})
    reports: tuple[Variable, ...] = field(metadata={"static": True})
    inputs: tuple[Variable, ...] = field(metadata={"static": True})  # one step's leaves of `xs`

    @property
    def noise_sites(self) -> tuple[Site, ...]:
        return tuple(site for site in self.transition.sites if not site.observed)

    @property
    def observed_sites(self) -> tuple[Site, ...]:
        return tuple(site for site in self.transition.sites if site.observed)

    def start(self, choose: Choose) -> Values:
        """The first carry."""
        return _named(self.states, self.initial.replay(choose))

    def step(self, state: Values, x: list[Array], choose: Choose) -> tuple[Values, Values]:
        """The next carry and the step's deterministic sites."""
        outputs = self.transition.replay(choose, [*(state[v.name] for v in self.states), *x])
        count = len(self.states)
        return _named(self.states, outputs[:count]), _named(self.reports, outputs[count:])


def declare(
    start: Callable[[], Sequence[Any]],
    step: Callable[[list[Array], list[Array]], Sequence[Any]],
    states: Sequence[Variable],
    reports: Sequence[Variable],
    inputs: Sequence[Variable],
) -> Declaration:
    """From two functions that call `mark_site`. `step` returns the states, then the reports."""
    shapes = ([v.abstract for v in variables] for variables in (states, inputs))
    programs = program_of(start), program_of(step, *shapes)
    return Declaration(*programs, tuple(states), tuple(reports), tuple(inputs))


def reporting(declaration: Declaration, slots: Mapping[Variable, int]) -> Declaration:
    """The declaration with further reports, which the step already computes in these slots."""
    step = declaration.transition.returning([*declaration.transition.code.outputs, *slots.values()])
    return replace(declaration, transition=step, reports=(*declaration.reports, *slots))


class Reading(NamedTuple):
    """A declaration with the series that its scan runs over."""

    declaration: Declaration
    xs: list[Any]  # each with time on its first axis
    length: int
    outline: Outline = Outline()

    def between(self, start: int, stop: int) -> "Reading":
        return self._replace(xs=[x[start:stop] for x in self.xs], length=stop - start)


@dataclass(frozen=True)
class Layout:
    """Where named arrays lie in one flat vector."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...]

    @classmethod
    def of(cls, items: Iterable[Variable | Site]) -> "Layout":
        return cls(tuple((item.name, item.shape) for item in items))

    @classmethod
    def of_noise(cls, sites: Iterable[Site]) -> "Layout":
        return cls(tuple((site.name, site.noise_shape) for site in sites))

    @property
    def size(self) -> int:
        return sum(prod(shape) for _, shape in self.shapes)

    def pack(self, values: Mapping[str, Any], dtype: Any = float) -> Array:
        parts = [jnp.ravel(values[name]).astype(dtype) for name, _ in self.shapes]
        return jnp.concatenate(parts) if parts else jnp.zeros(0, dtype)

    def unpack(self, flat: Any) -> dict[str, Any]:
        """Split the last axis of a JAX or NumPy array."""
        values, start = {}, 0
        for name, shape in self.shapes:
            values[name] = flat[..., start : start + prod(shape)].reshape(flat.shape[:-1] + shape)
            start += prod(shape)
        return values

    def mask(self, names: Iterable[str]) -> np.ndarray:
        chosen = set(names)
        flags = np.array([name in chosen for name, _ in self.shapes], bool)
        return np.repeat(flags, [prod(shape) for _, shape in self.shapes])


def _named(variables: tuple[Variable, ...], values: list[Any]) -> Values:
    return {v.name: jnp.asarray(value, v.dtype) for v, value in zip(variables, values, strict=True)}
