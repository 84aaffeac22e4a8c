"""WFDB and EDF headers as other programs write them."""

import edfio
import numpy as np
import pytest
import wfdb

import cardiozoo as cz
from cardiozoo.cli.info import info
from cardiozoo.io import wfdb_files

COUNTS = np.array([10, -20, 30, 40, -50, 60], "<i2")


@pytest.fixture
def read_wfdb(tmp_path):
    def read(header, encoding="utf-8", files=("w.dat",), **more):
        for name in files:
            (tmp_path / name).parent.mkdir(exist_ok=True)
            COUNTS.tofile(tmp_path / name)
        for name, text in (more | {"w": header}).items():
            (tmp_path / f"{name}.hea").write_text(text, encoding)
        return cz.read(tmp_path / "w.hea")

    return read


@pytest.mark.parametrize(
    "line",
    [
        "w 1 2.5e2 6",
        "w 1 250/1000(0) 6",
        "w.mat 1 250 6 05-May-2020 09:49:17",
        "w 1 250 6 10:00:00 2006",
        "\ufeffmüller-1 1 250.0 0",
        "mitdb/100 1 250 6",
        "w 1",
    ],
)
def test_wfdb_record_lines(read_wfdb, line):
    recording = read_wfdb(f"{line}\r\nw.dat 16 10/mV 16 0 0 0 0 II\r\n#Age: 1\r\n")
    assert (recording.fs, recording["II"].values.tolist()) == (250, list(COUNTS / 10))


@pytest.mark.parametrize(
    ("fields", "encoding", "name", "units", "expected"),
    [
        ("16 10/µV 16 0 0 0 0 ECG", "utf-8", "ECG", "µV", COUNTS / 10),
        ("16 10/µV 16 0 0 0 0 Ableitung Ä", "latin-1", "Ableitung Ä", "µV", COUNTS / 10),
        ("16 1E3/mV 16 0 0 0 0 ECG", "utf-8", "ECG", "mV", COUNTS / 1000),
        ("16 2(10)/a.u. 16 0 0 0 0 PPG 2", "utf-8", "PPG 2", "a.u.", (COUNTS - 10) / 2),
        ("16 2/mm Hg 16 10 0 0 0 ABP", "utf-8", "ABP", "mm Hg", (COUNTS - 10) / 2),
        ("16x1+0 1000.0(0)/mv 16 5 0 0 0 I", "utf-8", "I", "mv", COUNTS / 1000),
        ("16 0 12 0 ECG", "utf-8", "ECG", "mV", COUNTS / 200),
        ("16", "utf-8", "channel 1", "mV", COUNTS / 200),
    ],
)
def test_wfdb_signal_lines(read_wfdb, fields, encoding, name, units, expected):
    channel = read_wfdb(f"w 1 250 6\nw.dat {fields}\n", encoding)[name]
    assert (channel.units, channel.values.tolist()) == (units, list(expected))


@pytest.mark.parametrize(
    ("named", "stored"),
    [("data/w.dat", "data/w.dat"), ("größe.v2.dat", "größe.v2.dat"), (r"C:\old\w.dat", "w.dat")],
)
def test_wfdb_file_names(read_wfdb, named, stored):
    recording = read_wfdb(f"w 1 250\n{named} 16 1 16 0 0 0 0 II\n", files=[stored])
    np.testing.assert_array_equal(recording["II"], COUNTS)


def test_a_wfdb_header_leads_to_no_file_above_it(tmp_path):
    COUNTS.tofile(tmp_path / "secret")
    (tmp_path / "in").mkdir()
    for name in ("../secret", tmp_path / "secret"):
        (tmp_path / "in/w.hea").write_text(f"w 1 250 6\n{name} 16\n")
        with pytest.raises(cz.InputError, match="secret is missing"):
            cz.read(tmp_path / "in/w.hea")


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ("w 1 250,5 6\nw.dat 16", "'250,5' as the sampling rate"),
        ("w 1 250 6\nw.dat 16 1,5/mV", "'1,5/mV' as the gain"),
        ("w 1 250 6\nw.dat 16 200 12 x 0 0 0 II", "'x' among the numbers"),
        ("w 1 250 6\nw.dat 17", "'17' as a format"),
        ("w 2 250 6\nw.dat 16", "promises 2 signals"),
    ],
)
def test_wfdb_refusals(read_wfdb, header, cause):
    with pytest.raises(cz.InputError, match=cause):
        read_wfdb(header)


def test_wfdb_segments_share_units_and_a_rate(read_wfdb):
    def joined(rate, layout, units):
        first = "a 1 250 6\nw.dat 16 1/mV 16 0 0 0 0 II"
        second = f"b 1 {rate} 3\nw.dat {layout} 1/{units} 16 0 0 0 0 II"
        return read_wfdb("w/2 1 250 9\na 6\nb 3\n", a=first, b=second)["II"]

    np.testing.assert_allclose(joined(250, "16", "µV"), [*COUNTS, *COUNTS[:3] / 1000])
    for arguments, cause in {
        (500, "16", "mV"): "rate of 500 Hz",
        (250, "16x2", "mV"): "another sampling rate",
        (250, "16", "mmHg"): "units mmHg, but in mV",
    }.items():
        with pytest.raises(cz.InputError, match=cause):
            joined(*arguments)


@pytest.mark.parametrize("format", ["8", "61", "80", "160", "212", "310", "311", "16:2"])
def test_wfdb_formats_in_blocks_equal_wfdb(tmp_path, monkeypatch, format):
    monkeypatch.setattr(wfdb_files, "BLOCK", 70)
    (tmp_path / "w.dat").write_bytes(np.random.default_rng(0).bytes(400))
    lines = [f"w.dat {own} 7 0 3 5 0 0 {own}{k}" for k, own in enumerate([format] * 2)]
    (tmp_path / "w.hea").write_text("\n".join(["w 2 10 61", *lines]))
    expected = wfdb.rdrecord(str(tmp_path / "w")).p_signal.T
    part = cz.read(tmp_path / "w", start=0.7).to_dataarray()
    np.testing.assert_array_equal(part, expected[:, 7:])


def write_edf(path, *edits):
    """Two signals, with fields of the header overwritten at the given places."""
    ranges = {"physical_range": (-1.5, 1.5), "digital_range": (-1000, 1000)}
    signals = [
        edfio.EdfSignal(COUNTS / 100, 3, label=label, physical_dimension="mV", **ranges)
        for label in ("ECG", "Resp")
    ]
    content = bytearray(edfio.Edf(signals).to_bytes())
    for at, field in edits:
        content[at : at + 8] = field.ljust(8)
    path.write_bytes(content)
    return path


UNITS, LOWEST, DIGITAL_HIGHEST = 448, 464, 512


@pytest.mark.parametrize(
    "edit",
    [(LOWEST, b"-1,5"), (DIGITAL_HIGHEST, b"1000.0"), (236, b"2\0\0junk"), (244, b"1,0")],
)
def test_edf_numbers_in_other_spellings(tmp_path, edit):
    ecg = cz.read(write_edf(tmp_path / "r.edf", edit))["ECG"]
    assert (ecg.units, ecg.fs) == ("mV", 3)
    np.testing.assert_allclose(ecg, COUNTS / 100, atol=1e-3)


def test_edf_padded_with_nul(tmp_path):
    path = write_edf(tmp_path / "r.rec", (UNITS, "µV".encode()))
    expected, content = cz.read(path), path.read_bytes()
    path.write_bytes(content[:768].replace(b" ", b"\0") + content[768:])
    assert cz.read(path).identical(expected)
    assert expected["ECG"].units == "µV"


def test_edf_counts_are_never_labelled_with_units(tmp_path, capsys):
    path = write_edf(tmp_path / "r.edf", (LOWEST, b""))
    with pytest.raises(cz.InputError, match="ECG: Its physical minimum is ''"):
        cz.read(path)
    np.testing.assert_allclose(cz.read(path, channels=["Resp"])["Resp"], COUNTS / 100, atol=1e-3)
    info(str(path))
    assert "warning: Channel ECG" in capsys.readouterr().out
    flat = cz.read(write_edf(path, (LOWEST, b"1.5")))
    assert (flat["ECG"].units, "raw counts" in flat.notes) == ("", True)
