"""Finds the columns' names and units in the lines above a table."""

import re
from collections.abc import Sequence

from cardiozoo.errors import InputError
from cardiozoo.io import names
from cardiozoo.io.text import cells, preamble
from cardiozoo.io.text.layout import Layout

Header = tuple[list[str], list[str]]  # a name and units for each column; "" if there is none


def find_header(above: Sequence[str], layout: Layout) -> tuple[Header, list[str]]:
    """The header, and the other lines above the table."""
    lines = [line for line in above if re.search(r"[^\s,;|\"=_*#%-]", line) and "```" not in line]
    width = len(layout.kinds)
    used = max(k + 1 for k, kind in enumerate(layout.kinds) if kind != "missing")
    labels, units = None, None
    # Comments may stand between the header and the rows, or the header may itself be one.
    plain = [k for k, line in enumerate(lines) if not cells.is_comment(line)]
    for at in dict.fromkeys([*plain[-1:], *range(len(lines))[-1:]]):
        if at and (found := _labels(lines[at - 1], layout, used)):
            units = _units(lines[at], layout, len(found))
        if units:
            labels = found
            del lines[at - 1 : at + 1]
            break
        if labels := _labels(lines[at], layout, used):
            del lines[at]
            break
    # A list of channels in the preamble may leave out a first column of times.
    for skip in range(min(1 + layout.rising, used)):
        if not labels and (listed := preamble.stated_labels(lines, used - skip)):
            labels = [""] * skip + listed
        if not units and (listed := preamble.stated_units(lines, used - skip)):
            units = [""] * skip + listed
    if not labels and plain and len(lines) > plain[-1]:
        _refuse_misfit(lines[plain[-1]], layout, used)
    pairs = [names.split_units(label) for label in _padded(labels, width)]
    merged = [given or own for given, (_, own) in zip(_padded(units, width), pairs, strict=True)]
    return ([name for name, _ in pairs], merged), lines


def _padded(items: list[str] | None, width: int) -> list[str]:
    return [*(items or []), *[""] * width][:width]


def _splits(line: str, layout: Layout) -> list[list[str]]:
    """Ways to split a line of labels, which need not be separated as the numbers are."""
    line = re.sub(r"^\s*(#+(?![,;\t])|%+|//) *", "", line)
    separators = [layout.separator, *(s for s in cells.SEPARATORS if s in line)]
    ways = [cells.trimmed(cells.split(line, s)) for s in separators if s != cells.SPACES]
    if layout.separator == cells.SPACES or cells.SPACES in line:
        ways.append(re.split(r"\s{2,}|\t", line.strip()))
    if layout.separator == cells.SPACES:
        ways += [cells.split(line, cells.SPACES), re.split(r"\s+(?![(\[\s])", line.strip())]
    return ways


def _labels(line: str, layout: Layout, used: int) -> list[str] | None:
    if re.search(cells.DATE, line) and preamble.is_personal(line):
        return None
    ways = _splits(line, layout)
    fitting = [way for way in ways if used <= len(way) <= len(layout.kinds)]
    for way in fitting or ways[:1]:
        familiar = any(map(names.is_familiar, way))
        if len(way) == used - 1 > 0 and line.startswith('"') and line.rstrip().endswith('"'):
            if not (familiar and len(way) > 1):
                continue
            way = ["", *way]  # R leaves out the name of the row names
        elif len(way) < used or (len(way) > len(layout.kinds) and not (familiar and used > 1)):
            continue
        labelled_text = layout.kinds[0] == "text" and len(way) > 1
        sure = labelled_text or (len(way) > 1 and all(map(names.is_familiar, way)))
        if preamble.is_fact(line) and not sure and not (len(way) > 2 and familiar):
            continue
        lone = sum(cells.kind(label) == "text" for label in way) == 1 and not familiar
        if way[0].endswith(("=", ":")) or ((used == 1 or lone) and _is_title(way[0])):
            continue
        loose = used == 1 or layout.separator == cells.SPACES  # any remark might fit by chance
        if not (cells.is_comment(line) and loose and not (familiar or line.islower())):
            return way
    return None


def _is_title(text: str) -> bool:
    """Whether the line above a lone column reads like a sentence or a person's name."""
    words = text.replace(",", " ").split()
    proper = sum(word.isalpha() and word[0].isupper() and len(word) > 1 for word in words)
    odd = proper == len(words) > 1 or re.search(r"\d\.\d", text)
    return len(words) > 4 or bool(odd and not names.is_familiar(text))


def _units(line: str, layout: Layout, count: int) -> list[str] | None:
    for way in _splits(line, layout):
        units = [re.sub(r"^[(\[](.*)[)\]]$", r"\1", cell) for cell in way]
        filled = [(unit, cell) for unit, cell in zip(units, way, strict=True) if cell]
        known = sum(u != cell or names.is_unit(u.lstrip("0123456789. ")) for u, cell in filled)
        delimited = layout.separator != cells.SPACES and layout.separator in line
        fits = len(way) == count or (len(way) < count and delimited)
        labels = any(names.kind_of(unit) and not names.is_unit(unit) for unit in units)
        if fits and not labels and 2 * known >= len(filled) > 0 and not preamble.is_fact(line):
            return ["" if unit == "-" else unit for unit in units]
    return None


def _refuse_misfit(line: str, layout: Layout, used: int) -> None:
    """A header that plainly is one, but does not fit, means that the rows are being misread."""
    labels = cells.trimmed(cells.split(line, layout.separator))
    if layout.separator == cells.SPACES or preamble.is_fact(line):
        return
    if 1 < len(labels) < used and all(map(names.is_familiar, labels)):
        raise InputError(
            f"The header names {len(labels)} columns, but the rows have {used}. If the numbers "
            "have decimal commas, separate the columns with semicolons."
        )
