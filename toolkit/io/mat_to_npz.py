"""A script that copies a MAT file's arrays into an NPZ file: `mat_to_npz.py SOURCE TARGET`.

It runs in a process of its own, because a damaged file can crash SciPy's reader outright.
"""

import sys
import zipfile
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np


def _flatten(struct: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, np.ndarray]]:
    for name, value in struct.items():
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{name}.")
        elif not name.startswith("__") and not isinstance(value, list):
            array = np.asarray(value)
            if array.dtype.hasobject and all(isinstance(cell, str) for cell in array.flat):
                array = array.astype(str)
            if not array.dtype.hasobject:
                yield prefix + name, array


if __name__ == "__main__":
    from scipy.io import loadmat

    variables = loadmat(sys.argv[1], appendmat=False, simplify_cells=True)
    with zipfile.ZipFile(sys.argv[2], "w") as archive:
        for name, array in _flatten(variables, ""):
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, array, allow_pickle=False)
