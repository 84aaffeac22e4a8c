"""Finds a cohort's recordings, and says why each other file or folder is left out."""

import os
from collections import deque
from dataclasses import dataclass, field
from pathlib import Path

from cardiozoo.cohort.markers import read_marker
from cardiozoo.errors import InputError
from cardiozoo.io.formats import recordings_among
from cardiozoo.io.wfdb_files import parts_of
from cardiozoo.io.writing import as_text


@dataclass
class Contents:
    """Links stay unresolved, so that every path lies in `folder`."""

    folder: Path
    recordings: list[Path] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)  # the reason, by name within `folder`

    def leave(self, path: Path, reason: str) -> None:
        self.left_out[as_text(path.relative_to(self.folder).as_posix())] = reason


def find_recordings(folder: Path, out: Path) -> Contents:
    """Each folder is searched once, under its own name rather than a link's if it has both."""
    if not folder.is_dir():
        raise InputError(f"There is no folder {folder}.")
    folder, out = folder.resolve(), out.resolve()
    if folder.is_relative_to(out):
        raise InputError(f"The recordings lie in {out}. Choose another --out.")
    found, waiting, searched = Contents(folder), deque([folder]), set[Path]()
    while waiting:
        real = (parent := waiting.popleft()).resolve()
        if real in searched:
            found.leave(parent, "another way to a folder that is searched")
        elif real != folder and folder.is_relative_to(real):
            found.leave(parent, "a link to a folder above the cohort")
        elif real != folder and read_marker(parent):
            found.leave(parent, "results of batch")
        elif not real.is_relative_to(out):
            searched.add(real)
            for inner in _search(parent, found):
                (waiting.append if inner.is_symlink() else waiting.appendleft)(inner)
        elif parent != out:
            found.leave(parent, "a link into --out")
    found.recordings.sort()
    return found


def _search(parent: Path, found: Contents) -> list[Path]:
    """Adds one folder's files to `found`, and returns the folders in it."""
    try:
        paths = sorted(parent.iterdir())
    except OSError as error:
        found.leave(parent, f"cannot be listed ({error.strerror})")
        return []
    folders, files = [], []
    for path in paths:
        if path.name.startswith("."):
            found.leave(path, "hidden")
        elif os.path.isdir(path):
            folders.append(path)
        elif os.path.exists(path) and not os.path.isfile(path):  # a pipe would block its reader
            found.leave(path, "not a regular file")
        else:
            files.append(path)
    known = set(recordings_among(files))
    parts = {name for file in files if file.suffix.lower() == ".hea" for name in parts_of(file)}
    for file in files:
        if file in known:
            found.recordings.append(file)
        elif file.name not in parts:
            is_broken = file.is_symlink() and not os.path.exists(file)
            found.leave(file, "a broken link" if is_broken else "not taken for a recording")
    return folders
