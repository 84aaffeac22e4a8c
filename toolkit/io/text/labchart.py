"""Text from LabChart, in which each block of recording has a header of its own."""

import os
import re
import weakref
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from tempfile import SpooledTemporaryFile

from cardiozoo.errors import InputError
from cardiozoo.io import limits
from cardiozoo.io.source import Source
from cardiozoo.io.stretches import in_sequence
from cardiozoo.io.text import cells, preamble
from cardiozoo.io.text.lines import Text
from cardiozoo.io.text.table import Described, open_table

_FACT = re.compile(r'"?([A-Za-z]+)="?([\t,;]|$)')
_COMMENT = re.compile(r'[\t,;]"?#(?:\*|\d+) .*')
_SPOOL_BYTES = 2**24


@dataclass
class _Block:
    lines_before: int
    facts: dict[str, list[str]] = field(default_factory=dict)
    separator: str = "\t"
    first_rows: list[str] = field(default_factory=list)
    parts: list[tuple[int, int]] = field(default_factory=list)


class _Spool:
    """Keeps the blocks' rows, so that reading one does not mean scanning all before it."""

    def __init__(self) -> None:
        self._file = SpooledTemporaryFile(_SPOOL_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def add(self, text: str) -> tuple[int, int]:
        return self._file.seek(0, os.SEEK_END), self._file.write(text.encode())

    def blocks(self, parts: list[tuple[int, int]]) -> Iterator[tuple[list[str], bool]]:
        for part in parts:
            self._file.seek(part[0])
            yield self._file.read(part[1]).decode().split("\n"), part == parts[-1]


def is_labchart(head: list[str]) -> bool:
    keys = {fact[1] for line in head[:20] if (fact := _FACT.match(line))}
    return {"Interval", "ChannelTitle"} <= keys


def open_labchart(text: Text, fs: float | None) -> Source:
    spool = _Spool()
    blocks = [block for block in _split(text, spool) if block.facts and block.first_rows]
    if not blocks:
        raise InputError("It is a LabChart export, but holds no samples.")
    sources, starts = [], []
    for block in blocks:
        rows = [cells.trimmed(cells.split(row, block.separator)) for row in block.first_rows]
        described = _described(block, max(map(len, rows)))
        own = Text(partial(spool.blocks, block.parts), block.lines_before)
        sources.append(open_table(own, fs if len(blocks) == 1 else None, described))
        starts.append(_start(block, rows[0] if described.labels[0] == "time" else []))
    return in_sequence(sources, starts)


def _split(text: Text, spool: _Spool) -> list[_Block]:
    blocks, before = [_Block(0)], text.lines_before
    for lines, _ in text.blocks():
        facts = {k: m for k, line in enumerate(lines) if "=" in line and (m := _FACT.match(line))}
        for above, below in pairwise([-1, *facts, len(lines)]):
            if rows := _COMMENT.sub("", "\n".join(lines[above + 1 : below])):
                blocks[-1].parts.append(spool.add(rows))
                top = rows[: 2**16].split("\n")[:50]
                blocks[-1].first_rows = blocks[-1].first_rows or [r for r in top if r.strip()]
            if fact := facts.get(below):
                if fact[1] == "Interval" or blocks[-1].first_rows:
                    blocks.append(_Block(0, separator=fact[2] or "\t"))
                    limits.check_count(len(blocks) - 1, limits.BLOCKS, "blocks")
                block = blocks[-1]
                block.facts[fact[1]] = cells.split(lines[below], block.separator)[1:]
                block.lines_before, block.parts = before + below + 1, []
        before += len(lines)
    return blocks


def _described(block: _Block, width: int) -> Described:
    """Times and dates may come before the channels."""
    titles = block.facts.get("ChannelTitle", [])
    titles = titles if len(titles) < width else cells.trimmed(titles)
    step = " ".join(block.facts.get("Interval", []))
    if not titles or len(rates := preamble.stated_rates([f"Interval {step}"], "")) != 1:
        raise InputError(
            f"The block above line {block.lines_before + 1} lacks its Interval or ChannelTitle."
        )
    ranges, converted = (
        [*block.facts.get(key, []), *[blank] * len(titles)]
        for key, blank in (("Range", ""), ("UnitName", "*"))
    )
    # A star means that the channel is not converted, and so is in the units of its range.
    units = [
        span.partition(" ")[2] if unit == "*" else unit
        for _, span, unit in zip(titles, ranges, converted, strict=False)
    ]
    times = ["time"] * max(width - len(titles), 0)
    return Described(
        "LabChart text",
        labels=[*times, *titles],
        units=[*[""] * len(times), *units],
        separator=block.separator,
        rate=rates.pop(),
    )


def _start(block: _Block, first_row: list[str]) -> float | None:
    """In seconds. An exported selection may begin some way into its block."""
    try:
        start = 86400 * cells.number(block.facts.get("ExcelDateTime", [""])[0], "")
        if first_row and block.facts.get("TimeFormat", [])[:1] == ["StartOfBlock"]:
            start += cells.number(first_row[0], "") if cells.kind(first_row[0]) == "number" else 0
    except (ValueError, IndexError):
        return None
    return start
