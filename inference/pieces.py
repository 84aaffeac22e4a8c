"""Makes a piece of a stream read as it would within the whole series, or refuses it."""

import warnings
from contextlib import suppress
from typing import Any

import jax
import numpy as np

from cardiozoo.inference.declaration.declaration import Reading
from cardiozoo.inference.declaration.influence import influence
from cardiozoo.inference.declaration.survey import Model, is_series
from cardiozoo.inference.errors import DeclarationError
from cardiozoo.inference.forecasting import NEEDS_INPUTS
from cardiozoo.inference.probing import (
    BY_LENGTH,
    BY_OTHER_STEPS,
    LONGEST_PROBE,
    SHORTEST_PROBE,
    Probe,
    Series,
    are_equal,
    leaves_of,
    possible_series,
    probe_with,
    read_piece,
    repeating,
    resized,
)


class Pieces:
    """`settings` holds the first piece's arguments that are single numbers, by their places."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._probe: Probe | None = None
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
        if probe.obstacle in (BY_LENGTH, BY_OTHER_STEPS) and self._has_new_settings(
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
            reading = read_piece(
                self._model, data := resized(data, probe.series, kept + count, blanked)
            )
        except Exception as error:  # any: the model's own code may reject NaN
            raise DeclarationError(NEEDS_INPUTS) from error
        _require_gaps_only_in_data(reading)
        reading = self._shifted(reading, data, probe, steps - 1)
        return reading._replace(xs=[x[1:] for x in reading.xs], length=count)

    def _probed(self, reading: Reading, data: Any, total: int) -> Probe | None:
        """A probe that covers `total` steps, as far as memory allows."""
        width = sum(x[:1].size for x in reading.xs) or 1
        length = min(max(SHORTEST_PROBE, 4 * total), LONGEST_PROBE // width)
        old = self._probe
        if old and old.reading.length >= min(length, total):
            return old
        for size in (length, total):  # a closed-over table may end with the series
            for series in [old.series] if old else possible_series(data, reading.length):
                with suppress(Exception):  # any: these are not the series, as the model's code says
                    self._probe = probe_with(self._model, data, series, size, size == length)
                    return self._probe
        return None

    def _shifted(self, reading: Reading, data: Any, probe: Probe, steps: int) -> Reading:
        if probe.obstacle:
            raise _refusal(probe.obstacle)
        long, count = probe.reading, reading.length
        if not probe.by_position or self._is_counted_by_the_caller(data, probe):
            return reading
        if reading.declaration.inputs != long.declaration.inputs:  # a tiny piece folds otherwise
            rows = long.length + probe.series.head
            data = resized(data, probe.series, rows, lambda a: a.take(range(rows), 0, mode="clip"))
            reading = read_piece(self._model, data)
        later = {i: _later(long.xs[i], steps, count) for i in probe.by_position}
        return reading._replace(
            xs=[later.get(i, x[:count]) for i, x in enumerate(reading.xs)], length=count
        )

    def _is_counted_by_the_caller(self, data: Any, probe: Probe) -> bool:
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
        rows = min(probe.reading.length, SHORTEST_PROBE) + probe.series.head
        one, other = (
            read_piece(self._model, resized(own, probe.series, rows, repeating(rows)))
            for own in (data, jax.tree.unflatten(tree, first))
        )
        return not all(are_equal(one.xs[i], other.xs[i]) for i in probe.by_position)

    def _has_new_settings(self, data: Any, series: Series) -> bool:
        now, first = _settings(data), self.settings
        places = (
            set() if first is None else (now.keys() | first.keys()) - set(map(str, series.axes))
        )
        return any(now.get(place) != (first or {}).get(place) for place in places)

    def _require_overlap(self, series: Series, data: Any) -> None:
        if not series.head or self._last is None:
            return
        before, now = leaves_of(self._last[1]), leaves_of(data)
        for place, axis in series.axes.items():
            if axis is not None and len(before) == len(now):
                old, new = (np.moveaxis(np.asarray(own[place]), axis, 0) for own in (before, now))
                if not are_equal(old[-series.head :], new[: series.head]):
                    raise DeclarationError(
                        f"The model uses up the first {series.head} of its data before the scan. "
                        f"Begin each piece with the last {series.head} of the piece before."
                    )


def _settings(data: Any) -> dict[str, Any]:
    arrays = (np.ndarray, np.generic, jax.Array)
    return {
        str(place): np.asarray(a).item()
        for place, a in enumerate(leaves_of(data))
        if isinstance(a, int | float)
        or (isinstance(a, arrays) and not a.shape and getattr(a.dtype, "kind", "") in tuple("fiub"))
    }


def _refusal(obstacle: str) -> DeclarationError:
    return DeclarationError(
        f"The model {obstacle}, so a piece would not read as it does within the whole series. Pass "
        "that input as an argument and on to the scan's xs, or keep what it needs in the carry."
    )


def _later(long: np.ndarray, steps: int, count: int) -> np.ndarray:
    if steps + count <= len(long):
        return long[steps : steps + count]
    slope = (long[-1] - 1.0 * long[0]) / (len(long) - 1)
    if not are_equal(long[0] + np.multiply.outer(np.arange(len(long)), slope), long):
        raise _refusal(BY_LENGTH)
    return (long[0] + np.multiply.outer(steps + np.arange(count), slope)).astype(long.dtype)


def _is_as_passed(reading: Reading, data: Any) -> bool:
    """Whether each input is an argument itself."""
    arrays = [
        a for a in leaves_of(data) if isinstance(a, np.ndarray) and a.shape[:1] == (reading.length,)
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
