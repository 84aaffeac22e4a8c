"""EDF and BDF files, decoded by edfio a block of data records at a time."""

import re
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np

from cardiozoo.errors import InputError
from cardiozoo.io import limits
from cardiozoo.io.edf_header import number, read_header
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


def is_edf(magic: bytes) -> bool:
    dated = re.fullmatch(rb"(\d\d\D\d\d\D\d\d){2}", magic[168:184])
    return magic.startswith(b"\xffBIOSEMI") or bool(re.match(rb"0[ \0]{7}", magic) and dated)


class _File:
    def __init__(self, path: Path) -> None:
        self.path, self.header = path, read_header(path)
        widths = [(2 + self.header.is_bdf) * signal.per_record for signal in self.header.signals]
        self.offsets = [0, *accumulate(widths)]
        self.held = (path.stat().st_size - len(self.header.content)) // max(self.offsets[-1], 1)
        stated = self.header.records
        self.records = stated if stated > 0 else self.held  # -1 while still being recorded

    def counts(self, first: int, last: int) -> Any:
        """edfio would hold a whole BDF file in memory, so it gets these records as a file."""
        import edfio

        with self.path.open("rb") as file:
            file.seek(len(self.header.content) + first * self.offsets[-1])
            records = file.read((last - first) * self.offsets[-1])
        decode = edfio.read_bdf if self.header.is_bdf else edfio.read_edf
        return decode(self.header.plain(last - first) + records).signals

    def pauses(self) -> tuple[np.ndarray, np.ndarray]:
        """The records that follow a pause, and its seconds. edfio joins them without one."""
        header = self.header
        if not header.has_pauses:
            return np.zeros(0, int), np.zeros(0)
        keeper = next((k for k, signal in enumerate(header.signals) if signal.is_annotation), None)
        if keeper is None:
            raise InputError("Its header says that it has pauses, but no annotations time them.")
        onsets = np.empty(min(self.records, self.held))
        with self.path.open("rb") as file:
            for record in range(len(onsets)):
                file.seek(len(header.content) + record * self.offsets[-1] + self.offsets[keeper])
                onsets[record] = number(file.read(40).partition(b"\x14")[0])
        if np.isnan(onsets).any():
            raise InputError(f"Its data record {np.isnan(onsets).argmax() + 1} has no start time.")
        seconds = np.diff(onsets) - header.duration
        if not (seconds > -1e-3 * header.duration).all():
            raise InputError("The file is damaged: its data records overlap in time.")
        after = np.flatnonzero(seconds > 1e-3 * header.duration)
        return after + 1, seconds[after]


def open_edf(path: Path) -> Source:
    file = _File(path)
    numbers = [k for k, signal in enumerate(file.header.signals) if not signal.is_annotation]
    signals, duration = [file.header.signals[k] for k in numbers], file.header.duration
    if not signals:
        raise InputError("It holds only annotations, and no signal.")
    if not duration > 0:
        raise InputError("Its header gives no duration for a data record, and so no rate.")
    per_record = [signal.per_record for signal in signals]
    records, seconds = file.pauses()
    channels, gaps = [], []
    for signal, count in zip(signals, per_record, strict=True):
        limits.check_rate(fs := count / duration)
        limits.check_gaps(seconds.max(initial=0), seconds.sum() * fs)
        sizes = np.diff(np.round(np.cumsum(seconds) * fs), prepend=0).astype(int)
        gaps.append(Gaps(records * count, sizes))
        length = file.records * count + int(sizes.sum())
        units = "" if signal.is_uncalibrated or signal.fault else signal.units
        channels.append(Channel(signal.label, units, fs, length, fault=signal.fault))

    def load(spans: dict[int, Span]) -> list[np.ndarray]:
        needed = frames_over({k: gaps[k].stored(span) for k, span in spans.items()}, per_record)
        if needed[1] > file.held:
            raise truncated(path.name, file.held * duration, file.records * duration)
        arrays = blanks(spans)
        for first, last in pieces(needed, BLOCK // sum(per_record)):
            block = file.counts(first, last)
            for k, array in arrays.items():
                values = signals[k].physical(block[numbers[k]].digital)
                gaps[k].place(array, spans[k][0], values, first * per_record[k])
        return list(arrays.values())

    notes = tuple(
        f"The range of {signal.label} is empty, so its values are raw counts."
        for signal in signals
        if signal.is_uncalibrated
    )
    if file.held > file.records:
        notes += (
            f"It holds {file.held:,} data records, but only the {file.records:,} that its header "
            "states were read.",
        )
    return Source("BDF" if file.header.is_bdf else "EDF", channels, load, notes=notes)
