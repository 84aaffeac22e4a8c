"""Text from BIOPAC's AcqKnowledge and Student Lab, whose header gives one fact a line."""

import re
from dataclasses import replace
from itertools import pairwise

from cardiozoo.errors import InputError
from cardiozoo.io import limits, names
from cardiozoo.io.source import Source
from cardiozoo.io.text import cells, preamble
from cardiozoo.io.text.lines import Text
from cardiozoo.io.text.table import Described, open_table

Facts = tuple[int, re.Match[str], int]
_PADDING = '\t,;" '  # which a spreadsheet adds
_STEP = re.compile(r"(\d[\d.,]{0,30}(?:e[+-]?\d\d?)?) ?(\w+)/sample", re.IGNORECASE)
_CHANNELS = re.compile(r"([0-9]{1,9}) channels?", re.IGNORECASE)
_COUNT = re.compile(r"([0-9]{1,18})( samples)?", re.IGNORECASE)


def open_acqknowledge(text: Text, head: list[str], facts: Facts, fs: float | None) -> Source:
    at, step, count = facts
    limits.check_channels(count)
    below = at + 2 + 2 * count
    pairs = [line.strip(_PADDING) for line in head[at + 2 : below]]
    rest = [k for k in range(below, len(head)) if head[k].strip(_PADDING)]
    if not count or len(rest) < 3:
        raise InputError("It is an AcqKnowledge export, but ends before its samples.")
    if not (seconds := names.seconds_in(step[2])):
        raise InputError(f"Its samples are spaced in {step[2][:20]}, and so not in time.")
    limits.check_rate(rate := preamble.rate_of(step[1], seconds))
    separator = next(
        (s for s in "\t;," if s in head[rest[0]]), "\t" if count == 1 else cells.SPACES
    )
    if separator == "\t" and re.search(r"\S +CH\d", head[rest[0]]):
        separator = cells.SPACES
    rows = [cells.trimmed(cells.split(head[k], separator)) for k in rest[:3]]
    width, has_heading = len(rows[0]), any(cells.kind(cell) == "text" for cell in rows[0])
    if width not in (count, count + 1):
        raise InputError(f"Its header names {count} channels, but its table has {width} columns.")
    first = int(has_heading)
    lengths = _lengths(rows[first], rows[first + 1], count, width, text, rest[first])
    # Times in minutes are rounded to several samples, so the stated step is used instead.
    described = Described(
        "AcqKnowledge text",
        labels=[*[None] * (width - count), *pairs[::2]],
        units=[*[""] * (width - count), *pairs[1::2]],
        separator=separator,
        rate=rate,
    )
    source = open_table(text.without_first(rest[first + bool(lengths)]), fs, described)
    if len(set(lengths)) > 1:
        note = (
            "Its channels differ in their number of samples, but all were read at one rate. If "
            "their rates differ, read the .acq file instead."
        )
        return replace(source, notes=(*source.notes, note))
    return source


def find_facts(head: list[str]) -> Facts | None:
    """The line that gives the step, that step, and the number of channels below it."""
    lines = [line.strip(_PADDING) for line in head[:20]]
    for at, (line, below) in enumerate(pairwise(lines)):
        if (step := _STEP.fullmatch(line)) and (count := _CHANNELS.fullmatch(below)):
            return at, step, int(count[1])
    return None


def _lengths(
    row: list[str], below: list[str], count: int, width: int, text: Text, at: int
) -> list[int]:
    """Each channel's number of samples, if the row gives these. Old versions have no such row."""
    found = [match for cell in row[-count:] if (match := _COUNT.fullmatch(cell))]
    if len(found) < count:
        return []
    lengths = [int(match[1]) for match in found]
    if width > count:
        return lengths if len(row) == count or not row[0] else []
    if found[0][2] or (min(lengths) > 1 and not all(c.lstrip("-").isdigit() for c in below)):
        return lengths
    # Whole numbers throughout, so only counting the rows can tell.
    blocks = text.without_first(at + 1).blocks()
    rows = sum(bool(line.strip(_PADDING)) for lines, _ in blocks for line in lines)
    return lengths if max(lengths) == rows else []
