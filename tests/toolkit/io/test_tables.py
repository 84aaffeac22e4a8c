"""Excel workbooks and Parquet files."""

import datetime
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest

import cardiozoo as cz

ECG = np.round(np.random.default_rng(0).normal(size=60), 3)
TIME = np.arange(60) / 100
NOON = datetime.datetime(2024, 2, 29, 12)


def write_workbook(path, **sheets):
    book = openpyxl.Workbook(write_only=True)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize(
    "stamp",
    [
        float,
        lambda t: datetime.timedelta(seconds=t),
        lambda t: NOON + datetime.timedelta(seconds=t),
        lambda t: (NOON + datetime.timedelta(seconds=t)).time(),
        lambda t: 45000.5 + t / 86400,
    ],
)
def test_a_sheet_with_a_title_and_times(tmp_path, stamp):
    top = [["Ward 3, bed 12"], ["Taken", NOON], [], [None, "Time", "ECG (mV)", "Remark"]]
    rows = [[None, stamp(t), value] for t, value in zip(TIME, ECG, strict=True)]
    rows[5].append("coughs,\ntwice")
    rows[7][2], rows[9][2] = None, "#N/A"
    recording = cz.read(write_workbook(tmp_path / "r.xlsx", Data=top + rows))
    assert (recording.fs, list(recording), recording["ECG"].units) == (100, ["ECG"], "mV")
    expected = np.where(np.isin(range(60), [7, 9]), np.nan, ECG)
    np.testing.assert_array_equal(recording["ECG"], expected)


def test_a_lone_column_keeps_its_empty_cells(tmp_path):
    path = write_workbook(tmp_path / "r.xlsx", Data=[["ECG"], [], [987], [], [1.023], [995]])
    np.testing.assert_array_equal(cz.read(path, fs=100)["ECG"], [987, np.nan, 1.023, 995])


def test_empty_rows_and_columns(tmp_path):
    rows = [["ECG", "PPG"], [5], [], [7], [], [], [6]]
    recording = cz.read(write_workbook(tmp_path / "r.xlsx", Data=rows), fs=100)
    np.testing.assert_array_equal(recording["ECG"], [5, 7, np.nan, np.nan, 6])
    assert (list(recording), "row 3" in recording.notes) == (["ECG", "PPG"], True)


def test_the_sheet_with_the_samples_is_found(tmp_path):
    info, data = [["Sampling rate", 250], ["Age", 61]], [["ECG"], *([value] for value in ECG)]
    recording = cz.read(write_workbook(path := tmp_path / "r.xlsx", Info=info, Empty=[], Rest=data))
    assert (recording.fs, recording.notes) == (250, "Only the sheet Rest was read.")
    write_workbook(path, Rest=data, Run=data[:31])
    with pytest.raises(cz.InputError, match=r"Rest, Run\. Choose one as 'r\.xlsx#Rest'"):
        cz.read(path, fs=100)
    np.testing.assert_array_equal(cz.read(f"{path}#Run", fs=100)["ECG"], ECG[:30])


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(TIME),
        pd.Index(1000 * TIME, name="time_ms"),
        pd.to_timedelta(TIME, "s"),
        pd.date_range(NOON, periods=60, freq="10ms", tz="UTC"),
        pd.date_range(NOON, periods=60, freq="10ms").strftime("%FT%T.%f"),
        pd.Index([f"2704-05-04T10:44:{18 + t:05.2f}" for t in TIME]),  # as de-identified
    ],
)
def test_parquet_with_times(tmp_path, index):
    counts = pd.array([None, *range(59)], "Int16") % 7
    frame = pd.DataFrame({"who": "Erika", "ECG (mV)": ECG, "PPG": counts, "ok": True}, index)
    frame.drop(index[20:25]).to_parquet(path := tmp_path / "r.parquet", row_group_size=16)
    expected = np.array([ECG, counts.to_numpy(float, na_value=np.nan)])
    expected[:, 20:25] = np.nan
    recording = cz.read(path)
    assert (recording.fs, list(recording), recording["ECG"].units) == (100, ["ECG", "PPG"], "mV")
    np.testing.assert_array_equal(recording.to_dataarray(), expected)
    np.testing.assert_array_equal(cz.read(path, start=0.22, stop=0.5)["ECG"], expected[0, 22:50])


def test_parquet_with_a_stated_rate(tmp_path):
    (frame := pd.DataFrame({"ECG": ECG})).attrs["fs"] = 250
    frame.to_parquet(path := tmp_path / "r.parquet")
    assert cz.read(path).fs == 250


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"lead": ["I", "II"] * 30, "value": ECG}, "take turns"),
        ({"ECG": [ECG]}, "one sample a row"),
    ],
)
def test_parquet_in_another_shape(tmp_path, columns, cause):
    pd.DataFrame(columns).to_parquet(path := tmp_path / "r.parquet")
    with pytest.raises(cz.InputError, match=cause):
        cz.read(path, fs=100)


def test_a_missing_library_names_its_extra(tmp_path, monkeypatch):
    write_workbook(tmp_path / "excel", Data=[[1]])
    (tmp_path / "parquet").write_bytes(b"PAR1")
    (tmp_path / "dicom").write_bytes(bytes(128) + b"DICM")
    for module in ("openpyxl", "pyarrow.parquet", "pydicom"):
        monkeypatch.setitem(sys.modules, module, None)
    for path in tmp_path.iterdir():
        with pytest.raises(cz.InputError, match=rf'pip install "\.\[{path.name}\]"$'):
            cz.read(path)
