"""Finds what a model makes of the position in its series.

A model sees only the piece, so an input that it makes from the length, such as
`jnp.arange(len(y))`, would restart. To find such inputs, the model is read once more on a long
series that repeats one row: whatever still varies along it was made from the position. Further
readings show what rests on the whole length, or on data of other steps.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from cardiozoo.inference.declaration.binding import bind
from cardiozoo.inference.declaration.declaration import Reading
from cardiozoo.inference.declaration.fold import fold
from cardiozoo.inference.declaration.influence import influence, used_slots
from cardiozoo.inference.declaration.survey import Model, is_labelled, is_series, survey

_LONGEST_HEAD = 32  # rows that a model may use up before its first step
SHORTEST_PROBE, LONGEST_PROBE = 4099, 2**23  # the latter counts numbers
BY_LENGTH = "makes an input from the length of its data"
BY_OTHER_STEPS = "makes an input from the data of other steps"
_BY_LOOKUP = "looks its data up by an index that a stream cannot follow"


class Series(NamedTuple):
    """Which of the arguments' leaves are as long as the series."""

    axes: dict[int, int | None]  # None for a whole number that is the length
    head: int  # their length less the number of steps


class Probe(NamedTuple):
    series: Series
    reading: Reading
    by_position: list[int]  # inputs
    obstacle: str | None  # what the model does that no stream can continue


def read_piece(model: Model, data: Any) -> Reading:
    return bind(fold(survey(model, *data), frozenset()), {})


def probe_with(model: Model, data: Any, series: Series, length: int, may_grow: bool) -> Probe:
    def read(steps: int, changes: Any = 0) -> Reading:
        rows = steps + series.head
        reading = read_piece(model, resized(data, series, rows, repeating(rows, changes)))
        if reading.length != steps:
            raise ValueError("not the series")
        return reading

    long, other = read(length), read(length + (1 if may_grow else -1))
    used, shared = _used_inputs(long), min(length, other.length)
    varying = [i for i in used if not are_equal(long.xs[i], long.xs[i][-1])]
    if {length, length + series.head} & {
        n for c in long.declaration.transition.constants for n in np.shape(c)
    }:
        return Probe(series, long, varying, _BY_LOOKUP)
    is_same = _has_same_numbers(long, other) and (
        _code(long) is _code(other) or _code(long) is not _code(read(length))  # as with a callback
    )
    if not is_same or not all(are_equal(long.xs[i][:shared], other.xs[i][:shared]) for i in used):
        return Probe(series, long, varying, BY_LENGTH)
    # Data that alternate leave an input of the position as it is; any other shifts with them.
    one, two = (read(length, (np.arange(length + series.head) + late) % 2) for late in (0, 1))
    is_local = all(
        are_equal(one.xs[i], long.xs[i])
        if i in varying
        else are_equal(one.xs[i][1:], two.xs[i][:-1])
        for i in used
    )
    return Probe(series, long, varying, None if is_local else BY_OTHER_STEPS)


def leaves_of(data: Any) -> list[Any]:
    return jax.tree.leaves(data, is_leaf=is_series)


def are_equal(one: Any, other: Any) -> bool:
    if np.asarray(one).dtype.kind != "f":
        return bool(np.all(one == other))
    return bool(np.allclose(one, other, rtol=1e-9, atol=1e-12, equal_nan=True))


def _code(reading: Reading) -> Any:
    return reading.declaration.transition.code


def _has_same_numbers(one: Reading, other: Reading) -> bool:
    numbers = (reading.declaration.transition.constants for reading in (one, other))
    return all(map(are_equal, *numbers))


def _used_inputs(reading: Reading) -> list[int]:
    code = reading.declaration.transition.code
    used = used_slots(reading.declaration).union(*influence(code).outputs)
    return [i for i, s in enumerate(code.inputs[len(reading.declaration.states) :]) if s in used]


def possible_series(data: Any, steps: int) -> Iterator[Series]:
    leaves = leaves_of(data)
    for rows in range(steps, steps + _LONGEST_HEAD + 1):
        shapes = {
            i: np.shape(a) for i, a in enumerate(leaves) if is_series(a) or hasattr(a, "shape")
        }
        arrays: dict[int, int | None] = {i: s.index(rows) for i, s in shapes.items() if rows in s}
        lengths = {i: None for i, a in enumerate(leaves) if type(a) is int and a == rows}
        options = [arrays, arrays | lengths, *({i: axis} for i, axis in arrays.items())]
        for place, axes in enumerate(options):
            if axes and axes not in options[:place]:
                yield Series(axes, rows - steps)


def repeating(count: int, changes: Any = 0) -> Callable[[np.ndarray], np.ndarray]:
    """The first row over and over, changed wherever `changes` is one."""

    def repeat(rows: np.ndarray) -> np.ndarray:
        repeated = np.repeat(rows[:1], count, 0)
        if rows.dtype.kind not in "fiub":
            return repeated
        where = np.broadcast_to(changes, count).reshape(-1, *(1,) * (rows.ndim - 1)) == 1
        changed = ~repeated if rows.dtype == bool else np.nan_to_num(repeated) + 1
        return np.where(where, changed, np.nan_to_num(repeated))

    return repeat


def resized(data: Any, series: Series, count: int, make: Callable[[np.ndarray], np.ndarray]) -> Any:
    """The arguments with `make(rows)` in place of each series."""
    leaves, tree = jax.tree.flatten(data, is_leaf=is_series)
    for place, axis in series.axes.items():
        if axis is None:
            leaves[place] = count
            continue
        old, rows = leaves[place], np.zeros(count, int)
        values = np.moveaxis(make(np.moveaxis(np.asarray(old), axis, 0)), 0, axis)
        if is_labelled(old) and hasattr(old, "iloc"):
            new = old.take(rows, axis)
            values = (
                new.apply(lambda c, old=old: make(old[c.name].to_numpy()))
                if old.ndim > 1 and not axis
                else type(old)(values, *new.axes)
            )
        elif is_labelled(old) and hasattr(old, "dims"):
            values = old.isel({old.dims[axis]: rows}).copy(data=values)
        leaves[place] = values
    return jax.tree.unflatten(tree, leaves)
