"""EDF and BDF files, decoded by edfio a block of data records at a time."""

import re
from itertools import accumulate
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

# Fields of the header, which has 256 bytes for the file and 256 for each signal.
_RESERVED, _RECORDS, _DURATION = slice(192, 236), slice(236, 244), slice(244, 252)
_SIGNALS = slice(252, 256)


def is_edf(magic: bytes) -> bool:
    dated = re.fullmatch(rb"(\d\d\.\d\d\.\d\d){2}", magic[168:184])
    return magic.startswith(b"\xffBIOSEMI") or (magic.startswith(b"0       ") and bool(dated))


class _File:
    def __init__(self, path: Path) -> None:
        self.path = path
        with path.open("rb") as file:
            header = file.read(256)
            if not header[_SIGNALS].strip().isdigit():
                raise InputError("It is truncated or not an EDF or BDF file: the header is broken.")
            limits.check_channels(count := int(header[_SIGNALS]))
            self.header = header + file.read(256 * count)
        if len(self.header) < 256 * (count + 1):
            raise InputError("The file is truncated: it ends inside its header.")
        self.is_bdf = header.startswith(b"\xff")
        self.duration = float(header[_DURATION])
        sizes = self.header[256 + 216 * count :]
        widths = [(2 + self.is_bdf) * int(sizes[8 * k : 8 * k + 8]) for k in range(count)]
        self.offsets = [0, *accumulate(widths)]
        self.labels = [self.header[256 + 16 * k :][:16].strip() for k in range(count)]
        self.held = (path.stat().st_size - len(self.header)) // max(self.offsets[-1], 1)
        stated = int(header[_RECORDS])
        self.records = self.held if stated < 0 else stated  # -1 while still being recorded

    def signals(self, first: int, last: int) -> Any:
        """edfio would hold a whole BDF file in memory, so it gets these records as a file."""
        import edfio

        header = bytearray(self.header)
        header[_RECORDS] = b"%-8d" % (last - first)
        with self.path.open("rb") as file:
            file.seek(len(header) + first * self.offsets[-1])
            content = bytes(header) + file.read((last - first) * self.offsets[-1])
        decode = edfio.read_bdf if self.is_bdf else edfio.read_edf
        return decode(content, header_encoding="latin-1").signals

    def pauses(self) -> tuple[np.ndarray, np.ndarray]:
        """The records that follow a pause, and its seconds. edfio joins them without one."""
        if self.header[_RESERVED][3:5] != b"+D":
            return np.zeros(0, int), np.zeros(0)
        keeper = next(k for k, label in enumerate(self.labels) if label.endswith(b"Annotations"))
        onsets = np.empty(min(self.records, self.held))
        with self.path.open("rb") as file:
            for record in range(len(onsets)):
                file.seek(len(self.header) + record * self.offsets[-1] + self.offsets[keeper])
                onsets[record] = float(file.read(40).partition(b"\x14")[0])
        seconds = np.diff(onsets) - self.duration
        if not (seconds > -1e-3 * self.duration).all():
            raise InputError("The file is damaged: its data records overlap in time.")
        after = np.flatnonzero(seconds > 1e-3 * self.duration)
        return after + 1, seconds[after]


def open_edf(path: Path) -> Source:
    file = _File(path)
    if all(label.endswith(b"DF Annotations") for label in file.labels):
        raise InputError("It holds only annotations, and no signal.")
    signals = file.signals(0, 0)
    per_record = [signal.samples_per_data_record for signal in signals]
    records, seconds = file.pauses()
    channels, gaps = [], []
    for signal, count in zip(signals, per_record, strict=True):
        limits.check_rate(fs := float(signal.sampling_frequency))
        limits.check_gaps(seconds.max(initial=0), seconds.sum() * fs)
        sizes = np.diff(np.round(np.cumsum(seconds) * fs), prepend=0).astype(int)
        gaps.append(Gaps(records * count, sizes))
        length = file.records * count + int(sizes.sum())
        channels.append(Channel(signal.label, signal.physical_dimension, fs, length))

    def load(spans: dict[int, Span]) -> list[np.ndarray]:
        needed = frames_over({k: gaps[k].stored(span) for k, span in spans.items()}, per_record)
        if needed[1] > file.held:
            raise truncated(path.name, file.held * file.duration, file.records * file.duration)
        arrays = blanks(spans)
        for first, last in pieces(needed, BLOCK // sum(per_record)):
            block = file.signals(first, last)
            for k, array in arrays.items():
                gaps[k].place(array, spans[k][0], block[k].data, first * per_record[k])
        return list(arrays.values())

    return Source("BDF" if file.is_bdf else "EDF", channels, load)
