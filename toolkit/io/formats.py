"""Tells a file's format, from its first bytes where they say and else from its name."""

import re
from pathlib import Path

from cardiozoo.errors import InputError
from cardiozoo.io import array_files, biopac_files, edf_files, wfdb_files
from cardiozoo.io.source import Source
from cardiozoo.io.text.table import holds_table, open_text

_PHYSIONET = "physionet:"
_BINARY_SUFFIXES = {".hea", ".edf", ".bdf", ".mat", ".npy", ".npz", ".acq"}
_TEXT_SUFFIXES = {".csv", ".tsv", ".txt", ".dat", ".asc"}
_OUR_OUTPUT = re.compile(r".+\.(beats|denoised|ptt|waves|rate|report)\.csv|cohort\.csv")
_OTHER_FILES = {
    b"\x89HDF": "an HDF5 or netCDF file. If cardiozoo saved it, open it with cz.load",
    b"PK\x03\x04": "a zip archive or a spreadsheet. Unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet or document. Save it as CSV",
    b"\x1f\x8b": "compressed with gzip. Unpack it",
    b"%PDF": "a PDF. Export the samples as CSV",
    b"\x80\x04\x95": "a pickle, which could run code. Save the samples as NPY or CSV",
    b"\x80\x05\x95": "a pickle, which could run code. Save the samples as NPY or CSV",
}


def open_source(name: str, fs: float | None) -> Source:
    if name.startswith(_PHYSIONET):
        return wfdb_files.open_physionet(name.removeprefix(_PHYSIONET))
    path = Path(name).expanduser()
    if header := wfdb_files.header_of(path):
        return wfdb_files.open_wfdb(header)
    if path.is_dir():
        raise InputError("It is a folder. Name a recording in it, or use `cardiozoo batch`.")
    if not path.is_file():
        hint = f" For PhysioNet, write {_PHYSIONET}{name}." * bool(re.fullmatch(r"\w+/\w+", name))
        raise InputError(f"There is no such file.{hint}")
    with path.open("rb") as file:
        magic = file.read(256)
    suffix = path.suffix.lower()
    if not magic:
        raise InputError("The file is empty.")
    if magic.startswith(b"\x93NUMPY") or suffix in (".npy", ".npz"):
        return array_files.open_numpy(path, magic, fs)
    if re.match(rb"MATLAB \d\.\d MAT-file", magic) or suffix == ".mat":
        return array_files.open_matlab(path, magic, fs)
    if edf_files.is_edf(magic) or suffix in (".edf", ".bdf"):
        return edf_files.open_edf(path)
    if suffix == ".acq":
        return biopac_files.open_biopac(path)
    for start, what in _OTHER_FILES.items():
        if magic.startswith(start):
            raise InputError(f"It is {what}.")
    return open_text(path, fs)


def recordings_among(files: list[Path]) -> list[Path]:
    """The recordings among one folder's files. A damaged one stays, so that it is reported."""
    files = [file for file in files if not file.name.startswith(".")]
    headers = [file for file in files if file.suffix == ".hea"]
    parts = {name for header in headers for name in wfdb_files.parts_of(header)}
    records = {header.stem for header in headers}

    def is_recording(file: Path) -> bool:
        suffix = file.suffix.lower()
        if file.name in parts or _OUR_OUTPUT.fullmatch(file.name):
            return False
        if suffix in _BINARY_SUFFIXES:
            return True
        if suffix not in _TEXT_SUFFIXES or file.stem in records:
            return False
        return suffix != ".txt" or holds_table(file)  # notes and licences are .txt too

    return [file for file in files if is_recording(file)]
