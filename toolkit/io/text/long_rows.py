"""Text with a channel on each row, and so with lines of any length."""

import re
from collections.abc import Iterator
from typing import TextIO

import numpy as np

from cardiozoo.errors import InputError
from cardiozoo.io import limits, names
from cardiozoo.io.columns import HEAD_ROWS, Column, table_of_vectors, table_source
from cardiozoo.io.packing import Opener
from cardiozoo.io.source import Source
from cardiozoo.io.text import cells, preamble
from cardiozoo.io.text.layout import decimal_marks
from cardiozoo.io.text.lines import decoding, plain
from cardiozoo.io.text.table import Described

_PIECE = 2**20  # characters
_FEWEST_SAMPLES = 50
_MOST_ROWS = 256
_WRAPPING = "[]{}\ufeff \n\0"


def has_long_rows(opener: Opener) -> bool:
    """Whether the rows of numbers are too long for a table, or far longer than they are many."""
    with decoding(opener) as file:
        head = file.read(2**18)
    lines = head.split("\n", limits.PREAMBLE_LINES)
    counts = [count for line in lines[: limits.PREAMBLE_LINES] if (count := _numbers_in(line))]
    long = [count for count in counts if count >= _FEWEST_SAMPLES]
    if not long or len(counts) - len(long) > _FEWEST_SAMPLES or "\0" in head.rstrip("\0"):
        return False
    return max(long) > limits.CHANNELS + 1 or (len(head) < 2**18 and min(long) > 10 * len(long))


def open_long_rows(opener: Opener, fs: float | None, described: Described) -> Source:
    columns, remarks = [], []
    vectors: list[np.ndarray] = []
    with decoding(opener) as file:
        number = 0
        while piece := file.readline(_PIECE):
            number += 1
            if _numbers_in(piece) < _FEWEST_SAMPLES:
                remarks.append(plain(piece[:1000]))
                limits.check_count(len(remarks), limits.PREAMBLE_LINES, "lines beside its samples")
                continue
            limits.check_count(len(vectors) + 1, _MOST_ROWS, "rows of samples")
            label, values, is_clock = _row(piece, file, number, sum(map(len, vectors)))
            columns.append(Column(*names.split_units(label), values[:HEAD_ROWS], is_clock))
            vectors.append(values)
    lengths = [len(vector) for vector in vectors]
    if not lengths or min(lengths) < max(lengths):
        raise InputError("Its rows differ in length. Save one channel a row, or one sample a line.")
    rates = preamble.stated_rates(remarks, "") or {*described.other_rates}
    return table_source(table_of_vectors(described.format, columns, vectors, rates), fs)


def _separator(line: str) -> str:
    spaced = re.search(r"\d,\d+ +[-\d]", line) and ", " not in line  # with decimal commas
    return next((s for s in "\t;|" if s in line), "," if "," in line and not spaced else " ")


def _split(text: str, separator: str) -> list[str]:
    parts = text.split() if separator == " " else text.split(separator)
    return [part.strip("\"' ") for part in parts]


def _numbers_in(line: str) -> int:
    """About how many samples the line holds; 0 if it is mostly words."""
    found = _split(line := plain(line).strip(_WRAPPING), _separator(line))
    kinds = [cells.kind(cell) for cell in found[:: len(found) // 20 + 1]]
    solid = kinds.count("number") + kinds.count("clock")
    return len(found) if solid > 2 * kinds.count("text") and not cells.is_comment(line) else 0


def _cells(piece: str, file: TextIO) -> Iterator[list[str]]:
    """The cells of a line that starts with `piece`, a piece at a time."""
    text = plain(piece).lstrip(_WRAPPING)
    separator = _separator(text.rstrip(_WRAPPING))
    while not piece.endswith("\n") and (piece := file.readline(_PIECE)):
        whole, found, rest = text.rpartition(separator)
        limits.check_count(len(rest), limits.LINE_CHARACTERS, "characters in a cell")
        if found:
            yield _split(whole, separator)
        text = rest + plain(piece)
    yield _split(text.rstrip(_WRAPPING).removesuffix(separator), separator)


def _row(piece: str, file: TextIO, number: int, held: int) -> tuple[str, np.ndarray, bool]:
    """Its label, its values, and whether they are clock times."""
    label, mark, is_clock, count = "", "", False, 0
    parts: list[np.ndarray] = []
    for found in _cells(piece, file):
        if not parts:
            label, found = _label(found)
            is_clock = cells.kind(found[0]) == "clock"
            mark = decimal_marks([found[:HEAD_ROWS]])[0]
        limits.check_size(count := count + len(found), mend="Split the file.")
        limits.check_values(held + count)
        parts.append(_values(found, mark, is_clock, number))
    return label, np.concatenate(parts), is_clock


def _label(found: list[str]) -> tuple[str, list[str]]:
    if found[0] and cells.kind(found[0]) != "text":
        return "", found
    if joined := re.fullmatch(r"(.{1,80}?) ?[:=] ?\[?(\S+)", found[0]):
        return joined[1], [joined[2], *found[1:]]
    return found[0].rstrip(":="), found[1:]


def _values(found: list[str], mark: str, is_clock: bool, number: int) -> np.ndarray:
    try:
        if mark != ",":
            return np.array(found, float)
    except ValueError:
        pass  # missing samples, or numbers in another spelling
    values = np.empty(len(found))
    for k, cell in enumerate(found):
        try:
            values[k] = cells.clock_seconds(cell) if is_clock else cells.number(cell, mark)
        except ValueError:
            raise InputError(f"Line {number} has '{cell[:30]}' among its numbers.") from None
    return values
