"""Opens a delimited text file as a table of numbers."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

import numpy as np

from cardiozoo.errors import InputError
from cardiozoo.io import limits
from cardiozoo.io.columns import HEAD_ROWS, Column, Table, table_source, time_columns
from cardiozoo.io.source import Source, Span
from cardiozoo.io.text import cells, preamble
from cardiozoo.io.text.header import find_header
from cardiozoo.io.text.layout import Layout, find_layout
from cardiozoo.io.text.lines import line_blocks
from cardiozoo.io.text.rows import row_blocks

_HEAD_CHARACTERS = 2**20


def open_text(path: Path, fs: float | None) -> Source:
    head = _head(path)
    layout = find_layout(head)
    (labels, units), remarks = find_header(head[: layout.start], layout)
    rates = preamble.stated_rates(remarks, layout.separator)
    if found := _numeric_preamble(head, layout):
        layout, rates = replace(layout, start=found[0]), {found[1]}
    elif _opens_with_lengths(head, layout):
        layout = replace(layout, start=layout.start + 1)
    if units[0][:1].isdigit():  # a counter's units may be the step, as in "0.004 sec"
        rates |= preamble.stated_rates([f"interval {units[0]}"], layout.separator)
    places = [
        at
        for at, kind in enumerate(layout.kinds)
        if kind in ("number", "clock") or (kind == "missing" and labels[at])
    ]
    first = next(row_blocks(path, layout, timed=False), None)
    if first is None or not places:
        raise InputError("It is empty or not a recording: it has no column of numbers.")
    heads = replace(first, rows=first.rows[:HEAD_ROWS]).values(places)
    sensors = preamble.stated_sensors(remarks)
    columns = [
        Column(labels[k], units[k], values, layout.kinds[k] == "clock", sensors.get(labels[k], ""))
        for k, values in zip(places, heads, strict=True)
    ]
    timed = bool(time_columns(columns))

    def blocks(indices: list[int], span: Span | None) -> Iterator[tuple[int, list[np.ndarray]]]:
        row = 0
        for block in row_blocks(path, layout, timed):
            low, high = (max(edge - row, 0) for edge in span or (row, row + len(block.rows)))
            if not high:
                return
            if rows := block.rows[low:high]:
                yield row + low, replace(block, rows=rows).values([places[k] for k in indices])
            row += len(block.rows)

    def count_rows() -> int:
        return sum(len(block.rows) for block in row_blocks(path, layout, timed))

    return table_source(Table("text", columns, blocks, count_rows, rates), fs)


def holds_table(path: Path) -> bool:
    """Whether the file is mostly rows of numbers, unlike notes or a list of checksums."""
    try:
        head = _head(path)
        layout = find_layout(head)
    except (InputError, OSError):
        return False
    rows = [line for line in head[layout.start :] if line.strip()]
    return len(rows) >= 20 and sum(map(layout.is_row, rows)) > 0.9 * len(rows)


def _head(path: Path) -> list[str]:
    lines = chain.from_iterable(block for block, _ in line_blocks(path))
    head, size = [], 0
    for line in islice(lines, limits.PREAMBLE_LINES + 200):
        head.append(line)
        if (size := size + len(line)) > _HEAD_CHARACTERS:
            break
    return head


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
