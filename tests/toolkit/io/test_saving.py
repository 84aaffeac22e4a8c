import csv
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from toy_models import local_level

import cardiozoo as cz
from cardiozoo.cli.running import Outputs
from cardiozoo.inference import KalmanSmoother
from cardiozoo.io import saved, writing
from cardiozoo.io.writing import write_csv, write_files, write_netcdf
from cardiozoo.results import analysis_result, series, table


def text(content):
    return lambda path: path.write_text(content)


@pytest.fixture
def result():
    groups = {
        "smoothed": series(np.arange(3) / 2, {"ecg": ([1.0, np.nan, 2.0], "µV")}),
        "beats": table({"time": ([0.1, 0.9], "seconds"), "ectopic": ([True, False], "")}),
    }
    return analysis_result("denoise", groups, 2.0, model="toy", seed=3)


def test_a_failed_write_leaves_earlier_results_and_nothing_else(tmp_path):
    def fail(path):
        path.write_text("half")
        raise OSError("disk full")

    write_files(tmp_path, {"a": text("old")})
    with pytest.raises(OSError, match="disk full"):
        write_files(tmp_path, {"a": text("new"), "b": fail})
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a": "old"}


def test_earlier_results_are_replaced_only_on_request(tmp_path):
    first, rival = (Outputs("r.edf", "beats", "csv", tmp_path, False) for _ in range(2))
    first.write(text("first"))
    with pytest.raises(cz.InputError, match="--overwrite"):
        rival.write(text("rival"))
    assert (tmp_path / "r.beats.csv").read_text() == "first"
    Outputs("r.edf", "beats", "csv", tmp_path, True).write(text("asked"))
    assert (tmp_path / "r.beats.csv").read_text() == "asked"


def test_the_input_is_never_replaced(tmp_path):
    (tmp_path / "r.beats.csv").write_text("samples")
    (tmp_path / "r.csv").symlink_to(tmp_path / "r.beats.csv")
    with pytest.raises(cz.InputError, match="is the input"):
        Outputs(str(tmp_path / "r.csv"), "beats", "csv", tmp_path, True)
    with pytest.raises(cz.InputError, match="not a folder"):
        Outputs("other.csv", "beats", "csv", tmp_path / "r.csv", True)


def test_a_name_cannot_steer_a_path(tmp_path):
    Outputs("r.csv", "/../../II", "csv", tmp_path / "out", False).write(text(""))
    assert [path.parent.name for path in tmp_path.rglob("*.csv")] == ["out"]
    with pytest.raises(cz.InputError, match="cannot be the name"):
        write_files(tmp_path / "out", {"../II.csv": text("")})


def test_text_in_a_csv_is_no_formula(tmp_path):
    columns = {"=1+1": [-1.5], "@a,b": [2], "-aVR": ["+cmd"], "nan": ["banana"]}
    write_csv(table({k: (v, "") for k, v in columns.items()}), path := tmp_path / "t.csv")
    assert list(csv.reader(path.read_text().splitlines())) == [
        ["beat", "'=1+1", "'@a,b", "'-aVR", "nan"],
        ["0", "-1.5", "2", "'+cmd", "banana"],
    ]


def test_a_series_written_in_blocks_reads_back(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "_CSV_CELLS", 20)
    values = np.where(np.arange(50) % 9, np.sin(np.arange(50)), np.nan)
    write_csv(series(np.arange(50) / 360, {"ecg": (values, "mV")}), tmp_path / "t.csv")
    recording = cz.read(tmp_path / "t.csv")
    assert recording.fs == 360
    np.testing.assert_allclose(recording["ecg"], values, rtol=1e-9)


def test_results_reopen_whole(tmp_path, result):
    inferred = KalmanSmoother(local_level, num_draws=2).run(0, np.array([0.1, np.nan, 0.3]))
    for original in (result, inferred):
        write_netcdf(original, path := tmp_path / "r.nc")
        loaded = cz.load(path)
        path.write_bytes(b"")  # it no longer needs the file
        xr.testing.assert_identical(loaded, original)


def test_a_result_is_written_as_xarray_would_write_it(tmp_path, result):
    result["odd"] = xr.Dataset(
        {"x": (("lead", "bare"), np.ones((2, 3), "f4")), "none": ("empty", []), "count": 3},
        {"lead": ["II", "Ableitung Ü"], "gain": ("lead", [1, 2]), "age": 60},
        {"names": ["a", "b"], "sizes": [1.5, 2.0], "blank": ""},
    )
    write_netcdf(result, tmp_path / "ours.nc")
    result.to_netcdf(tmp_path / "theirs.nc", engine="h5netcdf")
    ours, theirs = cz.load(tmp_path / "ours.nc"), cz.load(tmp_path / "theirs.nc")
    xr.testing.assert_identical(ours, theirs)
    assert str(ours) == str(theirs)  # the types and the order too


def test_a_result_compressed_to_almost_nothing_opens(tmp_path, result, monkeypatch):
    monkeypatch.setattr(saved, "_SMALL_BYTES", 0)
    result["flat"] = xr.Dataset({"x": ("sample", np.zeros(10**6))})
    packing = {"zlib": True, "complevel": 9, "chunksizes": (10**6,)}
    result.to_netcdf(tmp_path / "r.nc", engine="h5netcdf", encoding={"/flat": {"x": packing}})
    assert cz.load(tmp_path / "r.nc")["flat"].sizes == {"sample": 10**6}


@pytest.mark.parametrize(("schema", "cause"), [(99, "Upgrade"), (None, "not a cardiozoo result")])
def test_the_schema_is_checked(tmp_path, result, schema, cause):
    result.attrs["schema_version"] = schema
    write_netcdf(result, tmp_path / "r.nc")
    with pytest.raises(cz.InputError, match=cause):
        cz.load(tmp_path / "r.nc")


def test_a_truncated_result_and_a_result_given_to_read(tmp_path, result):
    write_netcdf(result, path := tmp_path / "r.nc")
    with pytest.raises(cz.InputError, match=r"cz\.load"):
        cz.read(path)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(cz.InputError, match="truncated"):
        cz.load(path)


def test_a_result_saved_by_the_first_release_still_opens():
    """Never regenerate the file: it stands for those that people have kept."""
    result = cz.load(Path(__file__).with_name("simulated.denoised.v1.nc"))
    assert (result.schema_version, result.analysis, result.fs) == (1, "denoise", 100)
    assert result["smoothed"]["ecg"].attrs["units"] == "mV"
    stored = {"ecg": [0.000402, 0.002418, -0.012973], "ecg_sd": [0.004612, 0.004004, 0.004525]}
    for name, values in stored.items():
        np.testing.assert_allclose(result["smoothed"][name][[0, 300, 599]], values, atol=1e-6)
    np.testing.assert_allclose(result["beats"]["time"], np.arange(0.5, 5.5, 0.8), atol=0.01)
