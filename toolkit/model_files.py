"""Loads a model that a command names as `file.py:function`."""

import runpy
import sys
from pathlib import Path
from typing import Any

from cardiozoo.errors import InputError


def load_model(spec: str | None) -> Any:
    """The function in `file.py:function`; a zoo name or None passes through."""
    if spec is None or ":" not in spec:
        return spec
    file, _, name = spec.rpartition(":")
    if not Path(file).is_file():
        raise InputError(f"There is no model file {file}.")
    sys.path.insert(0, folder := str(Path(file).resolve().parent))  # as for a script's imports
    try:
        model = runpy.run_path(file).get(name)
    finally:
        sys.path.remove(folder)
    if not callable(model):
        raise InputError(f"{file} defines no function '{name}'.")
    return model
