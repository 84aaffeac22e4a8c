"""Works out from a file's first lines where its table starts and how it is written."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import pairwise

from cardiozoo.errors import InputError
from cardiozoo.io import limits, names
from cardiozoo.io.text import cells, preamble
from cardiozoo.io.text.cells import Kind

_VOTERS = 40  # the last lines of the head, which lie below any preamble
_SOLID = ("number", "clock")
_PAIR = re.compile(r"([+-]?\d+)(?:,(\d+)(?:[eE][+-]?\d+)?)?")


@dataclass(frozen=True)
class Layout:
    separator: str
    anchors: tuple[tuple[int, Kind], ...]  # where a usual row has numbers and clock times
    start: int = 0  # the number of lines above the first row
    kinds: tuple[Kind, ...] = ()  # "missing" for a column that is empty so far
    marks: tuple[str, ...] = ()  # each column's decimal mark; "" if none has been seen
    rising: bool = False  # whether the first column may be times or sample numbers

    def is_row(self, line: str) -> bool:
        row = cells.split(line, self.separator)
        if len(row) <= self.anchors[-1][0] or cells.is_comment(line):
            return False
        filled = line.strip() == '""' or any(row[at] for at, _ in self.anchors)
        return filled and all(cells.kind(row[at]) in (kind, "missing") for at, kind in self.anchors)


def find_layout(head: list[str], separator: str | None = None) -> Layout:
    """`head` is the file's first lines. The format may have stated the `separator`."""
    if not re.search(r"\d", "".join(head[-_VOTERS:])):  # it may open with a long stretch of NaN
        head = [re.sub(r"(?i)\bnan\b|^n/a\b|^!$", "0.0", line) for line in head]
    lines = [line for line in head if re.search(r"\d", line) and not cells.is_comment(line)]
    separator = separator or _comma_or_decimal(head, lines) or _vote(lines[-_VOTERS:])
    shapes: Counter[tuple[tuple[int, Kind], ...]] = Counter()
    for line in reversed(lines[-_VOTERS:]):
        row = cells.split(line, separator)
        limits.check_channels(len(cells.trimmed(row)) - 1, "Save one sample a line.")
        kinds = [cells.kind(cell) for cell in row]
        shape = tuple((at, kind) for at, kind in enumerate(kinds) if kind in _SOLID)
        shapes[shape] += len(shape) * (1 if "text" in kinds else 10)
    if not +shapes:
        raise InputError(
            f"It is empty or not a recording: no row of numbers is in its first "
            f"{limits.PREAMBLE_LINES:,} lines."
        )
    layout = Layout(separator, shapes.most_common(1)[0][0])
    start = _first_row(head, layout)
    rows = [cells.split(line, separator) for line in head[start:] if layout.is_row(line)]
    width = Counter(map(len, rows)).most_common(1)[0][0]
    above = next((line for line in reversed(head[:start]) if line.strip()), "")
    if separator != cells.SPACES and width > 1 and _is_header(above, layout):
        width = max(width, len(cells.trimmed(cells.split(above, separator))))  # rows may end early
    if separator in (",", cells.SPACES) and max(map(len, rows)) == 1:
        layout = replace(layout, separator="\t")  # leaves room for a decimal comma further down
    columns = [[row[at] for row in rows if at < len(row)] for at in range(width)]
    kinds = [_column_kind(column) for column in columns]
    numbers = [c if kind == "number" else [] for c, kind in zip(columns, kinds, strict=True)]
    firsts = [cells.number(cell, "") for cell in numbers[0] if cells.kind(cell) == "number"]
    return replace(
        layout,
        start=start,
        kinds=tuple(kinds),
        marks=decimal_marks(numbers),
        rising=firsts == sorted(firsts),
    )


def _vote(lines: list[str]) -> str:
    """Each line votes for the separators that put most of its digits into numbers and times."""
    votes = dict.fromkeys(cells.SEPARATORS, 0.0)
    for line in lines:
        scores = {}
        for separator in votes:
            row = cells.split(line, separator)[: limits.CHANNELS + 2]
            # "512 498" is two numbers, unless another separator stands between numbers.
            solid = [
                c for c in row if cells.kind(c) != "text" and not (len(row) == 1 and _gapped(c))
            ]
            scores[separator] = sum(map(str.isdigit, "".join(solid)))
        best, digits = max(scores.values()), sum(map(str.isdigit, line))
        for separator, score in scores.items():
            if score == best > 0:
                weight = 1 if re.search(r"[^\W\d_]{2}", line) else 10  # words suggest a preamble
                votes[separator] += weight * best / digits + 0.01 * (separator in line.strip())
    return max(votes, key=votes.__getitem__)


def _gapped(cell: str) -> bool:
    return " " in cell and cells.kind(cell) == "number"


def _comma_or_decimal(head: list[str], lines: list[str]) -> str | None:
    """For rows like "12,5", which may be one number or two: the separator. Otherwise None."""
    if lines and all(re.fullmatch(r"\(\d+,\d+\)", line.strip()) for line in lines[-_VOTERS:]):
        raise InputError(
            f"'{lines[-1].strip()[:40]}' may be a pair or one negative number. Save the numbers "
            "without brackets."
        )
    plain = (cells.signed(line.strip()) for line in lines)
    bare = [line for line in plain if not re.search(r"[^\d\s.,;|:/eE+-]", line)]
    pairs = [pair for line in bare if (pair := _PAIR.fullmatch(line))]
    tails = [pair[2] for pair in pairs if pair[2]]
    if not tails or len(pairs) <= len(bare) / 2:
        return None
    if any(re.fullmatch(r"[\d.+-]*,[\d.+-]*", x) and not _PAIR.fullmatch(x) for x in bare):
        return ","
    if any(re.match(r"[+-]?0\d", pair[1]) for pair in pairs):
        return ","
    whole = sum(not pair[2] for pair in pairs[2:-1])
    if whole > 1 or any(re.search(r"^-0,|,0\d|[eE]", pair[0]) for pair in pairs):
        return "\t"
    first = next(k for k, line in enumerate(head) if _PAIR.fullmatch(cells.signed(line.strip())))
    above = [x.lstrip("#%/ ") for x in head[:first] if x.strip().lower() not in ("", *cells.LOST)]
    if preamble.stated_units(above, 1):
        return "\t"
    label = above[-1] if above and not preamble.is_fact(above[-1]) else ""
    if label and len(cells.trimmed(cells.split(names.split_units(label)[0], ","))) == 2:
        return ","
    # One in ten fractions starts with a zero, and none of these does.
    if len({tail for tail in tails if len(tail) > 1}) > 20 and len(tails) > 100:
        return ","
    if label and names.kind_of(label):
        return "\t"
    if len(pairs) > 4 and all(int(b[1]) > int(a[1]) for a, b in pairwise(pairs)):
        return ","
    raise InputError(
        f"Line {first + 1}, '{head[first].strip()[:40]}', may be two columns or one number with a "
        "decimal comma. Add a header line above it, such as 'ECG' or 'ECG,ABP'."
    )


def _first_row(head: list[str], layout: Layout) -> int:
    filled = [k for k, line in enumerate(head) if line.strip() and not cells.is_comment(line)]
    lines = ["", "", *(head[k] for k in filled), ""]

    for at, k in enumerate(filled):
        far, above, line, below = lines[at : at + 4]
        row = cells.split(line, layout.separator)
        if layout.is_row(line) and not _describes_columns(row) and not _is_header(below, layout):
            while at and lines[at + 1].strip().lower() in cells.LOST:
                at, k, above = at - 1, filled[at - 1], ""
            solid = any(cells.kind(c) in _SOLID for c in cells.split(above, layout.separator))
            damaged = solid and _is_header(far, layout) and not preamble.stated_rates([above], "")
            return filled[at - 1] if damaged else k  # a damaged row is reported when it is read
    raise InputError("It is empty or not a recording: it has no row of numbers.")


def _is_header(line: str, layout: Layout) -> bool:
    labels = cells.trimmed(cells.split(line, layout.separator))
    worded = all(cells.kind(label) == "text" for label in labels)
    fits = len(labels) > layout.anchors[-1][0] and not preamble.is_fact(line)
    return worded and fits and any(map(names.is_familiar, labels))


def _describes_columns(row: list[str]) -> bool:
    """Whether a line that could be a row only numbers the columns, or has no units for them."""
    return row == ["", *map(str, range(len(row) - 1))] or set(row) - {""} == {"-"}


def refuse_interleaved(column: list[str]) -> None:
    count = len(set(column))
    if count > 1 and len(column) > 10 * count and column[count:] == column[:-count]:
        raise InputError(
            f"Its rows take turns between {count} kinds of value. Save each channel in a column of "
            "its own."
        )


def _column_kind(column: list[str]) -> Kind:
    counts = Counter(map(cells.kind, column))
    del counts["missing"]
    kind = counts.most_common(1)[0][0] if counts else "missing"
    if kind == "text":
        refuse_interleaved(column)
    return "text" if kind == "clock" and not any(map(cells.has_seconds, column)) else kind


def decimal_marks(columns: list[list[str]]) -> tuple[str, ...]:
    """A column's own proof comes first, and then the other columns'."""
    columns = [list(map(cells.signed, column)) for column in columns]
    proven = [cells.proven_marks(set(column)) for column in columns]
    shared = set().union(*proven)
    marks = []
    for column, own in zip(columns, proven, strict=True):
        if len(own) > 1:  # the rarer spelling is then reported, with its line
            own = {max(".,", key="".join(column).count)}
        if len(known := own or shared) == 1:
            marks.append(next(iter(known)))
            continue
        marked = next((cell for cell in column if re.fullmatch(r"-?\d[.,]\d{3}", cell)), None)
        if marked and any(re.fullmatch(r"-?[1-9]\d\d", cell) for cell in column):
            raise InputError(
                f"'{marked}' may have a decimal mark or a thousands separator. Save the numbers "
                "without thousands separators."
            )
        text = "".join(column)
        marks.append(next((mark for mark in ".," if text.count(mark)), ""))
    return tuple(marks)
