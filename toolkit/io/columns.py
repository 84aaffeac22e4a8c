"""Turns a table of numbers into channels: sets time and counters aside, and settles the rate."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from cardiozoo.errors import InputError
from cardiozoo.io import limits, names
from cardiozoo.io.clock import Clock, agree, fit_clock, unwrap_clock
from cardiozoo.io.source import BLOCK, Channel, Gaps, Source, Span, blanks, pieces

HEAD_ROWS = 1000
_ASK = "Give the sampling rate in Hz with --fs (in Python, fs=)."
_UNITS = (1.0, 1e-3, 1e-6, 1e-9)
_UNIX_SECONDS = (9e8, 4.2e9)  # the years 1998 to 2103
_SERIAL_DAYS = ((35_000, 75_000), (729_000, 769_000))  # those years in Excel and in MATLAB
_RAMP_ROWS = 50
_RATE_NAME = re.compile(r"(fs|sfreq|srate|sampl(e|ing) ?(rate|freq(uency)?))( hz)?")
_AXIS_WORDS = {"t", "tm", "ts", "x", "s", "sec", "ms", "n", "idx", "index", "sample", "samples"}


@dataclass(frozen=True)
class Column:
    name: str
    units: str
    head: np.ndarray  # its first values
    is_clock: bool = False  # written as a date or time of day, and given here in seconds
    sensor: str = ""
    shortfall: int = 0  # how many rows fewer than the table it has
    numbered: bool = False  # its name is that of a whole matrix, with a number


@dataclass(frozen=True)
class Table:
    """`blocks(columns, rows)` yields each block's first row and values; None means all rows."""

    format: str
    columns: Sequence[Column]
    blocks: Callable[[list[int], Span | None], Iterator[tuple[int, list[np.ndarray]]]]
    count_rows: Callable[[], int]
    stated_rates: set[float]


def table_of_vectors(
    format: str, columns: Sequence[Column], vectors: Sequence[np.ndarray], rates: set[float]
) -> Table:
    rows = max(map(len, vectors))

    def blocks(indices: list[int], span: Span | None) -> Iterator[tuple[int, list[np.ndarray]]]:
        for first, last in pieces(span or (0, rows), BLOCK):
            yield first, [np.array(vectors[index][first:last], float) for index in indices]

    columns = [replace(c, shortfall=rows - len(v)) for c, v in zip(columns, vectors, strict=True)]
    return Table(format, columns, blocks, lambda: rows, rates)


def table_source(table: Table, fs: float | None) -> Source:
    times = time_columns(table.columns)
    listed = {} if times or table.stated_rates else _listed_rates(table.columns)
    table = replace(table, stated_rates=table.stated_rates or set(listed.values()))
    signals = [
        index
        for index, column in enumerate(table.columns)
        if index not in (*times, *listed)
        and not (len(table.columns) > 1 and _is_counter(column, index))
    ]
    if not signals:
        raise InputError("It holds times or sample numbers, but no signal.")
    stated = next(iter(table.stated_rates)) if len(table.stated_rates) == 1 else None
    clocks, rows = [], None
    for index in times:
        column = table.columns[index]
        stamps = _whole_column(table, index)
        rows = len(stamps) + column.shortfall
        if not column.shortfall:
            clocks.append(_read_clock(column, stamps, fs or stated))
        del stamps
    clock = min(clocks, key=lambda c: (bool(c.fault), c.scatter), default=None)
    rate, rate_from, gaps = _settle(fs, stated, clock, table)
    length = (rows or table.count_rows()) + int(gaps.sizes.sum())

    def load(spans: dict[int, Span]) -> list[np.ndarray]:
        arrays = blanks(spans)
        span = next(iter(spans.values()))
        for row, block in table.blocks([signals[k] for k in spans], gaps.stored(span)):
            for array, values in zip(arrays.values(), block, strict=True):
                gaps.place(array, span[0], values, row)
        return list(arrays.values())

    columns = [table.columns[index] for index in signals]
    channels = [Channel(c.name, c.units, rate, length - c.shortfall, c.sensor) for c in columns]
    fault = clock.fault if clock else ""
    notes: tuple[str, ...] = ()
    if "jumps back" in fault:
        notes = (f"Its time column {fault}; the rows were joined.",)
    counters = [k for k, c in enumerate(table.columns) if c.name and _is_counter(c, k)]
    if counters and not times and counters[0] not in signals:
        notes = _skips(table, counters[0])
    return Source(table.format, channels, load, rate_from, notes)


def _listed_rates(columns: Sequence[Column]) -> dict[int, float]:
    """Columns such as `fs`, which give the rate in their first row or in all."""
    found = {
        index: np.unique(column.head[np.isfinite(column.head)])
        for index, column in enumerate(columns)
        if _RATE_NAME.fullmatch(names.words(column.name))
    }
    return {k: float(rates[0]) for k, rates in found.items() if len(rates) == 1 and rates[0] >= 10}


def _skips(table: Table, counter: int) -> tuple[str, ...]:
    """A counter that wraps cannot tell how many samples are lost, so no gap is made."""
    count, first, last = 0, 0, np.nan
    with suppress(InputError):  # a faulty counter need not stop the reading
        for row, (values,) in table.blocks([counter], None):
            if row > limits.SAMPLES or not len(values):
                break
            found = np.flatnonzero(np.diff(values, prepend=last) > 1)
            first = first or (row + int(found[0]) + 1 if len(found) else 0)
            count, last = count + len(found), values[-1]
    note = (
        f"Its counter {table.columns[counter].name} skips at data row {first}"
        f"{f' and {count - 1:,} more' * (count > 1)}, so samples may be lost; the rows were joined."
    )
    return (note,) if count else ()


def time_columns(columns: Sequence[Column]) -> list[int]:
    has_waves = not all(map(_is_ramp, columns))

    def is_time(column: Column, first: bool) -> bool:
        if column.is_clock:
            return True
        steps = _steps(column)
        rising = len(steps) > 0 and np.mean(steps >= 0) > 0.9
        if names.is_time(column.name):
            return bool(first or rising)
        if len(columns) == 1 or not rising or _is_counter(column, 0):
            return False
        if not first or (column.name and not column.numbered):
            return has_waves and _may_be_misnamed(column, first) and _is_ramp(column)
        # With no name to go by, it must climb steadily.
        quarters = [part.sum() for part in np.array_split(steps, min(4, len(steps)))]
        return bool(np.mean(steps < 0) < 0.02 and min(quarters) > 0.4 * np.median(quarters) > 0)

    return [index for index, column in enumerate(columns) if is_time(column, index == 0)]


def _may_be_misnamed(column: Column, first: bool) -> bool:
    """Programs call a first column x, Var1 or V1, whatever it holds."""
    hinted = _AXIS_WORDS & set(names.words(column.name).split()) or names.seconds_in(column.units)
    if hinted or column.numbered or not column.name:
        return True
    return first and (column.name.endswith("1") or not names.kind_of(column.name))


def _is_ramp(column: Column) -> bool:
    """Whether it climbs along a straight line, as no signal does."""
    values = column.head[np.isfinite(column.head)]
    if len(values) < _RAMP_ROWS or (steps := np.diff(values)).min() < 0:
        return False
    line = np.linspace(values[0], values[-1], len(values))
    even = np.mean(np.abs(steps - np.median(steps)) < 0.01 * np.median(steps)) > 0.9
    return bool(even or np.abs(values - line).max() < 0.02 * np.ptp(values))


def _steps(column: Column) -> np.ndarray:
    return np.diff(column.head[np.isfinite(column.head)])


def _is_counter(column: Column, index: int) -> bool:
    steps = _steps(column)
    named = names.is_counter(column.name) if column.name and not column.numbered else not index
    return named and len(steps) > 0 and bool(np.mean(steps == 1) > 0.8)


def _whole_column(table: Table, index: int) -> np.ndarray:
    stamps = np.empty(0)
    for row, (values,) in table.blocks([index], None):
        limits.check_size(row + len(values), mend="Split the file.")
        if len(values):
            stamps.resize(row + len(values), refcheck=False)  # in place, where joining would copy
            stamps[row:] = values
    return stamps


def _read_clock(column: Column, stamps: np.ndarray, expected_fs: float | None) -> Clock:
    """The column's clock, in seconds."""
    if column.is_clock:
        return fit_clock(unwrap_clock(stamps)).in_units(1.0)
    usual = abs(np.median(known)) if len(known := column.head[np.isfinite(column.head)]) else 0
    unix = [unit for unit in _UNITS if _UNIX_SECONDS[0] < usual * unit < _UNIX_SECONDS[1]]
    unit = names.seconds_in(column.units) or names.seconds_in(column.name)
    clock = fit_clock(stamps)
    if unit or np.isnan(clock.period):
        return clock.in_units(unit or 1.0)
    for unit in _UNITS:
        if expected_fs and agree(1 / (clock.period * unit), expected_fs):
            return clock.in_units(unit)
    # An uptime in small units can be as large as a Unix time, but would give an absurd rate.
    if unix and 1e-5 < clock.period * unix[0] <= 1.5:
        return clock.in_units(unix[0])
    if any(low < usual < high for low, high in _SERIAL_DAYS) and clock.period < 1.5e-6:
        return clock.in_units(86400.0)
    if clock.period <= 0.11:  # in any smaller unit, the rate would be 9 kHz or more
        return clock.in_units(1.0)
    if names.is_time(column.name) and 1.05 < clock.period <= 50 and not expected_fs:
        return clock.in_units(1e-3)  # 20 to 950 Hz, and no other unit gives a heart signal
    return Clock(
        fault=f"rises by {clock.period:.4g} a row in no stated unit, so it may only count samples"
    )


def _settle(
    given: float | None, stated: float | None, clock: Clock | None, table: Table
) -> tuple[float, str, Gaps]:
    """The rate, where it comes from, and the gaps."""
    measured = clock.rate if clock and not clock.fault else None
    if stated and measured and not agree(stated, measured):
        if not given:
            raise InputError(
                f"It states a rate of {stated:g} Hz, but its times give {measured:g} Hz. {_ASK}"
            )
        stated, measured = (stated, None) if agree(given, stated) else (None, measured)
    if stated:
        rate, origin = stated, "the header"
    elif measured and not (given and agree(given, measured)):
        rate, origin = measured, "the time column"
    elif given:
        rate, origin = given, "--fs"
    elif table.stated_rates:
        listed = " and ".join(f"{rate:g}" for rate in sorted(table.stated_rates))
        raise InputError(f"Its sampling rate is ambiguous: {listed} Hz. {_ASK}")
    elif clock:
        raise InputError(f"Its time column {clock.fault}. {_ASK}")
    else:
        raise InputError(f"It gives no sampling rate and has no time column. {_ASK}")
    limits.check_rate(rate)
    if clock is None or not 0.8 < clock.period * rate < 1.25:
        return rate, origin, Gaps()
    limits.check_gaps(clock.missing.max(initial=0) / rate, clock.missing.sum())
    return rate, origin, Gaps(clock.gap_rows, clock.missing.astype(int))
