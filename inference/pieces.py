"""Makes a piece of a stream read as it would within the whole series, or refuses it.

A model sees only the piece, so an input that it makes from the length, such as
`jnp.arange(len(y))`, would restart. To find such inputs, the model is read once more on a long
series that repeats one row: whatever still varies along it was made from the position. Further
readings show what rests on the whole length, or on data of other steps.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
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
_BY_LENGTH = "makes an input from the length of its data"
_BY_OTHER_STEPS = "makes an input from the data of other steps"
_BY_LOOKUP = "looks its data up by an index that a stream cannot follow"


class _Series(NamedTuple):
    """Which of the arguments' leaves are as long as the series."""

    axes: dict[int, int | None]  # None for a whole number that is the length
    head: int  # their length less the number of steps


class _Probe(NamedTuple):
    series: _Series
    reading: Reading
    by_position: list[int]  # inputs
    obstacle: str | None  # what the model does that no stream can continue


class Pieces:
    """`settings` holds the first piece's arguments that are single numbers, by their places."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._probe: _Probe | None = None
        self._last: tuple[Reading, Any] | None = None
        self.settings: dict[str, Any] | None = None

    def remember(self, reading: Reading, data: Any, steps: int) -> None:
        self._last = reading, jax.tree.map(lambda a: a.copy() if type(a) is np.ndarray else a, data)
        if not steps:
            self.settings = _settings(data)

    def continued(self, reading: Reading, data: Any, steps: int) -> Reading:
        """The reading of a piece that follows `steps` earlier ones."""
        if not steps:
            return reading
        if not reading.outline.is_uniform:
            raise DeclarationError(
                "The model treats some steps apart, such as a first datum before the scan, and "
                "would do so again in each piece. To stream it, observe all data inside the scan."
            )
        is_plain = _is_as_passed(reading, data)
        if is_plain and self._probe and not self._probe.obstacle:
            return reading
        if not (probe := self._probed(reading, data, steps + reading.length)):
            if is_plain:
                return reading
            warnings.warn(
                "The model rejects a longer series, so the stream cannot tell whether its inputs "
                "go on from piece to piece. Check the result against one whole run.",
                stacklevel=3,
            )
            return reading
        self._require_overlap(probe.series, data)
        if probe.obstacle in (_BY_LENGTH, _BY_OTHER_STEPS) and self._has_new_settings(
            data, probe.series
        ):
            return reading  # the caller carries it on, by an argument
        return self._shifted(reading, data, probe, steps)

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
            reading = self._read(data := _resized(data, probe.series, kept + count, blanked))
        except Exception as error:  # any: the model's own code may reject NaN
            raise DeclarationError(NEEDS_INPUTS) from error
        _require_gaps_only_in_data(reading)
        reading = self._shifted(reading, data, probe, steps - 1)
        return reading._replace(xs=[x[1:] for x in reading.xs], length=count)

    def _read(self, data: Any) -> Reading:
        return bind(fold(survey(self._model, *data), frozenset()), {})

    def _probed(self, reading: Reading, data: Any, total: int) -> _Probe | None:
        """A probe that covers `total` steps, as far as memory allows."""
        width = sum(x[:1].size for x in reading.xs) or 1
        length = min(max(_SHORTEST_PROBE, 4 * total), _LONGEST_PROBE // width)
        old = self._probe
        if old and old.reading.length >= min(length, total):
            return old
        for size in (length, total):  # a closed-over table may end with the series
            for series in [old.series] if old else _possible_series(data, reading.length):
                with suppress(Exception):  # any: these are not the series, as the model's code says
                    self._probe = self._try(data, series, size, size == length)
                    return self._probe
        return None

    def _try(self, data: Any, series: _Series, length: int, may_grow: bool) -> _Probe:
        def read(steps: int, changes: Any = 0) -> Reading:
            rows = steps + series.head
            reading = self._read(_resized(data, series, rows, _repeating(rows, changes)))
            if reading.length != steps:
                raise ValueError("not the series")
            return reading

        long, other = read(length), read(length + (1 if may_grow else -1))
        used, shared = _used_inputs(long), min(length, other.length)
        varying = [i for i in used if not _same(long.xs[i], long.xs[i][-1])]
        if {length, length + series.head} & {
            n for c in long.declaration.transition.constants for n in np.shape(c)
        }:
            return _Probe(series, long, varying, _BY_LOOKUP)
        if not _is_same_step(long, other) or not all(
            _same(long.xs[i][:shared], other.xs[i][:shared]) for i in used
        ):
            return _Probe(series, long, varying, _BY_LENGTH)
        # Data that alternate leave an input of the position as it is; any other shifts with them.
        one, two = (read(length, (np.arange(length + series.head) + late) % 2) for late in (0, 1))
        is_local = all(
            _same(one.xs[i], long.xs[i]) if i in varying else _same(one.xs[i][1:], two.xs[i][:-1])
            for i in used
        )
        return _Probe(series, long, varying, None if is_local else _BY_OTHER_STEPS)

    def _shifted(self, reading: Reading, data: Any, probe: _Probe, steps: int) -> Reading:
        if probe.obstacle:
            raise _refusal(probe.obstacle)
        long, count = probe.reading, reading.length
        if not probe.by_position or self._is_counted_by_the_caller(data, probe):
            return reading
        if reading.declaration.inputs != long.declaration.inputs:  # a tiny piece folds otherwise
            rows = long.length + probe.series.head
            data = _resized(data, probe.series, rows, lambda a: a.take(range(rows), 0, mode="clip"))
            reading = self._read(data)
        later = {i: _later(long.xs[i], steps, count) for i in probe.by_position}
        return reading._replace(
            xs=[later.get(i, x[:count]) for i, x in enumerate(reading.xs)], length=count
        )

    def _is_counted_by_the_caller(self, data: Any, probe: _Probe) -> bool:
        """As by `t0 + jnp.arange(len(y))`: a setting has moved the inputs since the first piece."""
        now = _settings(data)
        if self.settings is None:  # the first release saved none; a counter starts at 0 or its step
            starts = [1.0 * probe.reading.xs[i][:2] for i in probe.by_position]
            return bool(now) and any((abs(a) > abs(b - a) * 1.001).any() for a, b in starts)
        if not self._has_new_settings(data, probe.series):
            return False
        if now.keys() != self.settings.keys():
            return True
        leaves, tree = jax.tree.flatten(data, is_leaf=is_series)
        first = [self.settings.get(str(place), leaf) for place, leaf in enumerate(leaves)]
        rows = min(probe.reading.length, _SHORTEST_PROBE) + probe.series.head
        one, other = (
            self._read(_resized(own, probe.series, rows, _repeating(rows)))
            for own in (data, jax.tree.unflatten(tree, first))
        )
        return not all(_same(one.xs[i], other.xs[i]) for i in probe.by_position)

    def _has_new_settings(self, data: Any, series: _Series) -> bool:
        now, first = _settings(data), self.settings
        places = (
            set() if first is None else (now.keys() | first.keys()) - set(map(str, series.axes))
        )
        return any(now.get(place) != (first or {}).get(place) for place in places)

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


def _settings(data: Any) -> dict[str, Any]:
    single = ((i, a) for i, a in enumerate(_leaves(data)) if not is_series(a) and np.ndim(a) == 0)
    return {str(i): np.asarray(a).item() for i, a in single if np.asarray(a).dtype.kind in "fiub"}


def _is_same_step(one: Reading, other: Reading) -> bool:
    steps = one.declaration.transition, other.declaration.transition
    return steps[0].code is steps[1].code and all(map(_same, *(s.constants for s in steps)))


def _refusal(obstacle: str) -> DeclarationError:
    return DeclarationError(
        f"The model {obstacle}, so a piece would not read as it does within the whole series. Pass "
        "that input as an argument and on to the scan's xs, or keep what it needs in the carry."
    )


def _later(long: np.ndarray, steps: int, count: int) -> np.ndarray:
    if steps + count <= len(long):
        return long[steps : steps + count]
    slope = (long[-1] - 1.0 * long[0]) / (len(long) - 1)
    if not _same(long[0] + np.multiply.outer(np.arange(len(long)), slope), long):
        raise _refusal(_BY_LENGTH)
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


def _repeating(count: int, changes: Any = 0) -> Callable[[np.ndarray], np.ndarray]:
    """The first row over and over, changed wherever `changes` is one."""

    def repeat(rows: np.ndarray) -> np.ndarray:
        repeated = np.repeat(rows[:1], count, 0)
        if rows.dtype.kind not in "fiub":
            return repeated
        where = np.broadcast_to(changes, count).reshape(-1, *(1,) * (rows.ndim - 1)) == 1
        changed = ~repeated if rows.dtype == bool else np.nan_to_num(repeated) + 1
        return np.where(where, changed, np.nan_to_num(repeated))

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
