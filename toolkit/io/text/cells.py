"""Splits a line into cells, and reads numbers and clock times in their usual spellings."""

import csv
import re
from collections.abc import Iterable
from typing import Literal

Kind = Literal["number", "clock", "date", "missing", "text"]
SPACES = " "  # as a separator, any run of spaces and tabs
SEPARATORS = ("\t", ";", "|", ",", SPACES)
COMMENTS = ("#", "%", "//")
_SHEET_ERRORS = (
    "#n/a",
    "#nv",
    "#div/0!",
    "#value!",
    "#num!",
    "#ref!",
    "#name?",
    "#wert!",
    "#zahl!",
)
# What sketches for an Arduino print in place of a sample.
LOST = frozenset(["!", *(f"lead{s} off{mark}" for s in ("", "s") for mark in ("", "!"))])
MISSING = frozenset(["", *"- -- ? . na n/a nan -nan null none <na>".split(), *_SHEET_ERRORS]) | LOST

_LONGEST_NUMBER = 100
_EXPONENT = r"(?:[eE][+-]?\d+)?"
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}|(?i:inf(?:inity)?)"
        rf"|[1-9]\d{{0,2}}(?:[{other}'’]\d{{3}})+(?:[{mark}]\d+)?)",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_SPACED_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(?: \d{3})+(?:[.,]\d+)?", re.ASCII)
_NEGATIVE = re.compile(r"\( ?([\d.,][^()]*?) ?\)|([\d.,].*?) ?-|[\u2010-\u2014]([\d.,].*)")
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
DATE = (
    rf"(?:\d{{1,4}}[-/.](?:\d\d?|{_MONTH})[-/.]\d{{1,4}}"
    rf"|(?:\d\d? {_MONTH}|{_MONTH} \d\d?,?) \d{{4}})"
)
_CLOCK = re.compile(
    rf"\[?(?:{DATE}(?:T|,? +|_)|(?P<days>\d+) days? )?"
    r"(?:(?P<h>\d{1,3}):)?(?P<m>\d{1,4}):(?P<s>\d\d?)(?:[.,:](?P<fraction>\d+))?"
    rf" ?(?P<half>[AaPp][Mm])? ?(?:Z|UTC|[+-]\d\d:?(?:\d\d)?)?(?:[ T]{DATE})?\]?",
    re.ASCII,
)
_TOKEN = re.compile(
    rf""""[^"]*"|'[^']*'|\[[\d:.]+ {DATE}\]|(?:{DATE} )?\d+:[\d:.,]+(?: [AP]M)?(?!\S)|\S+"""
)


def split(line: str, separator: str) -> list[str]:
    """The cells, without quotes or padding."""
    if separator == SPACES:
        cells = _TOKEN.findall(line)
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    return [_unquoted(cell.strip()) for cell in cells]


def trimmed(cells: list[str]) -> list[str]:
    """Without the empty cells at the end."""
    return cells[: max((k + 1 for k, cell in enumerate(cells) if cell), default=0)]


def is_comment(line: str) -> bool:
    text = line.lstrip().lower()
    return text.startswith(COMMENTS) and not text.startswith(_SHEET_ERRORS)


def signed(cell: str) -> str:
    """With a leading minus, where accounts write (0.01) or 0.01-, and typesetters a dash."""
    if (cell.isascii() and not cell.endswith((")", "-"))) or len(cell) > _LONGEST_NUMBER:
        return cell
    found = _NEGATIVE.fullmatch(cell)
    return f"-{found[1] or found[2] or found[3]}" if found else cell


def kind(cell: str) -> Kind:
    if cell.lower() in MISSING:
        return "missing"
    if len(cell) > _LONGEST_NUMBER:
        return "text"
    if any(form.fullmatch(signed(cell)) for form in (*_NUMBER.values(), _SPACED_THOUSANDS)):
        return "number"
    if _CLOCK.fullmatch(cell):
        return "clock"
    return "date" if re.fullmatch(DATE, cell) else "text"


def proven_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks of cells that can be read in only one way: "0,5", but not "1,234"."""
    marks = set()
    for cell in map(signed, cells):
        fits = [mark for mark, form in _NUMBER.items() if form.fullmatch(cell.replace(" ", ""))]
        if len(fits) == 1:
            marks.add(fits[0])
    return marks


def number(cell: str, mark: str) -> float:
    """`mark` is the decimal mark, or "" if either may be. Raises ValueError."""
    if cell.lower() in MISSING:
        return float("nan")
    if _SPACED_THOUSANDS.fullmatch(cell := signed(cell)):
        cell = cell.replace(" ", "")
    mark = mark or ("," if cell.rfind(",") > cell.rfind(".") else ".")
    if not _NUMBER[mark].fullmatch(cell):
        raise ValueError(cell)
    return float(re.sub("[.'’]" if mark == "," else "[,'’]", "", cell).replace(",", "."))


def with_sure_point(number: str) -> str:
    """A number known to have a decimal point, so written that 1.023 cannot mean a thousand."""
    return f"{number}0" if number[-4:-3] == "." and number[-3:].isdigit() else number


def clock_seconds(cell: str) -> float:
    """Seconds since midnight, or since the start. A date is ignored. Raises ValueError."""
    if cell.lower() in MISSING:
        return float("nan")
    if not (parts := _CLOCK.fullmatch(cell)):
        raise ValueError(cell)
    hours = int(parts["h"] or 0) + 24 * int(parts["days"] or 0)
    if parts["half"]:
        hours = hours % 12 + 12 * (parts["half"].lower() == "pm")
    seconds = 3600 * hours + 60 * int(parts["m"]) + int(parts["s"])
    return seconds + float(f"0.{parts['fraction'] or 0}")


def has_seconds(cell: str) -> bool:
    """Whether a clock time is sure to: "12:30" may be hours and minutes."""
    parts = _CLOCK.fullmatch(cell)
    return bool(parts and (parts["h"] or parts["fraction"]))


def _unquoted(cell: str) -> str:
    quoted = len(cell) > 1 and cell[0] == cell[-1] and cell[0] in "'\""
    return cell[1:-1].strip() if quoted else cell
