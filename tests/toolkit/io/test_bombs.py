"""Small files that claim, or unpack to, far more than the limits."""

import gzip
import json
import struct
import subprocess
import sys
import zipfile
import zlib

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

# Reads each file with 300 MiB and 20 s of processor time to spare.
READER = """
import json, pathlib, re, resource, sys
import defusedxml.ElementTree, h5py, pyarrow.parquet, pydicom
from cardiozoo import InputError, read
from cardiozoo.io import limits

limits.SAMPLES = 10**6  # so that a Parquet file over it is quick to write
status = pathlib.Path("/proc/self/status").read_text()
used = 1024 * int(re.search(r"VmData:\\s*(\\d+)", status)[1])
resource.setrlimit(resource.RLIMIT_DATA, (used + 300 * 2**20,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (20 + int(resource.getrusage(0).ru_utime),) * 2)
messages = {}
for path in pathlib.Path(sys.argv[1]).iterdir():
    try:
        read(path, fs=100)
    except InputError as error:
        messages[path.name] = str(error).removeprefix(str(path))
print(json.dumps(messages))
"""


def element(kind, content):
    return struct.pack("<2I", kind, len(content)) + content + bytes(-len(content) % 8)


def matrix(category, shape, *parts):
    flags, dimensions = struct.pack("<2I", category, 0), struct.pack("<2i", *shape)
    return element(
        14, element(6, flags) + element(5, dimensions) + element(1, b"x") + b"".join(parts)
    )


def mat_file(variable):
    packed = zlib.compress(variable)
    return (
        b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM" + struct.pack("<2I", 15, len(packed)) + packed
    )


def fields(count):
    return element(5, struct.pack("<i", 8)) + element(1, b"ecg".ljust(8, b"\0") * count)


def write_npz(path, **shapes):
    with zipfile.ZipFile(path, "w") as archive:
        for name, shape in shapes.items():
            with archive.open(f"{name}.npy", "w") as file:
                header = {"descr": "<f8", "fortran_order": False, "shape": shape}
                np.lib.format.write_array_header_1_0(file, header)


def write_xlsx(path, sheet):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", "<workbook/>")
        archive.writestr("xl/worksheets/sheet1.xml", sheet)


def write_bombs(folder):
    """Returns what each message must say."""
    laughs = "".join(f'<!ENTITY e{k + 1} "{f"&e{k};" * 10}">' for k in range(10))
    entities = f'<!DOCTYPE a [<!ENTITY e0 "1 ">{laughs}]><AnnotatedECG>&e10;</AnnotatedECG>'
    external = '<!DOCTYPE a [<!ENTITY e SYSTEM "text.gz">]><AnnotatedECG>&e;</AnnotatedECG>'
    syntax = b"\2\0\x10\0UI\x16\0" + b"1.2.840.10008.1.2.1.99"
    nested = matrix(6, (0, 0), element(9, b""))
    for _ in range(200):
        nested = matrix(1, (1, 1), nested)
    contents = {
        "text.gz": gzip.compress(b"0\n" * 2**19) * 2000,
        "entities.xml": entities.encode(),
        "external.xml": external.encode(),
        "deflated.dcm": bytes(128) + b"DICM" + syntax + zlib.compress(bytes(2**23), wbits=-15),
        "struct.mat": mat_file(matrix(2, (1, 1), fields(1), matrix(6, (900_000, 900)))),
        "fields.mat": mat_file(matrix(2, (900, 900), fields(1000))),
        "nested.mat": mat_file(nested),
        "element.mat": mat_file(matrix(6, (9, 1), struct.pack("<2I", 9, 2**31))),
    }
    for name, content in contents.items():
        (folder / name).write_bytes(content)
    write_npz(folder / "long.npz", ecg=(400_000_000,))
    write_npz(folder / "wide.npz", ecg=(20_000, 20_000))
    write_npz(folder / "negative.npz", ecg=(10**10,), other=(-(10**10),))
    write_xlsx(folder / "zeros.xlsx", b"<c/>" * 2**21)
    write_xlsx(folder / "entities.xlsx", entities)
    for name, shape, chunk in [("long.h5", 10**10, 10**4), ("chunk.h5", 10, 10**9)]:
        with h5py.File(folder / name, "w") as file:
            file.create_group("a").attrs["sampling rate"] = 100
            file.create_dataset(
                "a/raw/channel_1", (shape,), "u2", chunks=(chunk,), maxshape=(None,)
            )
    with h5py.File(folder / "new.mat", "w") as file:
        file.create_dataset("rec/ecg", (1, 400_000_000), "f8", chunks=(1, 10**4))
    pq.write_table(pa.table({"ecg": pa.nulls(2 * 10**6, pa.int8())}), folder / "rows.parquet")
    unusual = {"element.mat": "damaged", "external.xml": "entities"}
    unusual |= {f"entities.{suffix}": "entities" for suffix in ("xml", "xlsx")}
    return {path.name: "limit" for path in folder.iterdir()} | unusual


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_bombs_are_refused_under_a_cap_on_memory_and_time(tmp_path):
    causes = write_bombs(tmp_path)
    done = subprocess.run([sys.executable, "-c", READER, tmp_path], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    messages = json.loads(done.stdout)
    assert {n: messages.get(n) for n in causes if causes[n] not in messages.get(n, "")} == {}
