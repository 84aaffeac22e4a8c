"""Makes a piece of a stream read as it would within the whole series, or refuses it.

A model sees only the piece, so an input that it makes from the length, such as
`jnp.arange(len(y))`, would restart. To find such inputs, the model is read once more on a long
series that repeats one row: whatever still varies along it was made from the position.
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
from cardiozoo.inference.errors import DeclarationError
from cardiozoo.inference.forecasting import NEEDS_INPUTS

_LONGEST_HEAD = 32  # rows that a model may use up before its first step
_SHORTEST_PROBE, _LONGEST_PROBE = 4099, 2**23  # the latter counts numbers
_BY_POSITION = (
    "The model makes an input from the length of its data, and a stream cannot continue it from "
    "piece to piece. Pass that input, or the times, as an argument."
)


class _Series(NamedTuple):
    """Which of the arguments' leaves are as long as the series."""

    axes: dict[int, int | None]  # None for a whole number that is the length
    head: int  # their length less the number of steps


class _Probe(NamedTuple):
    series: _Series
    reading: Reading
    by_position: list[int]  # inputs
    is_pure: bool  # whether those rest on the position alone


class Pieces:
    """`origins` holds how each input began in the first piece."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._probe: _Probe | None = None
        self._last: tuple[Reading, Any] | None = None
        self.origins: list[list[float]] | None = None

    def remember(self, reading: Reading, data: Any, steps: int) -> None:
        self._last = reading, jax.tree.map(lambda a: a.copy() if type(a) is np.ndarray else a, data)
        if not steps:
            self.origins = [_origin(x) for x in reading.xs]

    def continued(self, reading: Reading, data: Any, steps: int) -> Reading:
        """The reading of a piece that follows `steps` earlier ones."""
        if not steps:
            return reading
        if not reading.outline.is_uniform:
            raise DeclarationError(
                "The model treats some steps apart, such as a first datum before the scan, and "
                "would do so again in each piece. To stream it, observe all data inside the scan."
            )
        if _is_as_passed(reading, data) or not (probe := self._probed(reading, data, steps)):
            return reading
        self._require_overlap(probe.series, data)
        return self._shifted(reading, probe, steps, self._has_new_settings(data))

    def blank(self, count: int, steps: int) -> Reading:
        """The next `count` steps, with no data."""
        if count < 1 or self._last is None:
            raise ValueError("Forecast at least one step, after feeding some data.")
        last, data = self._last
        are_floats = not any(x.is_discrete for x in last.declaration.inputs)
        probe = (
            None
            if are_floats and _is_as_passed(last, data)
            else self._probed(last, data, steps + count)
        )
        if are_floats and not (probe and probe.by_position):
            return last._replace(
                xs=[np.full((count, *x.shape[1:]), np.nan, x.dtype) for x in last.xs], length=count
            )
        if probe is None:
            raise DeclarationError(NEEDS_INPUTS)
        kept = 1 + probe.series.head  # real rows, for whatever the start takes from the data

        def blanked(rows: np.ndarray) -> np.ndarray:
            return np.concatenate([rows[-kept:], np.full((count, *rows.shape[1:]), np.nan)])

        try:
            reading = self._read(_resized(data, probe.series, kept + count, blanked))
        except Exception as error:  # any: the model's own code may reject NaN
            raise DeclarationError(NEEDS_INPUTS) from error
        _require_gaps_only_in_data(reading)
        reading = self._shifted(reading, probe, steps - 1, False)
        return reading._replace(xs=[x[1:] for x in reading.xs], length=count)

    def _read(self, data: Any) -> Reading:
        return bind(fold(survey(self._model, *data), frozenset()), {})

    def _probed(self, reading: Reading, data: Any, steps: int) -> _Probe | None:
        width = sum(x[:1].size for x in reading.xs) or 1
        length = min(max(_SHORTEST_PROBE, 4 * (steps + reading.length)), _LONGEST_PROBE // width)
        old = self._probe
        if old and old.reading.length >= min(length, steps + reading.length):
            return old
        for series in [old.series] if old else _possible_series(data, reading.length):
            try:
                long = self._read(
                    _resized(data, series, length + series.head, _repeating(length + series.head))
                )
                if long.length != length:
                    continue
                varying = [
                    i
                    for i in _used_inputs(long)
                    if not _same(long.xs[i][_LONGEST_HEAD:], long.xs[i][-1])
                ]
                size = length + series.head + 1
                other = (
                    self._read(_resized(data, series, size, _repeating(size, 1)))
                    if varying
                    else long
                )
            except Exception:  # any: these were not the series, and the model's own code says so
                continue
            is_pure = all(_same(long.xs[i], other.xs[i][:length]) for i in varying)
            self._probe = _Probe(series, long, varying, is_pure)
            return self._probe
        return None

    def _shifted(
        self, reading: Reading, probe: _Probe, steps: int, has_new_settings: bool
    ) -> Reading:
        long, xs = probe.reading, list(reading.xs)
        sizes = {size for c in long.declaration.transition.constants for size in np.shape(c)}
        if long.length + probe.series.head in sizes or long.length in sizes:
            raise DeclarationError(
                "The step looks its data up by an index that a stream cannot follow from piece to "
                "piece. Pass the data to the scan as xs."
            )
        if probe.by_position and not probe.is_pure and has_new_settings:
            return reading  # the caller carries it on, by an argument
        if probe.by_position and (not probe.is_pure or len(xs) != len(long.xs)):
            raise DeclarationError(_BY_POSITION)
        for i in probe.by_position:
            origin = self.origins[i] if self.origins and i < len(self.origins) else None
            if _restarts(xs[i], origin, long.xs[i]):
                xs[i] = _later(long.xs[i], steps, reading.length)
        return reading._replace(xs=xs)

    def _has_new_settings(self, data: Any) -> bool:
        def numbers(tree: Any) -> list[Any]:
            return [a for a in _leaves(tree) if isinstance(a, int | float | np.number)]

        return self._last is not None and numbers(self._last[1]) != numbers(data)

    def _require_overlap(self, series: _Series, data: Any) -> None:
        if not series.head or self._last is None:
            return
        before, now = _leaves(self._last[1]), _leaves(data)
        for place, axis in series.axes.items():
            if axis is not None and len(before) == len(now):
                old, new = (np.moveaxis(np.asarray(own[place]), axis, 0) for own in (before, now))
                if not _same(old[-series.head :], new[: series.head]):
                    raise DeclarationError(
                        f"The model uses up the first {series.head} of its data before the scan. "
                        f"Begin each piece with the last {series.head} of the piece before."
                    )


def _leaves(data: Any) -> list[Any]:
    return jax.tree.leaves(data, is_leaf=is_series)


def _same(one: Any, other: Any) -> bool:
    if np.asarray(one).dtype.kind != "f":
        return bool(np.all(one == other))
    return bool(np.allclose(one, other, rtol=1e-9, atol=1e-12, equal_nan=True))


def _origin(series: np.ndarray) -> list[float]:
    return np.nan_to_num(np.asarray(series[:2], float)).reshape(len(series[:2]), -1).sum(1).tolist()


def _restarts(piece: np.ndarray, origin: list[float] | None, long: np.ndarray) -> bool:
    """False if the caller moves it on, as by `t0 + jnp.arange(len(y))`."""
    own = _origin(piece)
    if origin is None:  # a stream saved in format 1 may not say; a counter starts at its step, or 0
        start = _origin(long)
        return abs(own[0]) <= abs(start[1] - start[0]) * (1 + 1e-9)
    return _same(own[: len(origin)], origin[: len(own)]) and _same(piece, long[: len(piece)])


def _later(long: np.ndarray, steps: int, count: int) -> np.ndarray:
    if steps + count <= len(long):
        return long[steps : steps + count]
    slope = (long[-1] - 1.0 * long[0]) / (len(long) - 1)
    if not _same(long[0] + np.multiply.outer(np.arange(len(long)), slope), long):
        raise DeclarationError(_BY_POSITION)
    return (long[0] + np.multiply.outer(steps + np.arange(count), slope)).astype(long.dtype)


def _used_inputs(reading: Reading) -> list[int]:
    code = reading.declaration.transition.code
    used = used_slots(reading.declaration).union(*influence(code).outputs)
    return [i for i, s in enumerate(code.inputs[len(reading.declaration.states) :]) if s in used]


def _is_as_passed(reading: Reading, data: Any) -> bool:
    """Whether each input is an argument itself."""
    arrays = [
        a for a in _leaves(data) if isinstance(a, np.ndarray) and a.shape[:1] == (reading.length,)
    ]
    return bool(reading.xs) and all(
        any(np.may_share_memory(x, a) for a in arrays) for x in reading.xs
    )


def _require_gaps_only_in_data(reading: Reading) -> None:
    declaration = reading.declaration
    code, count = declaration.transition.code, len(declaration.states)
    flow = influence(code)
    gaps = {s for s, x in zip(code.inputs[count:], reading.xs, strict=True) if np.isnan(x).any()}
    if gaps & frozenset().union(*flow.outputs[:count], *flow.parameters.values()):
        raise DeclarationError(NEEDS_INPUTS)


def _possible_series(data: Any, steps: int) -> Iterator[_Series]:
    leaves = _leaves(data)
    for rows in range(steps, steps + _LONGEST_HEAD + 1):
        shapes = {
            i: np.shape(a) for i, a in enumerate(leaves) if is_series(a) or hasattr(a, "shape")
        }
        arrays: dict[int, int | None] = {i: s.index(rows) for i, s in shapes.items() if rows in s}
        lengths = {i: None for i, a in enumerate(leaves) if type(a) is int and a == rows}
        options = [arrays, arrays | lengths, *({i: axis} for i, axis in arrays.items())]
        for place, axes in enumerate(options):
            if axes and axes not in options[:place]:
                yield _Series(axes, rows - steps)


def _repeating(count: int, change: int = 0) -> Callable[[np.ndarray], np.ndarray]:
    def repeat(rows: np.ndarray) -> np.ndarray:
        first = np.nan_to_num(rows[:1]) + change if rows.dtype.kind in "fiu" else rows[:1]
        return np.repeat(first.astype(rows.dtype), count, 0)

    return repeat


def _resized(
    data: Any, series: _Series, count: int, make: Callable[[np.ndarray], np.ndarray]
) -> Any:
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
