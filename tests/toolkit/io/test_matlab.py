"""MAT files from MATLAB itself and from the programs that export them."""

import h5py
import matio
import numpy as np
import pandas as pd
import pytest
import scipy.io
from picking import pick_channel

import cardiozoo as cz
from cardiozoo.io.arrays import matlab_files

pytestmark = pytest.mark.usefixtures("quick_matlab")
ECG, ABP = np.round(np.random.default_rng(0).normal(size=(2, 200)), 2)
TIME, NAN = np.arange(200) / 100, np.nan


@pytest.fixture
def read(tmp_path):
    def read_variables(variables, fs=None, version="5", **options):
        scipy.io.savemat(tmp_path / "r.mat", variables, format=version, do_compression=True)
        return cz.read(tmp_path / "r.mat", fs, **options)

    return read_variables


def labchart(blocks, rates, **more):
    """`blocks[b][c]` holds the samples of channel c in block b."""
    lengths = np.array([[len(channel) for channel in block] for block in blocks])
    ends = lengths.cumsum().reshape(lengths.shape)
    return {
        "data": np.concatenate([channel for block in blocks for channel in block]),
        "datastart": np.where(lengths, ends - lengths + 1, -1.0).T,
        "dataend": np.where(lengths, ends, -1.0).T,
        "samplerate": np.where(lengths, rates, 0.0).T,
        "titles": np.array(["ECG  ", "Spare", "BP   "]),
        "unittext": np.array(["V   ", "mmHg", "mV  "]),
        "unittextmap": np.where(lengths, [1, 1, 2], -1.0).T,
        "blocktimes": 738000.5 + np.arange(len(blocks)) * 5 / 86400,
    } | more


@pytest.mark.parametrize("version", ["4", "5"])
def test_labchart_with_blocks_rates_and_empty_channels(read, version):
    variables = labchart([[ECG, [], ABP[:100]], [ECG[:50], [], []]], [100, 0, 50])
    recording = read(variables, version=version)
    assert {name: c.units for name, c in recording.items()} == {"ECG": "V", "BP": "mmHg"}
    np.testing.assert_array_equal(recording["ECG"], [*ECG, *[NAN] * 300, *ECG[:50]])
    alone = read(variables, channels=["BP"], start=1)
    assert alone.fs == 50
    np.testing.assert_array_equal(alone["BP"], [*ABP[50:100], *[NAN] * 175])


def test_labchart_in_sixteen_bits(read):
    counts = np.array([32767, -32768, 5], np.int16)
    scaling = {"scaleunits": [[0.5], [0], [2]], "scaleoffset": [[10], [0], [-1]]}
    recording = read(labchart([[counts, counts[:0], counts]], 100, **scaling))
    expected = [(counts + 10.0) * 0.5, (counts - 1.0) * 2]
    np.testing.assert_array_equal(recording.to_dataarray(), expected)


def test_labchart_blocks_that_differ(read):
    changes = {"unittextmap": [[1, 3], [-1, -1], [-1, -1]], "blocktimes": [738000.0, 738009.0]}
    recording = read(labchart([[ECG, [], []], [[0, 2, 4], [], []]], [[100], [50]], **changes))
    expected = [*ECG, *[NAN] * 1000, *np.array([0, 1, 2, 3, 4, 4]) / 1000]
    np.testing.assert_allclose(recording["ECG"], expected)
    assert "set to 10 s" in recording.notes
    assert "resampled to 100 Hz" in recording.notes


def test_labchart_with_a_matrix_for_each_block(read):
    block = {"data": np.stack([ECG, ABP]), "ticktimes": TIME, "titles": np.array(["ECG", "BP "])}
    recording = read({f"{key}_block{k}": value for key, value in block.items() for k in (1, 2)})
    np.testing.assert_array_equal(recording["BP"], [*ABP, *[NAN] * 1000, *ABP])


@pytest.mark.parametrize(
    "facts",
    [
        {"isi": 10, "isi_units": "ms", "labels": ["II ", "ABP"], "units": ["mV  ", "mmHg"]},
        {"isi": 0.01, "isi_units": "sec", "labels": ["II ", "ABP"], "units": ["mV  ", "mmHg"]},
        {"header": {"freq": 100, "desc": ["II ", "ABP"], "units": ["mV  ", "mmHg"]}},
    ],
)
def test_rates_names_and_units(read, facts):
    recording = read({"data": np.c_[ECG, ABP]} | facts)
    assert (recording.fs, recording["ABP"].units) == (100, "mmHg")
    np.testing.assert_array_equal(recording["II"], ECG)


def test_counts_beside_a_header_with_gains(read):
    header = {"freq": 100, "gain": [200, 2], "adczero": np.array([0, 10], np.uint8)}
    recording = read({"signal": np.c_[200 * ECG, 2 * ABP + 10], "header": header})
    np.testing.assert_allclose(recording.to_dataarray(), [ECG, ABP], atol=1e-12)


@pytest.mark.parametrize(
    ("columns", "fs"),
    [
        ((TIME, ECG), None),
        ((ECG, TIME), None),
        ((738000 + TIME / 86400, ECG), None),
        ((1000 * TIME, ECG), 100),
        ((np.arange(200), ECG), 100),
    ],
)
def test_a_column_of_times_is_not_the_ecg(read, columns, fs):
    channel = pick_channel(read({"ecg": np.column_stack(columns)}, fs), "ecg")
    assert (channel.fs, channel.values.tolist()) == (100, ECG.tolist())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_objects(tmp_path, monkeypatch, version):
    objects = {
        "labels": np.array([["II", "ABP"]], np.dtypes.StringDType()),
        "taken": np.array([["2024-02-29"]], "datetime64[ms]"),
        "results": pd.DataFrame({"score": [1.0, 2.0]}),
    }
    plain = {"x": np.c_[ECG, ABP], "fs": np.array([[100.0]])}
    matio.save_to_mat(beside := str(tmp_path / "beside.mat"), objects | plain, version=version)
    table = pd.DataFrame({"II": ECG, "ABP": ABP}, pd.to_timedelta(10 * np.arange(200), "ms"))
    matio.save_to_mat(inside := str(tmp_path / "inside.mat"), {"t": table}, version=version)
    for recording in map(cz.read, (beside, inside)):
        assert (recording.fs, list(recording)) == (100, ["II", "ABP"])
        np.testing.assert_array_equal(recording.to_dataarray(), [ECG, ABP])

    monkeypatch.setattr(matlab_files, "find_spec", lambda name: None)
    recording = cz.read(beside)
    assert list(recording) == ["x 1", "x 2"]
    assert 'pip install ".[matlab]"' in recording.notes
    with pytest.raises(cz.InputError, match=r'no vector.*pip install "\.\[matlab\]"'):
        cz.read(inside, fs=100)


def test_text_in_version_7_3(tmp_path):
    with h5py.File(path := tmp_path / "r.mat", "w", userblock_size=512) as file:

        def put(name, value, category):
            file.create_dataset(name, data=value).attrs["MATLAB_class"] = np.bytes_(category)
            return file[name].ref

        def codes(*rows):
            return np.array([list(map(ord, row)) for row in rows], np.uint16).T

        put("data", np.stack([ECG, ABP]), "double")
        put("fs", [[100.0]], "double")
        put("units", codes("µV  ", "mmHg"), "char")
        cells = [[put(f"#refs#/{name}", codes(name), "char")] for name in ("II", "ABP")]
        put("labels", np.array(cells, h5py.ref_dtype), "cell")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert {name: c.units for name, c in cz.read(path).items()} == {"II": "µV", "ABP": "mmHg"}
