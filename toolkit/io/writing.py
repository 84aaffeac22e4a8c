"""Writes results so that nothing is lost: whole files or none, and never over one unasked."""

import csv
import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from cardiozoo.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

Writer = Callable[[Path], object]
_CSV_ROWS = 50_000


def refuse_existing(paths: list[Path]) -> None:
    if existing := [path for path in paths if os.path.lexists(path)]:
        raise InputError(f"{existing[0]} exists. Choose another --out, or pass --overwrite.")


def refuse_unwritable(paths: list[Path], inputs: list[Path]) -> None:
    """Refuse what no option allows: replacing an input or a folder, or writing below a file."""
    for path in paths:
        if path.exists() and any(file.exists() and path.samefile(file) for file in inputs):
            raise InputError(f"{path} is the input, which is never replaced. Choose another --out.")
        if path.is_dir():
            raise InputError(f"{path} is a folder. Choose another --out.")
        nearest = next(folder for folder in path.absolute().parents if folder.exists())
        if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
            raise InputError(
                f"{nearest} is not a folder that can be written. Choose another --out."
            )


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
            write(Path(staging, name))
            with Path(staging, name).open("rb+") as file:
                os.fsync(file.fileno())  # or a power cut could leave an empty file under the name
        for path in paths:
            os.replace(Path(staging, path.name), path)
    return paths


def write_netcdf(result: "xr.DataTree", path: Path) -> None:
    result = result.copy()
    for node in result.subtree:
        node.attrs = {key: _storable(value) for key, value in node.attrs.items()}
    result.to_netcdf(path, engine="h5netcdf")


def write_csv(table: "xr.Dataset", path: Path) -> None:
    """One row for each index. Text that a spreadsheet would run as a formula gets a leading '."""
    import numpy as np

    along = next(iter(table.dims))
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        for first in range(0, max(table.sizes[along], 1), _CSV_ROWS):
            part = table.isel({along: slice(first, first + _CSV_ROWS)})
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
    cell = cell.replace("\r", " ")
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def _storable(value: Any) -> Any:
    """netCDF has no attribute for a truth value, a mapping, None or an integer over 64 bits."""
    if isinstance(value, bool):
        return int(value)
    too_large = isinstance(value, int) and value.bit_length() > 63
    return json.dumps(value) if value is None or too_large or isinstance(value, dict) else value
