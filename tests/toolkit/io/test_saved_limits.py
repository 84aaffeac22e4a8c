"""Saved results and streams that ask for more than they hold, and a disk that has no room."""

import io
import sys
import zipfile

import h5py
import numpy as np
import pytest
from capped import run_capped
from numpy.lib import format as npy

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux's limits")

OPEN_ALL = """
import pathlib, sys, h5netcdf
import cardiozoo as cz
from cardiozoo import inference as ci
load = cz.load
cap_memory_and_time()
for path in pathlib.Path(sys.argv[1]).iterdir():
    try:
        load(path) if path.suffix == ".nc" else ci.Stream.restore(ci.KalmanFilter(print), path)
    except (ValueError, MemoryError) as error:
        print(f"{path.name}|{error}")
"""
WRITE = """
import pathlib, sys, numpy, xarray
from cardiozoo.io.writing import write_files, write_netcdf
groups = {name: xarray.Dataset({"x": ("time", numpy.ones(2000))}) for name in "abc"}
result = xarray.DataTree.from_dict(groups)
for size in (50_000, 20_000, 3000, 100):
    cap("RLIMIT_FSIZE", size)
    try:
        write_files(pathlib.Path(sys.argv[1]), {"r.nc": lambda path: write_netcdf(result, path)})
    except OSError as error:
        print(error.filename)
try:  # as wfdb writes annotations
    write_files(pathlib.Path(sys.argv[1]), {"r.ann": numpy.ones(200, "u1").tofile})
except OSError as error:
    print(error.filename)
"""


def coordinate(length, dtype="f8", **options):
    return lambda root: root.create_dataset("time", (length,), dtype, **options).make_scale("time")


def doubling_groups(root):
    for _ in range(40):
        root["twin"] = (inner := root.create_group("inner"))
        root = inner


def array_header(shape):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    npy.write_array_header_1_0(buffer := io.BytesIO(), header)
    return buffer.getvalue()


RESULTS = {
    "long_coordinate.nc": (coordinate(3 * 10**9), "the limit is 2,000,000,000"),
    "unwritten_coordinate.nc": (coordinate(10**9), "declares 8,000,000,000 bytes"),
    "wide_text.nc": (coordinate(1000, "S1000000"), "declares 1,000,000,000 bytes"),
    "huge_chunk.nc": (coordinate(1, maxshape=(None,), chunks=(2**28,)), "declares 2,147,483,648"),
    "doubling_groups.nc": (doubling_groups, "links to other data"),
    "outside_values.nc": (coordinate(1, external=[("values", 0, 8)]), "links to other data"),
}
STREAMS = {
    "false_shape.npz": (lambda: array_header((10**9,)), "not a saved stream"),
    "packed.npz": (lambda: array_header((10**7,)) + bytes(8 * 10**7), "unpacks to 80,000,128"),
}


@pytest.fixture(scope="module")
def refusals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("greedy")
    for name, (fill, _) in RESULTS.items():
        with h5py.File(folder / name, "w") as root:
            root.attrs["schema_version"] = 1
            fill(root)
    for name, (content, _) in STREAMS.items():
        with zipfile.ZipFile(folder / name, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            archive.writestr("state.npy", content())
    np.savez(folder / "short_header.npz", header='{"format_version": 1}')
    return dict(line.split("|") for line in run_capped(OPEN_ALL, folder))


@pytest.mark.parametrize("name", RESULTS | STREAMS)
def test_a_file_is_refused_before_its_memory_is_allocated(refusals, name):
    assert (RESULTS | STREAMS)[name][1] in refusals[name]


def test_a_stream_with_half_a_header_is_refused(refusals):
    assert "not a saved stream" in refusals["short_header.npz"]


def test_a_write_that_runs_out_of_room_is_an_error_and_no_crash(tmp_path):
    assert run_capped(WRITE, tmp_path) == [
        str(tmp_path / name) for name in ["r.nc"] * 4 + ["r.ann"]
    ]
    assert list(tmp_path.iterdir()) == []
