"""Tells a file's format, from its first bytes where they say and else from its name."""

import re
from pathlib import Path

from cardiozoo.errors import InputError
from cardiozoo.io import (
    aecg_files,
    bids,
    biopac_files,
    dicom_files,
    edf_files,
    foreign,
    packing,
    parquet_files,
    physionet,
    wfdb_files,
    workbooks,
)
from cardiozoo.io.arrays import hdf5, matlab_files, numpy_files, opensignals
from cardiozoo.io.source import Source
from cardiozoo.io.text.dialects import holds_samples, open_text
from cardiozoo.io.text.table import Described

# A file with a sure ending is a recording, unless it is part of one. The other endings are also
# those of notes and settings, so there the content decides. Text may add .gz to its ending.
_SURE = ".hea .edf .bdf .mat .npy .npz .acq .parquet .h5 .hdf5 .xlsx .xlsm .csv .tsv .dat .asc"
_DOUBTFUL = ".txt .log .rec .xml .dcm .dicom"
_NAMED_IN_REFUSALS = ".atc .adicht .scp"
ENDINGS = dict.fromkeys(f"{_SURE} {_NAMED_IN_REFUSALS}".split(), True)
ENDINGS |= dict.fromkeys(_DOUBTFUL.split(), False)

_OUR_OUTPUT = re.compile(r".+\.(beats|denoised|ptt|waves|rate|report)\.csv|cohort\.csv")
_PHYSIONET = "physionet:"
_MAGIC_BYTES = 1024
_MATLAB = re.compile(rb"MATLAB \d\.\d MAT-file")


def open_source(name: str, fs: float | None) -> Source:
    if name.startswith(_PHYSIONET):
        return physionet.open_physionet(name.removeprefix(_PHYSIONET))
    path, sheet = workbooks.split_sheet(Path(name).expanduser())
    if header := wfdb_files.header_of(path):
        return wfdb_files.open_wfdb(header)
    if path.is_dir():
        raise InputError("It is a folder. Name a recording in it, or use `cardiozoo batch`.")
    if not path.is_file():
        hint = f" For PhysioNet, write {_PHYSIONET}{name}." * bool(re.fullmatch(r"\w+/\w+", name))
        raise InputError(f"There is no such file.{hint}")
    with path.open("rb") as file:
        magic = file.read(_MAGIC_BYTES)
    suffix = path.suffix.lower()
    if not magic:
        raise InputError("The file is empty.")
    if magic.startswith(b"version https://git-lfs"):
        raise InputError("It is only a Git LFS pointer. Fetch the file with `git lfs pull`.")
    if dicom_files.is_dicom(magic):  # first, since its preamble may hold anything
        return dicom_files.open_dicom(path)
    if magic.startswith(packing.GZIP):
        return _open_packed(path, fs)
    if magic.startswith(numpy_files.NPY) or suffix in (".npy", ".npz"):
        return numpy_files.open_numpy(path, magic, fs)
    if _MATLAB.match(magic) or suffix == ".mat":
        return matlab_files.open_matlab(path, magic, fs)
    if edf_files.is_edf(magic):
        return edf_files.open_edf(path)
    foreign.refuse_known(path, magic)
    if suffix in (".edf", ".bdf"):
        return edf_files.open_edf(path)
    if suffix == ".acq":
        return biopac_files.open_biopac(path)
    if suffix in (".dcm", ".dicom"):
        return dicom_files.open_dicom(path)
    if magic.startswith(hdf5.MAGIC):
        return opensignals.open_opensignals(path)
    if magic.startswith(parquet_files.MAGIC):
        return parquet_files.open_parquet(path, fs)
    if magic.startswith(b"PK\3\4"):
        return workbooks.open_workbook(path, sheet, fs)
    return _open_characters(path, packing.plain_opener(path), fs)


def _open_packed(path: Path, fs: float | None) -> Source:
    opener = packing.gzip_opener(path)
    with opener() as file:
        magic = file.read(_MAGIC_BYTES)
    foreign.refuse_known(path.with_suffix(""), magic)
    binary = (numpy_files.NPY, hdf5.MAGIC, parquet_files.MAGIC, packing.GZIP, b"PK\3\4", b"MATLAB ")
    if magic.startswith(binary) or edf_files.is_edf(magic) or dicom_files.is_dicom(magic):
        raise InputError("It is compressed with gzip, and is not text. Unpack it.")
    return _open_characters(path, opener, fs)


def _open_characters(path: Path, opener: packing.Opener, fs: float | None) -> Source:
    if aecg_files.is_xml(opener):
        return aecg_files.open_xml(opener)
    if bids.is_bids(path):
        return bids.open_bids(path, opener, fs)
    return open_text(opener, fs, Described())


def recordings_among(files: list[Path]) -> list[Path]:
    """The recordings among one folder's files. A faulty one stays, so that it is reported."""
    files = [file for file in files if not file.name.startswith((".", "~$"))]
    headers = [file for file in files if file.suffix.lower() == ".hea"]
    parts = {name for header in headers for name in wfdb_files.parts_of(header)}
    records = {header.stem for header in headers}

    def is_recording(file: Path) -> bool:
        ending = Path(file.name.lower().removesuffix(".gz")).suffix
        if file.name in parts or _OUR_OUTPUT.fullmatch(file.name) or bids.is_companion(file):
            return False
        if ending == ".dat" and file.stem in records:
            return False
        if not ending:  # as DICOM files often have none
            return _seems_a_recording(file, ending)
        return ending in ENDINGS and (ENDINGS[ending] or _seems_a_recording(file, ending))

    return [file for file in files if is_recording(file)]


def _seems_a_recording(file: Path, ending: str) -> bool:
    try:
        with file.open("rb") as content:
            magic = content.read(_MAGIC_BYTES)
        opener = (packing.gzip_opener if magic[:2] == packing.GZIP else packing.plain_opener)(file)
        if ending == ".xml":
            return aecg_files.is_ecg_xml(opener)
        if ending in (".txt", ".log", ".rec"):
            return edf_files.is_edf(magic) or holds_samples(opener)
    except (InputError, OSError):
        return bool(ending)
    return dicom_files.holds_waveform(magic) or bool(ending and not dicom_files.is_dicom(magic))
