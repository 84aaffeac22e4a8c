"""WFDB records, on disk or on PhysioNet."""

import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path, PureWindowsPath
from typing import IO

import numpy as np

from cardiozoo.errors import InputError
from cardiozoo.io import limits, units
from cardiozoo.io.source import BLOCK, Channel, Gaps, Source, Span, blanks, frames_over, truncated
from cardiozoo.io.wfdb_header import EMPTY, Header, Signal, files_named, parse_header
from cardiozoo.io.wfdb_samples import SignalFile

Folder = Callable[[str], IO[bytes]]  # opens a file by its name


def header_of(path: Path) -> Path | None:
    """The header meant by a path: itself, its name plus .hea, or the one of this signal file."""
    if not path.name:
        return None
    if not path.is_file():
        header = path.with_name(f"{path.name}.hea")
        return header if header.is_file() else None
    if path.suffix.lower() == ".hea":
        return path
    header = path.with_suffix(".hea")
    if header.is_file() and path.name in parts_of(header):
        return None if path.suffix.lower() in (".edf", ".bdf", ".rec") else header
    return None


def parts_of(header: Path) -> set[str]:
    """The signal files or segment headers that a header lists, as paths from its folder."""
    try:
        with header.open("rb") as file:
            listed = files_named(file.read(limits.HEADER_BYTES))
    except OSError:
        return set()
    return {spelling for name in set(listed) for spelling in _spellings(name)} - {header.name}


def open_wfdb(header: Path) -> Source:
    return open_record(partial(_open_local, header.parent.absolute()), header.name)


def _inside(name: str) -> str:
    """A header may only lead to files below it. Of any other path, the last part is taken."""
    path = PureWindowsPath(name)  # which knows both kinds of slash
    return path.name if path.anchor or ".." in path.parts else path.as_posix()


def _spellings(name: str) -> list[str]:
    """macOS stores an accented letter as two characters."""
    places = (name, _inside(name), PureWindowsPath(name).name)[name != _inside(name) :]
    return [*places, *(unicodedata.normalize(f, p) for p in places for f in ("NFC", "NFD"))]


def _open_local(folder: Path, name: str) -> IO[bytes]:
    for spelling in _spellings(name):
        if len(spelling) < 256 and (folder / spelling).is_file():
            return (folder / spelling).open("rb")
    raise InputError(f"The record's file {name[:80]} is missing. It belongs beside the header.")


@dataclass(frozen=True)
class _Segment:
    folder: Folder
    name: str
    header: Header

    @classmethod
    def read(cls, folder: Folder, name: str) -> "_Segment":
        with folder(name) as file:
            return cls(folder, name, parse_header(file.read(limits.HEADER_BYTES + 1)))

    def files(self) -> list[tuple[SignalFile, list[int]]]:
        """Each signal file, and the numbers of its signals."""
        groups: dict[str, list[int]] = {}
        for k, signal in enumerate(signals := self.header.signals):
            if signal.file != EMPTY and signal.format != "0":
                groups.setdefault(signal.file, []).append(k)
        files = []
        for name, numbers in groups.items():
            if len({signals[k].format for k in numbers}) > 1:
                raise InputError(f"Its header gives several formats for the one file {name}.")
            opener = partial(self.folder, _inside(name))
            files.append((SignalFile(opener, [signals[k] for k in numbers]), numbers))
        return files

    def samples(
        self, wanted: set[int], span: Span, frames: int
    ) -> Iterator[tuple[int, int, np.ndarray]]:
        """Blocks in physical units: the signal's number, the first sample's, and the values."""
        files = [(file, numbers) for file, numbers in self.files() if wanted & set(numbers)]
        for file, numbers in files:
            if (held := file.frames_held()) < span[1]:
                raise truncated(
                    file.signals[0].file, held / self.header.fs, frames / self.header.fs
                )
            last = min(span[1] + max(signal.skew for signal in file.signals), frames, held)
            for frame, counts in file.blocks((span[0], last), BLOCK):
                for k, signal, values in zip(numbers, file.signals, counts, strict=True):
                    if k in wanted:
                        first = (frame - signal.skew) * signal.per_frame
                        values = (values[max(-first, 0) :] - signal.baseline) / signal.gain
                        yield k, max(first, 0), values


def open_record(folder: Folder, name: str) -> Source:
    record = _Segment.read(folder, name)
    header = record.header
    layout = _layout(record) if header.segments else header.signals
    if not layout or not (header.segments or record.files()):
        raise InputError("It holds no samples: the header names no signal file.")
    segments = header.segments or [(name, header.frames or record.files()[0][0].frames_held())]
    per_frame = [signal.per_frame for signal in layout]

    def load(spans: dict[int, Span]) -> list[np.ndarray]:
        first, last = frames_over(spans, per_frame)
        arrays, offset = None, 0
        for part, frames in segments:
            span = max(first - offset, 0), min(last - offset, frames)
            if part != EMPTY and span[0] < span[1]:
                segment = _segment(record, part) if header.segments else record
                roles = _roles(segment, layout, list(spans))
                for k, row, values in segment.samples(set(roles), span, frames):
                    arrays = arrays or blanks(spans)  # only once the file is known to be whole
                    index, scale = roles[k]
                    row += offset * per_frame[index]
                    Gaps().place(arrays[index], spans[index][0], values * scale, row)
            offset += frames
        return list((arrays or blanks(spans)).values())

    total = sum(frames for _, frames in segments)
    channels = [
        Channel(s.name, s.units or "mV", header.fs * s.per_frame, total * s.per_frame)
        for s in layout
    ]
    return Source("WFDB", channels, load)


def _segment(record: _Segment, name: str) -> _Segment:
    segment = _Segment.read(record.folder, f"{_inside(name)}.hea")
    if segment.header.segments:
        raise InputError(f"Its segment {name} has segments of its own, which WFDB does not allow.")
    if abs(segment.header.fs / record.header.fs - 1) > 1e-6:
        raise InputError(
            f"Its segment {name} has a sampling rate of {segment.header.fs:g} Hz, but the record "
            f"{record.header.fs:g} Hz. Read each segment by its own header."
        )
    return segment


def _layout(record: _Segment) -> list[Signal]:
    """The first segment's signals. If it only lists them, the next may give their units."""
    parts = [(name, frames) for name, frames in record.header.segments if name != EMPTY]
    if not parts:
        return []
    layout = _segment(record, parts[0][0]).header.signals
    if parts[1:] and not parts[0][1] and any(signal.units is None for signal in layout):
        stated = {s.name: s.units for s in _segment(record, parts[1][0]).header.signals}
        return [replace(signal, units=signal.units or stated.get(signal.name)) for signal in layout]
    return layout


def _roles(
    segment: _Segment, layout: list[Signal], wanted: list[int]
) -> dict[int, tuple[int, float]]:
    """For a segment's signals, the wanted channel that each is, and the factor to its units."""
    own = [signal.name for signal in segment.header.signals]
    listed = [signal.name for signal in layout]
    roles = {}
    for index in wanted:
        namesakes = [k for k, name in enumerate(own) if name == listed[index]]
        for k in namesakes[listed[:index].count(listed[index]) :][:1]:
            signal, usual = segment.header.signals[k], layout[index]
            here, there = signal.units or "mV", usual.units or "mV"
            if (scale := units.factor(here, there)) is None:
                difference = f"is in the units {here}, but in {there} elsewhere"
            elif signal.per_frame != usual.per_frame:
                difference = "has another sampling rate than elsewhere"
            else:
                roles[k] = index, scale
                continue
            raise InputError(
                f"In the segment {segment.name}, {signal.name} {difference}. Read each segment by "
                "its own header."
            )
    return roles
