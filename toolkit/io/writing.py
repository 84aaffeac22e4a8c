"""Writes results so that nothing is lost: whole files or none, and never over one unasked."""

import csv
import errno
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any
from uuid import uuid4

from cardiozoo.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

Writer = Callable[[Path], object]
NO_ROOM = (errno.ENOSPC, errno.EDQUOT)
_CSV_CELLS = 250_000


def as_text(name: str) -> str:
    """With `\\xfc` for each byte of a file's name that is not UTF-8, as text cannot hold it."""
    try:
        return name.encode("utf-8", "surrogateescape").decode("utf-8", "backslashreplace")
    except UnicodeEncodeError:  # half of a UTF-16 pair, as Windows allows
        return name.encode("utf-8", "backslashreplace").decode("utf-8")


def refuse_existing(paths: list[Path]) -> None:
    if existing := [path for path in paths if os.path.lexists(path)]:
        raise InputError(f"{existing[0]} exists. Choose another --out, or pass --overwrite.")


def refuse_unwritable(paths: list[Path], inputs: list[Path]) -> None:
    """Refuse what no option allows: replacing an input or a folder, or writing below a file."""
    for path in paths:
        if os.path.exists(path) and any(file.exists() and path.samefile(file) for file in inputs):
            raise InputError(f"{path} is the input, which is never replaced. Choose another --out.")
        if os.path.isdir(path):
            raise InputError(f"{path} is a folder. Choose another --out.")
    for folder in {path.absolute().parent for path in paths}:
        nearest = next(above for above in (folder, *folder.parents) if os.path.lexists(above))
        try:  # permissions alone do not tell, on a network share or under Windows
            (trial := nearest / f".partial-{uuid4().hex[:8]}").mkdir()
        except OSError as error:
            if error.errno in NO_ROOM:
                raise OSError(error.errno, error.strerror, str(nearest)) from error
            raise InputError(
                f"{nearest} is not a folder that can be written. Choose another --out."
            ) from error
        trial.rmdir()


def write_files(folder: Path, writers: Mapping[str, Writer]) -> list[Path]:
    """Each writer makes the file of its name; the files appear only once all have succeeded."""
    for name in writers:
        if name in ("", "..") or Path(name).name != name or "\\" in name:
            raise InputError(f"'{name}' cannot be the name of a file in {folder}.")
    paths = [folder / name for name in writers]
    refuse_unwritable(paths, [])
    folder.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(dir=folder, prefix=".partial-") as staging:
        for name, write in writers.items():
            _write_through(write, Path(staging, name), folder / name)
        for path in paths:
            os.replace(Path(staging, path.name), path)
    return paths


def _write_through(write: Writer, staged: Path, final: Path) -> None:
    try:
        write(staged)
        with staged.open("ab") as file:
            # NumPy's `tofile` hides a write that was cut short. Then one more byte fails too.
            size = file.tell()
            file.write(b"\0")
            file.truncate(size)
            os.fsync(file.fileno())  # or a power cut could leave an empty file under the name
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, str(final)) from error


def write_netcdf(result: "xr.DataTree", path: Path) -> None:
    from cardiozoo.io.netcdf import write_tree

    write_tree(result, path)


def write_csv(table: "xr.Dataset", path: Path) -> None:
    """One row for each index. Text that a spreadsheet would run as a formula gets a leading '."""
    import numpy as np

    along = next(iter(table.dims))
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        rows = _CSV_CELLS // (len(table) + 1) + 1
        for first in range(0, max(table.sizes[along], 1), rows):
            part = table.isel({along: slice(first, first + rows)})
            if along not in part.coords:
                part = part.assign_coords({along: first + np.arange(part.sizes[along])})
            frame = part.to_dataframe().reset_index()
            if not first:
                writer.writerow(_inert(str(name)) for name in frame.columns)
            if all(dtype.kind in "iuf" for dtype in frame.dtypes):
                # One format for the whole block is several times faster than pandas.
                row = ",".join("%.10g" if t.kind == "f" else "%d" for t in frame.dtypes) + "\n"
                values = tuple(frame.to_numpy(object).ravel())
                file.write((row * len(frame) % values).replace("nan", ""))
            else:
                frame.map(_inert).to_csv(
                    file, header=False, index=False, float_format="%.10g", lineterminator="\n"
                )


def _inert(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    cell = as_text(cell).replace("\r", " ")
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
