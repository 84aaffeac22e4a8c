"""A sheet's cells, as writers other than openpyxl store them."""

import io
import zipfile

import numpy as np
import openpyxl
import pytest

import cardiozoo as cz

SPACE = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"


def write_sheet(path, rows, prolog=""):
    openpyxl.Workbook().save(blank := io.BytesIO())
    sheet = f'<worksheet xmlns:x="{SPACE}"><sheetData>{rows}</sheetData></worksheet>'
    sheet = prolog + sheet.replace("<", "<x:").replace("<x:/", "</x:")
    with zipfile.ZipFile(blank) as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(name, sheet if name.endswith("sheet1.xml") else old.read(name))
    return path


def test_prefixes_rich_text_formulas_and_cells_without_places(tmp_path):
    rows = (
        '<row><c t="inlineStr"><is><r><t>EC</t></r><r><t>G</t></r><rPh><t>x</t></rPh></is></c>'
        "</row>"
        '<row><c><v>987</v></c></row><row><c t="n"><f>1023/1000</f>\n<v>1.023</v></c></row>'
        '<row r="5"><c r="A5"><v>-5.0000000000000001E-3</v></c></row>'
        '<row><c t="e"><v>#N/A</v></c></row><row><c t="str"><f>B1</f><v>4</v></c></row>'
    )
    values = cz.read(write_sheet(tmp_path / "r.xlsx", rows), fs=100)["ECG"]
    np.testing.assert_array_equal(values, [987, 1.023, np.nan, -0.005, np.nan, 4])


@pytest.mark.parametrize(
    ("rows", "prolog", "cause"),
    [
        ('<row r="2000000"><c><v>1</v></c></row>', "", "limit"),
        ('<row><c r="XFD1"><v>1</v></c></row>' * 500, "", "limit"),
        ("<row>" + "<c/>" * 17_000 + "</row>", "", "limit"),
        ('<row r="2"><c><v>1</v></c></row><row r="1"/>', "", "order"),
        ("<row/>", f'<!--{" " * 5000}--><!DOCTYPE a [<!ENTITY e "1">]>', "entities"),
    ],
    ids=["far row", "far cells", "many cells", "order", "entity"],
)
def test_unsound_sheets_are_refused(tmp_path, rows, prolog, cause):
    with pytest.raises(cz.InputError, match=cause):
        cz.read(write_sheet(tmp_path / "r.xlsx", rows, prolog), fs=100)


@pytest.mark.parametrize("mark", [None, "start"])
def test_an_empty_first_column_does_not_shift_the_names(tmp_path, mark):
    book = openpyxl.Workbook()
    for row in [["Event", "ECG", "PPG"], *([None if k else mark, k % 7, 50] for k in range(250))]:
        book.active.append(row)
    book.save(tmp_path / "r.xlsx")
    recording = cz.read(tmp_path / "r.xlsx", fs=100)
    np.testing.assert_array_equal(recording["ECG"], np.arange(250) % 7)
    assert (recording["PPG"] == 50).all()
