"""Reads a table's rows, a block at a time."""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cardiozoo.errors import InputError
from cardiozoo.io.text import cells
from cardiozoo.io.text.layout import Layout
from cardiozoo.io.text.lines import Text

_FOOTER_LINES = 20
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)? ?(Z|[+-][\d:]+)?")
_MISSING = sorted({form for m in cells.MISSING for form in (m, m.upper(), m.title())} | {"NaN"})


@dataclass(frozen=True)
class Block:
    rows: list[str]
    lines: list[str]  # as in the file, for messages
    lines_before: int
    layout: Layout

    def values(self, columns: list[int]) -> list[np.ndarray]:
        """Numbers, or seconds for a clock. pandas reads plain numbers, and `cells` all others."""
        self._require_width()
        layout = self.layout
        marks = [layout.marks[column] for column in columns if layout.marks[column]]
        mark = marks[0] if marks else "."
        plain = [c for c in columns if layout.kinds[c] != "clock" and layout.marks[c] in ("", mark)]
        try:
            frame = self._frame({c: float if c in plain else object for c in columns}, mark)
        except ValueError:
            rows = ("" if row.strip().lower() in cells.LOST else row for row in self.rows)
            split = [cells.split(row, layout.separator) for row in rows]
            texts = [[row[c] if c < len(row) else "" for row in split] for c in columns]
            return [self._convert(c, text) for c, text in zip(columns, texts, strict=True)]
        return [
            frame[c].to_numpy()
            if c in plain
            else self._convert(c, [text.strip("'\" ") for text in frame[c].fillna("").tolist()])
            for c in columns
        ]

    def _frame(self, dtypes: dict[int, type], mark: str) -> pd.DataFrame:
        spaced = self.layout.separator == cells.SPACES
        if spaced and {"clock", "text", "date"} & set(self.layout.kinds):
            raise ValueError("cells may hold spaces")
        # pandas takes the width from the first row, and would lose cells if that ended early.
        full = self.layout.separator.join("0" * len(self.layout.kinds))
        frame = pd.read_csv(
            io.StringIO("\n".join([full, *self.rows])),
            sep=r"\s+" if spaced else self.layout.separator,
            header=None,
            usecols=list(dtypes),
            dtype=dtypes,
            decimal=mark,
            na_values=_MISSING,
            keep_default_na=False,
            skipinitialspace=True,
            skip_blank_lines=False,
        )
        if len(frame) != len(self.rows) + 1:
            raise ValueError("a stray quote joined lines")
        return frame.iloc[1:]

    def _convert(self, column: int, texts: list[str]) -> np.ndarray:
        kind, mark = self.layout.kinds[column], self.layout.marks[column]
        dated = kind == "clock" and _ISO.fullmatch(next(filter(None, texts), ""))
        if dated:
            stamps = pd.to_datetime(pd.Series(texts), format="ISO8601", utc=True, errors="coerce")
            since = stamps.dt.tz_localize(None).to_numpy("datetime64[us]") - np.datetime64(0, "us")
            if stamps.notna().any():  # before version 3, pandas has no dates past 2262
                return since / np.timedelta64(1, "s")
        values = np.full(len(texts), np.nan)
        for k, text in enumerate(texts):
            try:
                values[k] = (
                    cells.clock_seconds(text) if kind == "clock" else cells.number(text, mark)
                )
            except ValueError:
                if kind != "missing":  # a column that began empty may be for remarks
                    expected = "a time" if kind == "clock" else "a number like those above it"
                    problem = f"has '{text[:30]}' in column {column + 1}, which is not {expected}"
                    raise self._error(self.rows[k], problem) from None
        return values

    def _require_width(self) -> None:
        """Too many cells, or too few between spaces, would put values in the wrong column."""
        separator, width = self.layout.separator, len(self.layout.kinds)
        if separator == cells.SPACES:
            odd = [row for row in self.rows if len(row.split()) != width]
        else:
            odd = [row for row in self.rows if row.count(separator) >= width]
        for row in (row for row in odd if row.strip().lower() not in cells.LOST):
            found = cells.trimmed(cells.split(row, separator))
            surplus = any(cells.kind(cell) in ("number", "clock") for cell in found[width:])
            if surplus or (separator == cells.SPACES and len(found) <= self.layout.anchors[-1][0]):
                raise self._error(row, f"has {len(found)} cells where the others have {width}")

    def _error(self, row: str, problem: str) -> InputError:
        line = self.lines_before + self.lines.index(row) + 1
        return InputError(f"Line {line} {problem}. Mend or remove it.")


def row_blocks(text: Text, layout: Layout, timed: bool) -> Iterator[Block]:
    """A row of empty cells is a missing sample, unless the table is `timed` by a column."""
    before = 0
    filler = f' \t"{layout.separator}' if timed else " \t"
    if not timed and layout.separator == "\t" and len(layout.kinds) > 1:
        filler = " "
    for lines, last in text.blocks():
        rows = [
            line
            for line in lines[max(layout.start - before, 0) :]
            if (bare := line.lstrip(filler)) and not (bare[0] in "#%/" and cells.is_comment(bare))
        ]
        if last:
            _drop_footer(rows, layout, cut_short=bool(lines[-1]))
        if rows:
            yield Block(rows, lines, text.lines_before + before, layout)
        before += len(lines)


def _drop_footer(rows: list[str], layout: Layout, cut_short: bool) -> None:
    """Remove closing remarks, empty rows, and a last row that a logger did not finish."""
    while rows and not rows[-1].strip(f" \t{layout.separator}"):
        rows.pop()
        cut_short = False
    if cut_short and len(rows) > 1:
        above, final = (len(cells.split(row, layout.separator)) for row in rows[-2:])
        if final < min(above, len(layout.kinds)):
            rows.pop()
    for count, row in enumerate(reversed(rows[-_FOOTER_LINES:])):
        if layout.is_row(row):
            del rows[len(rows) - count :]
            return
