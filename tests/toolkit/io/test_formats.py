import io
import json
import pickle
import sys
import threading
import tracemalloc
import zipfile
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import edfio
import h5py
import numpy as np
import pytest
import scipy.io
import wfdb
from hypothesis import given, settings
from hypothesis import strategies as st
from picking import pick_channel
from wfdb.io import download

import cardiozoo as cz
from cardiozoo.cohort.finding import find_recordings
from cardiozoo.io import edf_files, wfdb_files

ECG, ABP = np.round(np.random.default_rng(0).normal(size=(2, 1000)), 2)


def write_wfdb(folder, name, fmt="16", **signals):
    """Channels at 100 Hz, in whole hundredths."""
    count = len(signals)
    wfdb.wrsamp(
        name,
        100,
        ["mV"] * count,
        list(signals),
        np.column_stack(list(signals.values())),
        fmt=[fmt] * count,
        adc_gain=[100] * count,
        baseline=[0] * count,
        write_dir=str(folder),
    )


def write_segments(folder):
    """II throughout, ABP in the second half only, and a gap of 2 s between."""
    write_wfdb(folder, "s1", II=ECG[:400])
    write_wfdb(folder, "s2", ABP=ABP[600:], II=ECG[600:])
    signals = "".join(f"~ 0 100/mV 16 0 0 0 0 {name}\n" for name in ("II", "ABP"))
    (folder / "layout.hea").write_text(f"layout 2 100 0\n{signals}")
    (folder / "stay.hea").write_text("stay/4 2 100 1000\nlayout 0\ns1 400\n~ 200\ns2 400\n")


def edf_bytes(bdf=False):
    file, signal = (edfio.Bdf, edfio.BdfSignal) if bdf else (edfio.Edf, edfio.EdfSignal)
    signals = [
        signal(ECG, 100, label="ECG", physical_dimension="mV"),
        signal(ABP[:250], 25, label="ABP"),
    ]
    return file(signals, annotations=[], patient=edfio.Patient(name="Mustermann")).to_bytes()


@pytest.fixture
def small_blocks(monkeypatch):
    for module in (wfdb_files, edf_files):
        monkeypatch.setattr(module, "BLOCK", 301)


@pytest.mark.parametrize("fmt", ["16", "212", "24", "516"])
@pytest.mark.parametrize("suffix", ["", ".hea", ".dat"])
def test_wfdb_by_any_of_its_names(tmp_path, small_blocks, fmt, suffix):
    write_wfdb(tmp_path, "r", fmt, II=ECG, ABP=ABP)
    recording = cz.read(tmp_path / f"r{suffix}", channels=["abp", "II"], start=1.01, stop=9)
    np.testing.assert_array_equal(recording.to_dataarray(), [ABP[101:900], ECG[101:900]])
    assert recording["II"].attrs == {"fs": 100, "units": "mV"}
    assert (recording.start, recording["time"][0]) == (1.01, 0)


def test_wfdb_header_without_a_length(tmp_path):
    write_wfdb(tmp_path, "r", II=ECG)
    header = tmp_path / "r.hea"
    header.write_text(header.read_text().replace("100 1000", "100"))
    np.testing.assert_array_equal(cz.read(header, start=2, stop=3)["II"], ECG[200:300])


def test_wfdb_segments_and_gaps(tmp_path, small_blocks):
    write_segments(tmp_path)
    expected = wfdb.rdrecord(str(tmp_path / "stay")).p_signal.T
    for start, stop in [(0, 10), (3, 7), (4, 5)]:
        part = cz.read(tmp_path / "stay", start=start, stop=stop).to_dataarray()
        np.testing.assert_array_equal(part, expected[:, 100 * start : 100 * stop])


@pytest.mark.parametrize("bdf", [False, True])
def test_edf_with_two_rates(tmp_path, small_blocks, bdf):
    (path := tmp_path / "night.rec").write_bytes(edf_bytes(bdf))
    ecg, abp = (s.data for s in (edfio.read_bdf if bdf else edfio.read_edf)(path).signals)
    whole = cz.read(path)
    np.testing.assert_array_equal(whole["ECG"], ecg)
    np.testing.assert_allclose(whole["ABP"], np.interp(np.arange(1000) / 4, range(250), abp))
    assert whole["ABP"].attrs == {"fs": 100, "units": "", "recorded_fs": 25}
    part = cz.read(path, start=2.03, stop=7.77)
    np.testing.assert_array_equal(part.to_dataarray(), whole.to_dataarray()[:, 203:777])
    np.testing.assert_array_equal(cz.read(path, channels="ABP")["ABP"], abp)
    assert "Mustermann" not in str(whole.to_dict(data=False))


def test_a_pause_in_an_edf_file_becomes_nan(tmp_path):
    content = edf_bytes().replace(b"EDF+C", b"EDF+D")
    ecg = edfio.read_edf(content).signals[0].data
    for second in range(9, 3, -1):
        old, new = (b"+%d\x14\x14\0" % time for time in (second, second + 3))
        content = content.replace(old.ljust(len(new), b"\0") if second < 7 else old, new[:5])
    (tmp_path / "r.edf").write_bytes(content)
    expected = np.concatenate([ecg[:400], np.full(300, np.nan), ecg[400:]])
    np.testing.assert_array_equal(cz.read(tmp_path / "r.edf")["ECG"], expected)
    np.testing.assert_array_equal(cz.read(tmp_path / "r.edf", start=5)["ECG"], expected[500:])


@pytest.mark.parametrize("name", ["r.dat", "r.edf"])
def test_a_truncated_file_says_how_much_is_there(tmp_path, name):
    write_wfdb(tmp_path, "r", ECG=ECG)
    (tmp_path / "r.edf").write_bytes(edf_bytes())
    path = tmp_path / name
    path.write_bytes(path.read_bytes()[:-900])
    with pytest.raises(cz.InputError, match=r"truncated.*promises 10 s.*--stop"):
        cz.read(path)
    np.testing.assert_allclose(cz.read(path, stop=4)["ECG"], ECG[:400], atol=1e-3)


@pytest.mark.parametrize("suffix", ["mat", "npz"])
@pytest.mark.parametrize(
    ("variables", "names"),
    [
        ({"ecg": ECG, "abp": ABP[:, None], "Fs": 100, "r_peaks": [3, 90]}, ["ecg", "abp"]),
        ({"val": np.stack([ECG, ABP]), "sampling_rate": 100.0}, ["val 1", "val 2"]),
        (
            {"x": np.c_[ECG, ABP], "labels": ["II", "ABP"], "t": np.arange(1000) / 100},
            ["II", "ABP"],
        ),
    ],
)
def test_named_arrays(tmp_path, suffix, variables, names):
    path = tmp_path / f"r.{suffix}"
    scipy.io.savemat(path, variables) if suffix == "mat" else np.savez(path, **variables)
    recording = cz.read(path, start=1)
    assert (recording.fs, list(recording)) == (100, names)
    np.testing.assert_array_equal(recording.to_dataarray(), [ECG[100:], ABP[100:]])


def test_matlab_structs_and_version_7_3(tmp_path):
    scipy.io.savemat(tmp_path / "old.mat", {"rec": {"ecg": ECG, "fs": 100, "name": "Mustermann"}})
    with h5py.File(tmp_path / "new.mat", "w", userblock_size=512) as file:
        file["rec/ecg"], file["rec/fs"] = ECG[None], [[100.0]]
    with (tmp_path / "new.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    for name in ("old.mat", "new.mat"):
        channel = pick_channel(cz.read(tmp_path / name), "ecg")
        assert (channel.name, channel.fs, channel.values.tolist()) == ("rec.ecg", 100, ECG.tolist())


def test_a_mat_file_that_crashes_scipy(tmp_path):
    scipy.io.savemat(path := tmp_path / "r.mat", {"ecg": ECG})
    content = bytearray(path.read_bytes())
    content[176] = 14  # the samples' type: a matrix, where numbers belong
    path.write_bytes(content)
    with pytest.raises(cz.InputError, match="damaged"):
        cz.read(path, fs=100)


def test_npy_needs_a_rate_and_gives_floats(tmp_path):
    np.save(path := tmp_path / "r.npy", np.array([[5, -3], [2, 8], [4, 1]], np.int16))
    with pytest.raises(cz.InputError, match="--fs"):
        cz.read(path)
    channel = cz.read(path, fs=50)["channel 2"]
    assert (channel.dtype, channel.values.tolist()) == (float, [-3, 8, 1])


def test_channels_of_different_lengths(tmp_path):
    np.savez(path := tmp_path / "r.npz", ecg=ECG, abp=ABP[:900], fs=100)
    with pytest.raises(cz.InputError, match="ecg has 1000, abp has 900"):
        cz.read(path)
    np.testing.assert_array_equal(cz.read(path, channels=["abp"])["abp"], ABP[:900])


def test_nothing_is_unpickled(tmp_path):
    class Marker:
        def __reduce__(self):
            return (tmp_path / "unpickled").touch, ()

    objects = np.array([Marker()])
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "b.npz", ecg=objects)
    for name in ("c.npy", "d.pkl"):
        (tmp_path / name).write_bytes(pickle.dumps(Marker()))
    for path in sorted(tmp_path.iterdir()):
        with pytest.raises(cz.InputError, match=r"(?i)pickle"):
            cz.read(path, fs=100)
        with pytest.raises(cz.InputError):
            cz.load(path)
    assert not (tmp_path / "unpickled").exists()


def test_sizes_are_refused_before_memory_is_allocated(tmp_path):
    write_wfdb(tmp_path, "r", II=ECG)
    signal = (tmp_path / "r.hea").read_text().splitlines()[1]
    for name, line in {
        "long": "1 100 9000000000",
        "cut": "1 100 90000000",
        "wide": "5000 100 9",
    }.items():
        (tmp_path / f"{name}.hea").write_text(f"{name} {line}\n{signal}\n")
    with zipfile.ZipFile(tmp_path / "big.npz", "w") as archive, archive.open("a.npy", "w") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**10,)}
        np.lib.format.write_array_header_1_0(file, header)
    tracemalloc.start()
    for name, cause in {
        "long": "limit",
        "cut": "truncated",
        "wide": "limit",
        "big.npz": "limit",
    }.items():
        with pytest.raises(cz.InputError, match=cause):
            cz.read(tmp_path / name)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 3e7


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"fs": 0}, "implausible"),
        ({"fs": np.nan}, "must be a number"),
        ({"fs": "fast"}, "must be a number"),
        ({"fs": 250}, "contradicts"),
        ({"start": 11}, "runs from 0 to 10 s"),
        ({"start": -1}, "runs from 0 to 10 s"),
        ({"stop": 0}, "runs from 0 to 10 s"),
        ({"channels": ["V5"]}, "The channels: II, ABP"),
    ],
)
def test_bad_options(tmp_path, options, cause):
    write_wfdb(tmp_path, "r", II=ECG, ABP=ABP)
    with pytest.raises(cz.InputError, match=cause):
        cz.read(tmp_path / "r", **options)


def test_biopac_names_its_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "bioread.reader", None)
    (tmp_path / "r.acq").write_bytes(b"\0\0")
    with pytest.raises(cz.InputError, match=r'pip install "\.\[biopac\]"'):
        cz.read(tmp_path / "r.acq")


def test_physionet_by_name_from_a_stand_in(tmp_path, monkeypatch):
    (records := tmp_path / "files/toydb/1.0.2").mkdir(parents=True)
    (tmp_path / "content/toydb").mkdir(parents=True)
    (tmp_path / "content/toydb/index.html").write_text("<p>Version: 1.0.2</p>")
    write_segments(records)
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        address = f"http://127.0.0.1:{server.server_port}"
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(download, "PN_CONTENT_URL", f"{address}/content/")
        monkeypatch.setattr(download.config, "db_index_url", f"{address}/files/")
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            for name in ("toydb/s2", "toydb/1.0.2/stay"):
                local = cz.read(records / name.rpartition("/")[2], start=1)
                assert cz.read(f"physionet:{name}", start=1).identical(local)
            for name in ("toydb/absent", "nodb/s2"):
                with pytest.raises(cz.InputError, match=r"could not be fetched.*404"):
                    cz.read(f"physionet:{name}")
            with pytest.raises(cz.InputError, match="DATABASE/RECORD"):
                cz.read("physionet:toydb")
            with pytest.raises(cz.InputError, match="write physionet:toydb/s2"):
                cz.read("toydb/s2")
        finally:
            server.shutdown()


def test_recordings_in_a_cohort_folder(tmp_path):
    (tmp_path / "ward").mkdir()
    write_segments(tmp_path / "ward")
    write_wfdb(tmp_path, "r", II=ECG)
    np.savetxt(tmp_path / "samples.txt", ECG)
    others = "r.atr RECORDS README.txt ._x.csv x.beats.csv run.log ~$b.xlsx sub-1_events.tsv a.json"
    for name in (*others.split(), "r.csv", "sub-1_physio.tsv.gz", "x.csv", "y.EDF"):
        (tmp_path / name).write_text("Version 1 of 2\n")
    (tmp_path / "night.rec").write_bytes(edf_bytes())
    (tmp_path / "cart.xml").write_text("<?xml version='1.0'?><AnnotatedECG/>")
    (tmp_path / "settings.xml").write_text("<?xml version='1.0'?><settings/>")
    found = [
        path.relative_to(tmp_path).as_posix()
        for path in find_recordings(tmp_path, tmp_path / "out").recordings
    ]
    expected = "cart.xml night.rec r.csv r.hea samples.txt sub-1_physio.tsv.gz ward/stay.hea x.csv"
    assert found == [*expected.split(), "y.EDF"]


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    """A folder with a WFDB signal file, and the bytes of a small good file of each format."""
    folder = tmp_path_factory.mktemp("damaged")
    write_wfdb(folder, "r", II=ECG, ABP=ABP)
    contents = {"hea": (folder / "r.hea").read_bytes(), "edf": edf_bytes(), "bdf": edf_bytes(True)}
    for suffix, save in {
        "npy": lambda file: np.save(file, ECG[:20]),
        "npz": lambda file: np.savez(file, ecg=ECG[:20], fs=100),
    }.items():
        save(buffer := io.BytesIO())
        contents[suffix] = buffer.getvalue()
    contents["csv"] = b"fs: 100\ntime;ECG\ns;mV\n0,00;1,5\n0,01;2\n0,02;-1\n0,05;3\n0,06;4\n"
    return folder, contents | {"acq": bytes(64), "mat": b"MATLAB 5.0 MAT-file".ljust(126) + b"IM"}


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=400)
@given(
    st.sampled_from(["hea", "edf", "bdf", "npy", "npz", "mat", "acq", "csv", "csv"]),
    st.lists(
        st.tuples(
            st.integers(0, 1000),
            st.sampled_from([0, 1, 1, 4, 10**6]),
            st.binary(max_size=40) | st.text('0123456789.,;:-e" \t\n', max_size=40).map(str.encode),
        ),
        min_size=1,
        max_size=3,
    ),
    st.sampled_from([None, 100]),
)
def test_any_bytes_give_a_recording_or_an_input_error(samples, suffix, edits, fs):
    folder, contents = samples
    content = bytearray(contents[suffix])
    for at, removed, inserted in edits:
        at %= len(content) + 1
        content[at : at + removed] = inserted[:removed] if removed in (1, 4) else inserted
    (path := folder / f"damaged.{suffix}").write_bytes(content)
    try:
        recording = cz.read(path, fs=fs)
    except cz.InputError as error:
        assert "\n" not in str(error)
    else:
        assert recording.sizes["time"] > 0 < recording.fs < np.inf
        assert {(c.dtype.name, c.fs) for c in recording.values()} == {("float64", recording.fs)}


def test_public_wfdb_records_equal_wfdb(data):
    headers = [h for h in (data / "formats").rglob("*.hea") if "layout" not in h.name]
    assert headers
    for header in headers:
        truth = wfdb.rdrecord(str(header.with_suffix("")), smooth_frames=False)
        whole, most = cz.read(header), max(truth.samps_per_frame)
        assert (list(whole), whole.fs) == (truth.sig_name, truth.fs * most)
        for k, channel in enumerate(whole.values()):
            step = most // truth.samps_per_frame[k]
            np.testing.assert_array_equal(channel[::step], truth.e_p_signal[k])
            assert channel.units == truth.units[k]
        first, last = whole.sizes["time"] // 3, 2 * whole.sizes["time"] // 3
        part = cz.read(header, start=first / whole.fs, stop=last / whole.fs)
        np.testing.assert_array_equal(part.to_dataarray(), whole.to_dataarray()[:, first:last])


def test_public_edf_files_equal_edfio(data):
    path = data / "formats/test_generator_2.edf"
    truth = [signal.data for signal in edfio.read_edf(path).signals]
    np.testing.assert_array_equal(cz.read(path).to_dataarray(), truth)
    with pytest.raises(cz.InputError, match="only annotations"):
        cz.read(data / "formats/test_edfann.edf")


def test_device_exports(data):
    for name, expected in json.loads((data / "exports/expected.json").read_text()).items():
        fs = None if expected["fs_in_file"] else expected["fs"]
        recording = cz.read(data / "exports" / name, fs=fs)
        channel = pick_channel(
            recording, "ecg", expected["channel"] if len(recording) > 1 else None
        )
        assert round(recording.fs) == expected["fs"], name
        assert channel.values[:3].tolist() == expected["first_values"], name
        assert channel.isnull().sum() == (6000 if "gap" in name else 0), name
        if not any(device in name for device in ("polar", "empatica")):
            times = cz.find_beats(channel)["beats"]["time"].values
            intervals = np.diff(times)[np.diff(times) < 20]
            assert 45 < 60 / np.median(intervals) < 120, name
            assert np.mean(np.abs(intervals / np.median(intervals) - 1) < 0.3) > 0.85, name
