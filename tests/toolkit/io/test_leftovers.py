"""Parts of a file that are no samples, and samples that a file lacks or hides."""

import edfio
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import cardiozoo as cz

ECG = np.round(np.random.default_rng(0).normal(size=60), 3)
COUNTS = (512 + 50 * ECG).astype(int)


@pytest.mark.parametrize("width", [2, 3])
def test_the_column_numbers_of_pandas_are_no_sample(tmp_path, width):
    pd.DataFrame(np.tile(ECG, (width, 1)).T).to_csv(path := tmp_path / "r.csv", index=False)
    recording = cz.read(path, fs=100)
    np.testing.assert_array_equal(recording["channel 2"], ECG)
    assert "column numbers" in recording.notes


def test_a_first_row_that_may_be_a_sample_is_kept(tmp_path):
    pd.DataFrame(COUNTS).to_csv(path := tmp_path / "r.csv", index=False)
    assert "was read as a sample" in cz.read(path, fs=100).notes
    path.write_text("0,1\n" + "".join(f"{(k + 1) / 100},{v}\n" for k, v in enumerate(ECG)))
    np.testing.assert_array_equal(cz.read(path)["channel 1"], [1, *ECG])


def test_a_counter_that_skips_is_noted_and_one_that_wraps_is_not(tmp_path):
    table = pd.DataFrame({"nSeq": np.arange(60) % 16, "ECG": ECG})
    table.to_csv(path := tmp_path / "r.csv", index=False)
    assert "notes" not in cz.read(path, fs=100).attrs
    table.drop([20, 21]).to_csv(path, index=False)
    assert "nSeq skips at data row 21," in cz.read(path, fs=100).notes


def test_a_heart_signal_that_is_text_is_not_dropped_in_silence(tmp_path):
    table = pd.DataFrame({"ECG": [f"0x{count:x}" for count in COUNTS], "PPG": ECG})
    table.to_csv(tmp_path / "r.csv", index=False)
    table.to_parquet(tmp_path / "r.parquet")
    assert all("ECG" in cz.read(path, fs=100).notes for path in tmp_path.iterdir())
    pd.DataFrame({"ECG": [ECG], "age": [61]}).to_parquet(tmp_path / "r.parquet")
    with pytest.raises(cz.InputError, match="one sample a row"):
        cz.read(tmp_path / "r.parquet", fs=100)


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame({"ECG": ECG}, pd.RangeIndex(0, 240, 4, name="time_ms")),
        pd.DataFrame({"ECG": ECG, "fs": 250}, np.argsort(ECG)),
    ],
)
def test_a_rate_in_a_range_or_a_column(tmp_path, table):
    table.to_parquet(path := tmp_path / "r.parquet")
    assert (cz.read(path).fs, list(cz.read(path))) == (250, ["ECG"])


@pytest.mark.parametrize(
    ("sample", "readout", "name"),
    [("{}", "BPM: 72\n", "channel 1"), ("S{}", "B72\nQ833\n", "S"), ('{{"ecg":{}}}', "", "ecg")],
)
def test_logs_with_readouts_among_the_samples(tmp_path, sample, readout, name):
    lines = (f"{sample.format(v)}\n{readout * (k % 25 == 9)}" for k, v in enumerate(COUNTS))
    (path := tmp_path / "r.txt").write_text("".join(lines))
    recording = cz.read(path, fs=100)
    np.testing.assert_array_equal(recording[name], COUNTS)
    assert ("notes" in recording.attrs) == bool(readout)


def test_edf_records_beyond_the_stated_number_are_noted(tmp_path):
    edfio.Edf([edfio.EdfSignal(ECG, 20, label="ECG")]).write(path := tmp_path / "r.edf")
    content = path.read_bytes()
    path.write_bytes(content[:236] + b"2".ljust(8) + content[244:])
    assert "3 data records, but only the 2" in cz.read(path).notes


@pytest.mark.parametrize(("offset", "packed"), [(24, False), (184, True)])
def test_a_header_for_another_mat_version_is_refused(tmp_path, offset, packed):
    savemat(tmp_path / "r.mat", {"val": COUNTS.astype("i2")}, do_compression=packed)
    (tmp_path / "r.hea").write_text(f"r 1 100 10\nr.mat 16+{offset} 1000/mV 16 0 0 0 0 II\n")
    with pytest.raises(cz.InputError, match="another MAT version"):
        cz.read(tmp_path / "r.hea")
