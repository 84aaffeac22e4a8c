"""Writes results so that nothing is lost: whole files or none, and never over one unasked."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

from cardiozoo.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

Writer = Callable[[Path], object]


def refuse_existing(paths: list[Path]) -> None:
    if existing := [path for path in paths if path.exists()]:
        raise InputError(f"{existing[0]} exists. Choose another --out, or pass --overwrite.")


def write_files(folder: Path, writers: Mapping[str, Writer]) -> list[Path]:
    """Each writer makes the file of its name; the files appear only once all have succeeded."""
    folder.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(dir=folder, prefix=".partial-") as staging:
        for name, write in writers.items():
            write(Path(staging, name))
        for name in writers:
            os.replace(Path(staging, name), folder / name)
    return [folder / name for name in writers]


def write_netcdf(result: "xr.DataTree", path: Path) -> None:
    result.to_netcdf(path, engine="h5netcdf")


def write_csv(table: "xr.Dataset", path: Path) -> None:
    table.to_dataframe().to_csv(path, float_format="%.10g")
