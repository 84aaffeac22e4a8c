"""Excel workbooks. The sheet with the samples is found, and then read as text would be."""

import re
import warnings
import zipfile
from dataclasses import dataclass, replace
from functools import partial
from io import BytesIO
from pathlib import Path

from cardiozoo.errors import InputError
from cardiozoo.io import limits, names
from cardiozoo.io.arrays.numpy_files import open_zip
from cardiozoo.io.sheets import ENTITIES, Workbook
from cardiozoo.io.source import Source
from cardiozoo.io.text import cells, preamble
from cardiozoo.io.text.dialects import open_text
from cardiozoo.io.text.table import Described

_TOP_LINES = 200
_SAVE_AS_CSV = "Save the sheet as CSV."
_MINOR = 10  # a sheet with this many times fewer rows than another holds notes or results


@dataclass(frozen=True)
class _Sheet:
    title: str
    content: bytes
    numeric_rows: int
    top: list[str]
    spacers: list[int]

    @property
    def names_a_signal(self) -> bool:
        return any(names.kind_of(cell) for line in self.top for cell in line.split("\t"))


def split_sheet(path: Path) -> tuple[Path, str | None]:
    """The workbook and the sheet in "book.xlsx#Sheet"."""
    parts = re.fullmatch(r"(?i)(.+\.xls[xm])#(.+)", path.name)
    return (path.with_name(parts[1]), parts[2]) if parts and not path.exists() else (path, None)


def open_workbook(path: Path, title: str | None, fs: float | None) -> Source:
    with open_zip(path) as archive:
        _check_archive(archive, path.stat().st_size)
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):  # on styles it lacks
        book = Workbook(file)
        if title is not None and title not in book.titles:
            raise InputError(f"There is no sheet '{title}'. The sheets: {', '.join(book.titles)}.")
        shown = book.visible if title is None else [title]
        sheets = [_as_text(book, name, path.stat().st_size) for name in shown]
    chosen = _choose(sheets, path.name)
    others = [sheet for sheet in sheets if sheet is not chosen]
    facts = [line for s in others if s.numeric_rows < _TOP_LINES for line in s.top]
    described = Described("xlsx", other_rates=frozenset(preamble.stated_rates(facts, "\t")))
    source = open_text(partial(BytesIO, chosen.content), fs, described)
    notes = list(source.notes)
    if any(sheet.numeric_rows for sheet in others):
        notes.append(f"Only the sheet {chosen.title} was read.")
    if chosen.spacers and source.rate_from != "the time column":
        notes.append(
            f"Lone empty rows, such as row {chosen.spacers[0]}, were skipped. If they are missing "
            "samples, write NaN in them."
        )
    return replace(source, notes=tuple(notes))


def _check_archive(archive: zipfile.ZipFile, packed: int) -> None:
    """Python's reader stops at a member's stated size, so that size can be trusted."""
    members = archive.infolist()
    if not any(re.fullmatch(r"xl/workbook\d*\.xml", member.filename) for member in members):
        raise InputError("It is a zip archive, but no Excel workbook. Unpack it.")
    size = sum(member.file_size for member in members)
    limits.check_count(size, limits.DOCUMENT_BYTES, "bytes in a workbook")
    for own, whole in [(packed, size), *((m.compress_size, m.file_size) for m in members)]:
        limits.check_inflation(own, whole, limits.FREE_DOCUMENT_BYTES, _SAVE_AS_CSV)
    for member in members:
        with archive.open(member) as file:
            if b"<!ENTITY" in file.read(2**12):
                raise InputError(ENTITIES)


def _as_text(book: Workbook, title: str, packed: int) -> _Sheet:
    """One line a row, so that a message's line is the sheet's row."""
    lines: list[str] = []
    numeric, absent, size = [], set(), 0
    for row, has_number in book.rows(title):
        size += sum(map(len, row)) + 8 * len(row)
        # One shared text may stand in every cell, and one far cell makes a row of empty ones.
        limits.check_inflation(packed, size, limits.FREE_DOCUMENT_BYTES, _SAVE_AS_CSV)
        lines.append("\t".join(row).rstrip("\t"))
        if has_number or any(map(_ends_in_number, row)):
            numeric.append(len(lines) - 1)
        elif not row:
            absent.add(len(lines) - 1)
    spacers = _square(lines, numeric, absent) if numeric else []
    content = "\n".join([*lines, ""]).encode("utf-8-sig", "replace")
    return _Sheet(title, content, len(numeric), lines[:_TOP_LINES], spacers)


def _square(lines: list[str], numeric: list[int], absent: set[int]) -> list[int]:
    """Gives the table's rows one width and no margin, in place.

    An empty row becomes a missing sample. A lone one with no cells at all, in a table of several
    columns, is more likely a spacer; those are left blank, and their numbers returned.
    """
    if margin := _margin(lines, numeric):
        lines[:] = [line.removeprefix("\t" * margin) for line in lines]
    first = next((k for k in numeric if not re.search(r"[^\W\deET]", lines[k])), numeric[-1])
    tabs = max(line.count("\t") for line in lines[max(first - 2, 0) : first + 1])
    limits.check_count(tabs * len(lines), limits.VALUES, "cells in a sheet")
    spacers = []
    for k in range(first, numeric[-1] + 1):
        if tabs and k in absent and not absent & {k - 1, k + 1}:
            spacers.append(k + 1)
        else:
            lines[k] = lines[k] + "\t" * (tabs - lines[k].count("\t")) or '""'
    return spacers


def _margin(lines: list[str], numeric: list[int]) -> int:
    """The empty columns left of the table. One with a heading, or a rare mark, is part of it."""
    last = [lines[k] for k in numeric[-_TOP_LINES:]]
    tabs = min(line.count("\t") for line in last)
    top = [x for x in lines[:_TOP_LINES] if x.count("\t") >= tabs and not preamble.is_fact(x)]
    table = filter(None, [*top, *lines[_TOP_LINES : numeric[-1]], *last])
    return min(len(line) - len(line.lstrip("\t")) for line in table)


def _ends_in_number(text: str) -> bool:
    return bool(text) and cells.kind(re.split("[,;]", text)[-1].strip()) == "number"


def _choose(sheets: list[_Sheet], file: str) -> _Sheet:
    most = max((sheet.numeric_rows for sheet in sheets), default=0)
    if not most:
        raise InputError("It is empty or not a recording: no sheet has a row of numbers.")
    long = [sheet for sheet in sheets if sheet.numeric_rows * _MINOR > most]
    likely = [sheet for sheet in long if sheet.names_a_signal] or long
    if len(likely) > 1:
        raise InputError(
            f"Several sheets hold a table: {', '.join(sheet.title for sheet in likely)}. Choose "
            f"one as '{file}#{likely[0].title}'."
        )
    return likely[0]
