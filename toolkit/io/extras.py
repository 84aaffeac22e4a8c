"""Imports the libraries that only some formats need."""

from importlib import import_module
from typing import Any

from cardiozoo.errors import InputError


def require(module: str, extra: str, files: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(advice(extra, files)) from None


def advice(extra: str, files: str) -> str:
    return f'{files} need an extra. In your clone of cardiozoo, run: pip install ".[{extra}]"'
