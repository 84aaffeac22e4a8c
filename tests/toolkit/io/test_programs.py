"""Text and HDF5 as particular programs write them."""

import gzip
import json
from contextlib import nullcontext

import h5py
import numpy as np
import pytest
from picking import pick_channel

import cardiozoo as cz
from cardiozoo.cli.beats import beats
from cardiozoo.io.text import lines, long_rows

ECG, ABP = np.round(np.random.default_rng(0).normal(size=(2, 120)), 2)
NAN = np.nan


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.setattr(lines, "_BLOCK_CHARACTERS", 700)

    def read_lines(rows, fs=None, **options):
        (tmp_path / "r.txt").write_text("\r\n".join([*rows, ""]), "cp1252")
        return cz.read(tmp_path / "r.txt", fs, **options)

    return read_lines


def units_of(recording):
    return {name: channel.units for name, channel in recording.items()}


@pytest.mark.parametrize("separator", ["\t", ","])
@pytest.mark.parametrize("counted", ["120", "120 samples", None])
@pytest.mark.parametrize(("clock", "unit"), [(None, 0), ("min", 60), ("milliSec", 1e-3)])
def test_acqknowledge(read, separator, counted, clock, unit):
    top = ["study.acq", "4 msec/sample", "2 channels", "ECG (.5 - 35 Hz)", "µV", "Pulse, left", ""]
    table = [[clock, "CH1", "CH40"], *[["", counted, counted]] * bool(counted)]
    table += [[clock and f"{k / 250 / unit:.4f}", ECG[k], ABP[k]] for k in range(120)]
    rows = [separator.join(map(str, row[not clock :])) + separator for row in table]
    recording = read(top + rows)
    assert (recording.fs, units_of(recording)) == (
        250,
        {"ECG (.5 - 35 Hz)": "µV", "Pulse, left": ""},
    )
    np.testing.assert_array_equal(recording.to_dataarray(), [ECG, ABP])


@pytest.mark.parametrize("counted", [[], ["3"]])
def test_acqknowledge_with_one_channel_of_whole_numbers(read, counted):
    top = ["a.acq", "0,5 msec/sample", "1 channels", "ECG", "mV", "CH1"]
    recording = read([*top, *counted, "7", "9", "8"])
    assert (recording.fs, recording["ECG"].values.tolist()) == (2000, [7, 9, 8])


def labchart_block(second, channels, timed=True):
    """`channels` gives each title's range, converted units and samples."""
    ranges, converted, samples = zip(*channels.values(), strict=True)
    rows = [
        ["Interval=", "10 ms"],
        ["ExcelDateTime=", f"{45000 + second / 86400:.16e}", "03/15/23 00:00:00.000000"],
        ["TimeFormat=", "StartOfBlock"],
        ["ChannelTitle=", *channels],
        ["Range=", *ranges],
        ["UnitName=", *converted],
        *([*[k / 100] * timed, *row] for k, row in enumerate(zip(*samples, strict=True))),
    ]
    rows[9].append('#* cuff "on", 5')
    return ["\t".join(map(str, row)) for row in rows]


@pytest.mark.parametrize("timed", [True, False])
def test_labchart_blocks(read, timed):
    first = {"ECG": ("2.000 mV", "*", ECG), "BP": ("10.000 V", "mmHg", ABP)}
    rows = labchart_block(0, first, timed) + labchart_block(2, {"ECG": ("2 V", "*", ABP)}, timed)
    for spelled in (rows, [row.replace(".", ",") for row in rows]):
        recording = read(spelled)
        assert (recording.fs, units_of(recording)) == (100, {"ECG": "mV", "BP": "mmHg"})
        expected = [[*ECG, *[NAN] * 80, *1000 * ABP], [*ABP, *[NAN] * 200]]
        np.testing.assert_array_equal(recording.to_dataarray(), expected)
    np.testing.assert_array_equal(read(rows, start=1, stop=2.1)["ECG"], expected[0][100:210])
    rows[200] = rows[200][:-1] + "x"
    with pytest.raises(cz.InputError, match="Line 201 has"):
        read(rows)


@pytest.mark.parametrize(
    "form",
    [
        "ECG:{0},IR:{1}",
        "ECG: {0} mV\tIR: {1}",
        "ECG={0}, IR={1}",
        " ECG[{0}] IR[{1}]",
        ">ECG:{0}\n>IR:{1}",
        "{2} -> ECG:{0} IR:{1}",
        "{2} -> {0},{1}",
    ],
)
def test_serial_logs(read, form):
    stamps = [f"10:00:{k / 100:06.3f}" for k in range(120)]
    rows = [form.format(*row) for row in zip(ECG, ABP, stamps, strict=True)]
    rows[50] = f"{stamps[50]} -> !" if "->" in form else "!"
    rows[70] += "\nBPM: 72"
    recording = read(["Starting v2...", "ECG,IR", *rows, "EC"], None if "->" in form else 100)
    assert (recording.fs, list(recording), "BPM" in recording.notes) == (100, ["ECG", "IR"], True)
    expected = np.where(np.arange(120) == 50, NAN, [ECG, ABP])
    np.testing.assert_array_equal(recording.to_dataarray(), expected)
    rows[5] = "EC5#12"
    with pytest.raises(cz.InputError, match="'EC5#12', is not like"):
        read(rows, 100)


@pytest.mark.parametrize(
    ("form", "separator", "mark"),
    [("{}\t", "\t", "."), ("[{}]", ", ", "."), ("ECG;{}", ";", ","), ("ECG: {}", " ", ",")],
)
def test_samples_on_one_row(read, monkeypatch, form, separator, mark):
    monkeypatch.setattr(long_rows, "_PIECE", 2000)
    values = np.tile([*ECG, NAN], 10)[:-1]
    row = form.format(separator.join(str(value).replace(".", mark) for value in values))
    channel = pick_channel(read(["Sampling rate: 125 Hz", row]), "ecg")
    assert channel.fs == 125
    np.testing.assert_array_equal(channel, values)


def test_a_log_that_opens_with_its_leads_off(read):
    recording = read(["!"] * 1500 + [f"ECG:{value} No finger?" for value in ECG], 100)
    np.testing.assert_array_equal(recording["ECG"], [*[NAN] * 1500, *ECG])


def test_a_row_for_each_channel(read):
    table = {"time": np.arange(120) / 100, "II (mV)": ECG, "ABP": ABP}
    recording = read([",".join(map(str, [name, *row])) for name, row in table.items()])
    assert (recording.fs, units_of(recording)) == (100, {"II": "mV", "ABP": ""})
    np.testing.assert_array_equal(recording.to_dataarray(), [ECG, ABP])


@pytest.mark.parametrize("header", ["V1,V2", "x,y", "ECG 1,ECG 2", "t_ecg,ecg", "ECG (s),ECG (mV)"])
def test_times_under_another_name_are_no_channel(read, header):
    recording = read([header, *(f"{k / 100},{value}" for k, value in enumerate(ECG))])
    assert (recording.fs, pick_channel(recording, "ecg").values.tolist()) == (100, ECG.tolist())


def test_a_column_that_is_left_out_is_named(read):
    recording = read(["ECG,SpO2", *(f"{value},{k}%" for k, value in enumerate(ECG))], 100)
    assert (list(recording), "SpO2 holds '0%'" in recording.notes) == (["ECG"], True)


def test_opensignals_text(read):
    def header(*sensors):
        device = {"sampling rate": 100, "column": ["nSeq", "DI", "CH1"], "label": ["CH1"]}
        devices = {f"0{k}": device | {"sensor": [s], "position": k} for k, s in enumerate(sensors)}
        return f"# {json.dumps(devices)}"

    rows = [f"{k}\t0\t{value}\t" for k, value in enumerate(ECG)]
    for top in (header("RAW"), "nSeq\tDI\tCH1"):
        assert pick_channel(read([top, *rows], 100), "ecg").name == "CH1"
    assert pick_channel(read([header("BVP"), *rows]), "pulse").name == "CH1"
    for sensor in ("BVP", "EDA"):
        with pytest.raises(cz.InputError, match="--channel"):
            pick_channel(read([header(sensor), *rows]), "ecg")
    grouped = read([header("BVP"), "0\t0\t39.072", "1\t0\t39.088"])
    assert grouped["CH1"].values.tolist() == [39072, 39088]
    both = read([header("EDA", "ECG"), *(row + row for row in rows)])
    assert pick_channel(both, "ecg").name == "CH1 (2)"


def test_opensignals_hdf5(tmp_path):
    counts = np.arange(600, dtype="u2").reshape(3, 200, 1)
    with h5py.File(path := tmp_path / "r.h5", "w") as file:
        (device := file.create_group("00:07:80")).attrs["sampling rate"] = 100
        device["raw/nSeq"] = device["digital/digital_1"] = counts[0]
        for number, sensor, values in [(10, b"ECG", counts[1]), (2, "EDA", counts[2])]:
            channel = device.create_dataset(f"raw/channel_{number}", data=values)
            channel.attrs.update(label=f"CH{number}", sensor=sensor)
    recording = cz.read(path, start=1)
    assert (recording.fs, list(recording)) == (100, ["CH2", "CH10", "digital_1"])
    np.testing.assert_array_equal(pick_channel(recording, "ecg"), counts[1, 100:, 0])


def test_any_text_may_be_gzipped(tmp_path):
    text = "time;ECG\n" + "".join(f"{k / 100};{value}\n" for k, value in enumerate(ECG))
    (path := tmp_path / "r.csv.gz").write_bytes(packed := gzip.compress(text.encode("utf-16")))
    np.testing.assert_array_equal(cz.read(path, start=1)["ECG"], ECG[100:])
    path.write_bytes(packed[:-20])
    with pytest.raises(cz.InputError, match="truncated"):
        cz.read(path)


def test_bids_inherits_its_sidecars(tmp_path):
    (folder := tmp_path / "set/sub-01/func").mkdir(parents=True)
    path = folder / "sub-01_task-rest_run-1_physio.tsv.gz"
    path.write_bytes(gzip.compress(b"n/a\t5\n7\t1\n2\t4\n"))
    with pytest.raises(cz.InputError, match=r"run-1_physio\.json is missing.*--fs"):
        cz.read(path)
    for name, facts in {
        "physio": {"cardiac": {"Units": "outside the dataset"}},
        "set/dataset_description": {},
        "set/task-rest_physio": {"SamplingFrequency": 9, "Columns": ["cardiac", "respiratory"]},
        "set/task-other_physio": {"Columns": ["a", "b"]},
        "set/task-rest_recording-eye_physio": {"Columns": ["x", "y"]},
        "set/sub-01/sub-01_physio": {"SamplingFrequency": 50, "respiratory": {"Units": "V"}},
        "set/sub-01/func/sub-01_task-rest_physio": {"StartTime": -2.5},
    }.items():
        (tmp_path / f"{name}.json").write_text(json.dumps(facts))
    recording = cz.read(path)
    assert (recording.fs, recording.start_time) == (50, -2.5)
    assert units_of(recording) == {"cardiac": "", "respiratory": "V"}
    np.testing.assert_array_equal(pick_channel(recording, "pulse"), [NAN, 7, 2])
    (folder / "sub-01_task-rest_run-1_physio.json").write_text('{"Columns": ["cardiac"]}')
    with pytest.raises(cz.InputError, match="names 1 columns, but the rows have 2"):
        cz.read(path)


def test_beats_takes_an_unnamed_pulse_for_one(tmp_path, monkeypatch):
    np.savetxt(path := tmp_path / "r.txt", np.sin(np.arange(1000) / 4))

    def find_beats(source, kind, **_):
        raise LookupError(kind)

    monkeypatch.setattr(cz, "find_beats", find_beats)
    monkeypatch.setattr("cardiozoo.cli.beats.working", nullcontext)
    with pytest.raises(LookupError, match="pulse"):
        beats(str(path), fs=25, out=tmp_path)
