"""Opens a delimited text file as a table of numbers."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cardiozoo.errors import InputError
from cardiozoo.io import names
from cardiozoo.io.columns import HEAD_ROWS, Column, Table, table_source, time_columns
from cardiozoo.io.source import Source, Span
from cardiozoo.io.text import cells, preamble
from cardiozoo.io.text.header import Header, find_header
from cardiozoo.io.text.layout import Layout, find_layout
from cardiozoo.io.text.lines import Text
from cardiozoo.io.text.rows import row_blocks

_SWITCHES = re.compile(r"D?[IO]\d?")  # OpenSignals' digital inputs and outputs
_SOCKETS = re.compile(r"(?i)nseq|(ch|a)\d+")
_DECORATED = re.compile(r"\W{0,3}\d[\d.,]*(?:[eE][+-]?\d+|[dD][+-]\d+)? ?(?P<tail>\S{0,6})")


@dataclass(frozen=True)
class Described:
    """What a sidecar, or the header of a known program, says about a table."""

    format: str = "text"
    labels: Sequence[str | None] = ()  # for every column; None for one that is not to be read
    units: Sequence[str] = ()
    sensors: Sequence[str] = ()
    separator: str | None = None
    rate: float | None = None
    holds_counts: bool = False  # so 39.072 has a thousands separator
    other_rates: frozenset[float] = frozenset()  # which count if the table states none


def open_table(text: Text, fs: float | None, described: Described) -> Source:
    head = text.head()
    layout = find_layout(head, described.separator)
    if described.labels:
        layout = _as_described(head, layout, described)
        (labels, units), remarks = _given_header(described, layout), head[: layout.start]
    else:
        (labels, units), remarks = find_header(head[: layout.start], layout)
    rates = preamble.stated_rates(remarks, layout.separator)
    numbering: tuple[str, ...] = ()
    if not any(labels):
        layout, numbering = _below_numbering(head, layout)
    if described.rate:
        rates = {described.rate}
    elif found := _numeric_preamble(head, layout):
        layout, rates = replace(layout, start=found[0]), {found[1]}
    elif _opens_with_lengths(head, layout):
        layout = replace(layout, start=layout.start + 1)
    if units[0][:1].isdigit():  # a counter's units may be the step, as in "0.004 sec"
        rates |= preamble.stated_rates([f"interval {units[0]}"], layout.separator)
    ignored = {at for at, label in enumerate(described.labels) if label is None}
    places = [
        at
        for at, kind in enumerate(layout.kinds)
        if (kind in ("number", "clock") or (kind == "missing" and labels[at])) and at not in ignored
    ]
    labels = _labelled_in_rows(head, layout, labels)
    notes = _left_out(head, layout, labels)
    first = next(row_blocks(text, layout, timed=False), None)
    if first is None or not places:
        raise InputError("It is empty or not a recording: it has no column of numbers.")
    heads = replace(first, rows=first.rows[:HEAD_ROWS]).values(places)
    sensors = _sensors(labels, described, remarks)
    columns = [
        Column(labels[k], units[k], values, layout.kinds[k] == "clock", sensors[k])
        for k, values in zip(places, heads, strict=True)
    ]
    timed = bool(time_columns(columns))

    def blocks(indices: list[int], span: Span | None) -> Iterator[tuple[int, list[np.ndarray]]]:
        row = 0
        for block in row_blocks(text, layout, timed):
            low, high = (max(edge - row, 0) for edge in span or (row, row + len(block.rows)))
            if not high:
                return
            if rows := block.rows[low:high]:
                yield row + low, replace(block, rows=rows).values([places[k] for k in indices])
            row += len(block.rows)

    def count_rows() -> int:
        return sum(len(block.rows) for block in row_blocks(text, layout, timed))

    table = Table(described.format, columns, blocks, count_rows, rates or {*described.other_rates})
    source = table_source(table, fs)
    return replace(source, notes=(*source.notes, *numbering, *notes))


def is_table(head: list[str]) -> bool:
    """Whether the lines are mostly rows of numbers, unlike notes or a list of checksums."""
    layout = find_layout(head)
    rows = [line for line in head[layout.start :] if line.strip()]
    return len(rows) >= 20 and sum(map(layout.is_row, rows)) > 0.9 * len(rows)


def _as_described(head: list[str], layout: Layout, described: Described) -> Layout:
    """With the header known, a line that is partly numbers is a faulty row and not a title."""
    above = head[layout.start - 1] if layout.start else ""
    if not cells.is_comment(above) and "number" in map(
        cells.kind, cells.split(above, layout.separator)
    ):
        layout = replace(layout, start=layout.start - 1)
    body = "\n".join(head[layout.start :])
    marks = set(re.findall("[.,]", body)) - {layout.separator}
    if described.holds_counts and len(marks) == 1:
        grouped = rf"(?<![\d.,])[1-9]\d{{0,2}}([{min(marks)}]\d{{3}})+(?!\d)"
        if min(marks) not in re.sub(grouped, "", body):
            return replace(layout, marks=(min({".", ","} - marks),) * len(layout.marks))
    return layout


def _given_header(described: Described, layout: Layout) -> Header:
    count, width = len(described.labels), len(layout.kinds)
    used = max(k + 1 for k, kind in enumerate(layout.kinds) if kind in ("number", "clock"))
    if not used <= count <= width:
        raise InputError(f"Its header or sidecar names {count} columns, but the rows have {used}.")
    labels = [label or "" for label in described.labels]
    return [*labels, *[""] * width][:width], [*described.units, *[""] * width][:width]


def _below_numbering(head: list[str], layout: Layout) -> tuple[Layout, tuple[str, ...]]:
    """pandas heads unnamed columns 0, 1, 2 and so on, which could also be a row of samples."""
    lines = filter(layout.is_row, head[layout.start :][:200])
    first, *rest = [cells.trimmed(cells.split(line, layout.separator)) for line in lines] or [[]]
    if len(rest) < 20 or not first or first != [*map(str, range(len(first)))]:
        return layout, ()
    values = [cells.number(row[0], "") for row in rest if row and cells.kind(row[0]) == "number"]
    if not values or (layout.rising and values[0] > 0):  # times or a count, from 0
        return layout, ()
    row = f"Its first row, {' '.join(first[:5])},"
    all_fractions = not any(cell.lstrip("-").isdigit() for row in rest for cell in row)
    if len(first) > 2 or (len(first) == 2 and all_fractions):
        return replace(layout, start=layout.start + 1), (f"{row} was taken for column numbers.",)
    if all_fractions or min(values) > max(values) / 3 > 0:
        return layout, (f"{row} was read as a sample. If it is a heading, remove it.",)
    return layout, ()


def _labelled_in_rows(head: list[str], layout: Layout, labels: list[str]) -> list[str]:
    """In rows such as "ECG 512", the word before an unnamed column names it."""
    if any(labels) or "text" not in layout.kinds:
        return labels
    rows = [cells.split(line, layout.separator) for line in head[-20:] if layout.is_row(line)]
    constant = [
        column[0].rstrip(":=") * (len(set(column)) == 1) for column in zip(*rows, strict=False)
    ]
    before = ["", *constant, *labels]
    return [word if names.is_familiar(word) else "" for word in before[: len(labels)]]


def _sensors(labels: list[str], described: Described, remarks: list[str]) -> list[str]:
    """Beside OpenSignals' counter or sockets, DI is a digital input and not lead I."""
    listed = preamble.stated_sensors(remarks)
    if any(map(_SOCKETS.fullmatch, labels)) and "DII" not in labels:
        listed |= {label: names.DIGITAL for label in labels if _SWITCHES.fullmatch(label)}
    given = [*described.sensors, *[""] * len(labels)]
    return [own or listed.get(label, "") for label, own in zip(labels, given, strict=False)]


def _left_out(head: list[str], layout: Layout, labels: list[str]) -> tuple[str, ...]:
    """A column of numbers in an unknown dress, such as "0.5 mV", is never dropped in silence."""
    notes = []
    rows = [cells.split(line, layout.separator) for line in head[layout.start :][:200]]
    for at in (at for at, kind in enumerate(layout.kinds) if kind == "text"):
        column = {row[at] for row in rows if at < len(row) and cells.kind(row[at]) == "text"}
        found = (_DECORATED.fullmatch(cell) for cell in column)
        dressed = sorted(m[0] for m in found if m and _is_dress(m["tail"]))
        if len(dressed) > max(len(column) / 2, 5):
            problem = f"Column {labels[at] or at + 1} holds '{dressed[0]}', which is not a number"
            if names.kind_of(labels[at]) or not labels[at]:
                raise InputError(f"{problem}. Save plain numbers.")
            notes.append(f"{problem}, so it was left out.")
        elif names.kind_of(labels[at]) and sum(bool(re.search(r"\d", c)) for c in column) > 5:
            notes.append(
                f"Column {labels[at]} holds '{min(column)[:30]}', which is not a number, so it was "
                "left out."
            )
    return tuple(notes)


def _is_dress(tail: str) -> bool:
    return names.is_unit(tail) or not re.search(r"\w", tail)


def _numeric_preamble(head: list[str], layout: Layout) -> tuple[int, float] | None:
    """Where the samples start and their rate, if the first rows are a Unix time and a rate."""
    at = [k for k in range(layout.start, len(head)) if layout.is_row(head[k])][:12]
    try:
        start, rate, *rest = (
            {cells.number(c, "") for c in cells.trimmed(cells.split(head[k], layout.separator))}
            for k in at
        )
    except ValueError:
        return None
    if len(start) == len(rate) == 1 and rest and 9e8 < min(start) < 4.2e9 and min(rate) > 0:
        small = all(not abs(value) > 1e7 for row in (rate, *rest) for value in row)
        return (at[2], min(rate)) if small else None
    return None


def _opens_with_lengths(head: list[str], layout: Layout) -> bool:
    """Whether the first row has no time, and only says how many samples each channel has."""
    first, *rest = cells.trimmed(cells.split(head[layout.start], layout.separator)) or [""]
    timed = layout.rising and layout.anchors[0][0] == 0 and set(layout.marks[1:]) != {""}
    return timed and not first and len(set(rest)) == 1 and rest[0].isdigit() and len(rest[0]) > 3
