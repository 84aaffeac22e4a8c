"""The cells of a workbook's sheets, as text.

openpyxl reads the list of sheets, the shared texts and the styles. The cells are streamed with
expat, which is several times faster, and unlike the faster libraries never holds a whole sheet.
"""

import datetime
from collections.abc import Iterator
from contextlib import suppress
from typing import IO, Any, NamedTuple
from xml.parsers import expat

from cardiozoo.errors import InputError
from cardiozoo.io import extras, limits
from cardiozoo.io.text import cells

ENTITIES = "It declares XML entities, which are never expanded."
_ROWS, _COLUMNS = 2**20, 2**14  # Excel's own limits
_STYLES = "xl/styles.xml"
_STEP = 2**12  # few bytes, since each row in them may be padded to the last column


class Row(NamedTuple):
    cells: list[str]
    has_number: bool  # stored as one, and not as text


class Workbook:
    def __init__(self, file: IO[bytes]) -> None:
        openpyxl = extras.require("openpyxl", "excel", "Excel workbooks")
        reader = openpyxl.reader.excel.ExcelReader(file, read_only=True, keep_links=False)
        reader.read_manifest()
        reader.read_strings()
        reader.read_workbook()
        self._archive, self._epoch = reader.archive, reader.wb.epoch
        self._from_excel = openpyxl.utils.datetime.from_excel
        self._column = openpyxl.utils.column_index_from_string
        self._texts = [_tidy(str(text)) for text in reader.shared_strings]
        sheets = [
            (sheet, link.target)
            for sheet, link in reader.parser.find_sheets()
            if link.target in reader.valid_files and "chartsheet" not in link.Type
        ]
        self._members = {sheet.name: member for sheet, member in sheets}
        self.titles = list(self._members)
        self.visible = [sheet.name for sheet, _ in sheets if sheet.state in ("visible", None)]
        self._is_duration: dict[str, bool] = {}  # for each style that shows a number as a time
        if _STYLES in reader.valid_files:
            tree = openpyxl.xml.functions.fromstring(self._archive.read(_STYLES))
            styles = openpyxl.styles.stylesheet.Stylesheet.from_tree(tree)
            self._is_duration = {str(k): k in styles.timedelta_formats for k in styles.date_formats}

    def rows(self, title: str) -> Iterator[Row]:
        """Every row from the first, with no cells for one that is not stored."""
        stored: list[tuple[int, Row]] = []
        parser, count = self._parser(stored), 0
        with self._archive.open(self._members[title]) as file:
            while True:
                parser.Parse(block := file.read(_STEP), not block)
                for number, row in stored:
                    limits.check_count(number, _ROWS, "rows in a sheet")
                    if number <= count:
                        raise InputError("Its rows are not stored in order. Save the sheet as CSV.")
                    for _ in range(count + 1, number):
                        yield Row([], False)
                    yield row
                    count = number
                stored.clear()
                if not block:
                    return

    def _parser(self, stored: list[tuple[int, Row]]) -> Any:
        """Appends each row, with its number, to `stored`."""
        row: list[str] = []
        pieces: list[str] = []
        cell: dict[str, str] = {}
        number, place, has_number, is_phonetic = 0, 0, False, False

        def start(tag: str, attributes: dict[str, str]) -> None:
            nonlocal row, cell, number, place, has_number, is_phonetic
            if ":" in tag:
                tag = tag.partition(":")[2]
            if tag == "c":
                cell = attributes
                pieces.clear()
            elif tag == "v" or (tag == "t" and not is_phonetic):
                parser.CharacterDataHandler = pieces.append
            elif tag == "row":
                row, place, has_number = [], 0, False
                number = int(float(attributes.get("r", number + 1)))
            elif tag == "rPh":
                is_phonetic = True

        def end(tag: str) -> None:
            nonlocal place, has_number, is_phonetic
            if ":" in tag:
                tag = tag.partition(":")[2]
            if tag == "v" or tag == "t":
                parser.CharacterDataHandler = None
            elif tag == "c":
                place = self._column(cell["r"].rstrip("0123456789")) if "r" in cell else place + 1
                if place > len(row):
                    limits.check_count(place, _COLUMNS, "columns in a sheet")
                    row.extend([""] * (place - len(row)))
                if not (text := "".join(pieces).strip()):
                    return
                if cell.get("t", "n") == "n" and cell.get("s", "0") not in self._is_duration:
                    row[place - 1], has_number = cells.with_sure_point(text), True
                else:
                    row[place - 1] = self._spelled(text, cell)
            elif tag == "row":
                stored.append((number, Row(row, has_number)))
            elif tag == "rPh":
                is_phonetic = False

        parser = expat.ParserCreate()
        parser.StartElementHandler, parser.EndElementHandler = start, end
        parser.EntityDeclHandler = _refuse_entity
        return parser

    def _spelled(self, text: str, cell: dict[str, str]) -> str:
        """Any cell but a plain number."""
        kind = cell.get("t", "n")
        if kind == "s":
            return self._texts[int(text)]
        if kind == "b":
            return str(text != "0")
        if kind != "n":
            return _tidy(text)
        with suppress(OverflowError, ValueError):
            time = self._from_excel(float(text), self._epoch, self._is_duration[cell.get("s", "0")])
            if isinstance(time, datetime.timedelta):
                return str(time).replace(",", "")
            return str(time.isoformat(timespec="microseconds"))
        return "#VALUE!"


def _tidy(text: str) -> str:
    return " ".join(text.split()).replace('"', "'")


def _refuse_entity(*declaration: object) -> None:
    raise InputError(ENTITIES)
