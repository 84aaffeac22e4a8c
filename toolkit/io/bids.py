"""Finds what a BIDS recording's JSON sidecars say, the inherited ones included."""

import json
import os
import re
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

from cardiozoo.errors import InputError
from cardiozoo.io import limits
from cardiozoo.io.packing import Opener
from cardiozoo.io.source import Source
from cardiozoo.io.text.dialects import open_text
from cardiozoo.io.text.table import Described

_NAME = re.compile(r"((?:[A-Za-z0-9]+-[^_.]+_)*)(physio|stim)\.(?:tsv(?:\.gz)?|json)")
_COMPANION = re.compile(
    r"(participants|(sub|task)-.+_(events|physioevents|stim|scans|sessions|channels|electrodes))"
    r"\.tsv(\.gz)?"
)
_ROOT = "dataset_description.json"


def is_bids(path: Path) -> bool:
    """By its name, or by a sidecar of the same name that has BIDS' keys."""
    if _NAME.fullmatch(path.name):
        return True
    try:
        return {"SamplingFrequency", "Columns"} <= set(_load(_own_sidecar(path)))
    except (InputError, OSError):
        return False


def is_companion(path: Path) -> bool:
    """Whether it is one of a dataset's tables that hold no physiology."""
    return bool(_COMPANION.fullmatch(path.name))


def open_bids(path: Path, opener: Opener, fs: float | None) -> Source:
    facts: dict[str, Any] = {}
    for sidecar in _sidecars(Path(os.path.abspath(path))):  # a link's own place counts
        facts |= _load(sidecar)
    if not facts:
        try:
            return open_text(opener, fs, Described())
        except InputError as error:
            raise InputError(f"Its sidecar {_own_sidecar(path).name} is missing. {error}") from None
    labels = facts.get("Columns", [])
    if not (isinstance(labels, list) and all(isinstance(label, str) for label in labels)):
        raise InputError("Its sidecar's Columns is not a list of names.")
    if (rate := _number(facts, "SamplingFrequency")) is not None:
        limits.check_rate(rate)
    about = [facts.get(label) for label in labels]
    units = [str(own.get("Units", "")) if isinstance(own, dict) else "" for own in about]
    units = ["" if unit == "n/a" else unit for unit in units]
    separator = "\t" if ".tsv" in path.suffixes else None
    source = open_text(opener, fs, Described("BIDS", labels, units, (), separator, rate))
    start = _number(facts, "StartTime")
    notes = [f"Times count from its first sample, whose StartTime is {start:g} s."] if start else []
    origin = "the sidecar" if rate and source.rate_from == "the header" else source.rate_from
    return replace(source, rate_from=origin, start_time=start, notes=(*source.notes, *notes))


def _own_sidecar(path: Path) -> Path:
    return path.with_name(f"{Path(path.name.removesuffix('.gz')).stem}.json")


def _entities(path: Path) -> tuple[set[str], str]:
    parts = _NAME.fullmatch(path.name)
    return (set(parts[1].split("_")) - {""}, parts[2]) if parts else (set(), "")


def _sidecars(path: Path) -> list[Path]:
    """From the dataset's top down, those whose names hold nothing that the recording's lacks."""
    entities, suffix = _entities(path)
    if not suffix:
        return [_own_sidecar(path)]
    folders = list(path.parents)
    tops = [k for k, folder in enumerate(folders) if os.path.isfile(folder / _ROOT)]
    subjects = [k + 1 for k, folder in enumerate(folders[:3]) if folder.name.startswith("sub-")]
    found = []
    for folder in reversed(folders[: (tops or subjects or [0])[0] + 1]):
        named = {file: _entities(file) for file in folder.glob(f"*{suffix}.json")}
        fitting = {f: own for f, (own, kind) in named.items() if kind == suffix and own <= entities}
        level = sorted(fitting, key=lambda file: (len(fitting[file]), file))
        for one, other in pairwise(level):
            facts = _load(other)
            differ = any(facts.get(key, value) != value for key, value in _load(one).items())
            if differ and not fitting[one] < fitting[other]:
                raise InputError(f"Its sidecars {one.name} and {other.name} contradict each other.")
        found += level
    return found


def _load(sidecar: Path) -> dict[str, Any]:
    if not sidecar.is_file():
        raise InputError(f"Its sidecar {sidecar.name} is not a file that can be read.")
    limits.check_count(sidecar.stat().st_size, limits.HEADER_BYTES, "bytes in a sidecar")
    try:
        facts = json.loads(sidecar.read_bytes())
    except (ValueError, RecursionError):
        facts = None
    if not isinstance(facts, dict):
        raise InputError(f"Its sidecar {sidecar.name} is not a valid JSON object.")
    return facts


def _number(facts: dict[str, Any], key: str) -> float | None:
    if facts.get(key) in (None, "n/a"):
        return None
    try:
        return float(str(facts[key]))
    except ValueError:
        raise InputError(f"Its sidecar's {key} is not a number.") from None
