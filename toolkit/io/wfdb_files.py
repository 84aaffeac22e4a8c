"""WFDB records, on disk or on PhysioNet, read with wfdb."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from cardiozoo.errors import InputError
from cardiozoo.io import limits
from cardiozoo.io.source import (
    BLOCK,
    Channel,
    Gaps,
    Source,
    Span,
    blanks,
    frames_over,
    pieces,
    truncated,
)

_BITS = {"8": 8, "80": 8, "16": 16, "61": 16, "160": 16, "24": 24, "32": 32, "212": 12}
_BITS_PER_SAMPLE = _BITS | {"310": 32 / 3, "311": 32 / 3}  # the FLAC formats have no fixed size
_EMPTY = "~"


def header_of(path: Path) -> Path | None:
    """The header meant by a path: itself, its name plus .hea, or the one of this signal file."""
    if not path.name:
        return None
    if not path.is_file():
        header = path.with_name(f"{path.name}.hea")
        return header if header.is_file() else None
    header = path.with_suffix(".hea")
    if path.suffix == ".hea" or (header.is_file() and path.name in parts_of(header)):
        return None if path.suffix.lower() in (".edf", ".bdf") else header
    return None


def parts_of(header: Path) -> set[str]:
    """The names of the signal files or segment headers that a header lists."""
    try:
        with header.open(encoding="latin-1") as file:
            rows = [line.split() for line in file.read(limits.HEADER_BYTES).splitlines()]
    except OSError:
        return set()
    firsts = [row[0] for row in rows if row and not row[0].startswith("#")]
    suffix = ".hea" if firsts and "/" in firsts[0] else ""
    return {name + suffix for name in firsts[1:]} - {header.name}


def open_wfdb(header: Path) -> Source:
    return _open(_Record(header.stem, header.parent.absolute(), None))


def open_physionet(name: str) -> Source:
    """`name` is database/record, with a version and folders in between if need be."""
    from wfdb.io import download

    if not re.fullmatch(r"\w[\w-]*(/\w[\w.-]*)+", name):
        raise InputError("Name a PhysioNet record as physionet:DATABASE/RECORD.")
    database, *folders, record = name.removesuffix(".hea").split("/")
    with _fetching():
        if not (folders and re.fullmatch(r"\d+(\.\d+)+", folders[0])):
            folders.insert(0, download.get_version(database))
        return _open(_Record(record, Path(), "/".join([database, *folders])))


@contextmanager
def _fetching() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if not type(error).__module__.startswith(("wfdb", "requests")):
            raise
        raise InputError(f"It could not be fetched from PhysioNet: {error}") from error


@dataclass(frozen=True)
class _Record:
    name: str
    folder: Path
    remote: str | None

    def header(self) -> Any:
        import wfdb

        if not self.remote and self._size(f"{self.name}.hea") > limits.HEADER_BYTES:
            raise InputError(f"The header is over the limit of {limits.HEADER_BYTES:,} bytes.")
        header = wfdb.rdheader(str(self.folder / self.name), pn_dir=self.remote)
        limits.check_channels(header.n_sig)
        limits.check_rate(header.fs)
        return header

    def signals(self, header: Any, channels: list[int], span: Span) -> Iterator[tuple[int, list]]:
        """Blocks of a single segment: the first frame of each, and each channel's samples."""
        self._require_frames(header, channels, span[1])
        # wfdb cannot start midway in first differences, nor stop early with no stated length.
        if "8" in header.fmt or not header.sig_len:
            yield 0, self.block(channels, 0, span[1] if header.sig_len else None)
            return
        for first, last in pieces(span, BLOCK // sum(header.samps_per_frame)):
            yield first, self.block(channels, first, last)

    def block(self, channels: list[int], first: int, last: int | None) -> list[np.ndarray]:
        import wfdb

        name = str(self.folder / self.name)
        return wfdb.rdrecord(
            name, first, last, channels, pn_dir=self.remote, smooth_frames=False
        ).e_p_signal

    def frames_held(self, header: Any, channel: int) -> int | None:
        """How many frames the channel's file has room for, where its size tells."""
        file, bits = header.file_name[channel], _BITS_PER_SAMPLE.get(header.fmt[channel])
        if self.remote or bits is None:
            return None
        sharing = zip(header.file_name, header.samps_per_frame, strict=True)
        per_frame = sum(count for name, count in sharing if name == file)
        size = max(self._size(file) - (header.byte_offset[channel] or 0), 0)
        return int(8 * size / bits / per_frame + 1e-6)

    def _require_frames(self, header: Any, channels: list[int], frames: int) -> None:
        for channel in channels:
            held = self.frames_held(header, channel)
            if held is not None and held < frames:
                promised = header.sig_len or frames
                raise truncated(header.file_name[channel], held / header.fs, promised / header.fs)

    def _size(self, file: str) -> int:
        if not (self.folder / file).is_file():
            raise InputError(f"The record's file {file} is missing.")
        return (self.folder / file).stat().st_size


def _open(record: _Record) -> Source:
    header = layout = record.header()
    if segmented := hasattr(header, "seg_name"):
        segments = list(zip(header.seg_name, header.seg_len, strict=True))
        layout = replace(record, name=next(n for n, _ in segments if n != _EMPTY)).header()
    if not header.n_sig or (set(layout.file_name or ()) == {_EMPTY} and not segmented):
        raise InputError("It holds no samples: the header names no signal file.")
    if len(layout.file_name or ()) != header.n_sig:
        raise InputError(f"The header is truncated or damaged: it promises {header.n_sig} signals.")
    per_frame = layout.samps_per_frame
    if not segmented:
        frames = header.sig_len or record.frames_held(header, 0)
        if frames is None:
            frames = len(record.block([0], 0, None)[0]) // per_frame[0]
        segments = [(record.name, frames)]

    def load(spans: dict[int, Span]) -> list[np.ndarray]:
        first, last = frames_over(spans, per_frame)
        arrays, offset = None, 0
        with _fetching():
            for name, length in segments:
                span = max(first - offset, 0), min(last - offset, length)
                if name != _EMPTY and span[0] < span[1]:
                    segment = replace(record, name=name)
                    own = segment.header() if segmented else header
                    held = _numbers_in(own, layout, list(spans))
                    blocks = segment.signals(own, list(held.values()), span) if held else ()
                    for frame, signals in blocks:
                        arrays = arrays or blanks(spans)  # only once the file is known to be whole
                        for index, values in zip(held, signals, strict=True):
                            row = (offset + frame) * per_frame[index]
                            Gaps().place(arrays[index], spans[index][0], values, row)
                offset += length
        return list((arrays or blanks(spans)).values())

    frames = sum(length for _, length in segments)
    channels = [
        Channel(name or "", units or "", float(header.fs * count), frames * count)
        for name, units, count in zip(layout.sig_name, layout.units, per_frame, strict=True)
    ]
    return Source("WFDB", channels, load)


def _numbers_in(segment: Any, layout: Any, wanted: list[int]) -> dict[int, int]:
    """For those of the record's channels that a segment has, their numbers there."""
    if segment.sig_name == layout.sig_name:
        return {index: index for index in wanted}
    present = [index for index in wanted if layout.sig_name[index] in segment.sig_name]
    return {index: segment.sig_name.index(layout.sig_name[index]) for index in present}
