"""Reads the samples in one WFDB signal file, a block at a time."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO

import numpy as np

from cardiozoo.errors import InputError
from cardiozoo.io import limits
from cardiozoo.io.source import Span, pieces
from cardiozoo.io.wfdb_header import BITS_PER_SAMPLE, FLAC_BITS, Signal

_PACKED_FRAMES = 6  # the packed formats start on a byte every 2 or 3 samples
_MAT_HEADER, _MAT_COMPRESSED = 128, b"\x0f"
_FLAC_SUBTYPES = {"PCM_S8": 8, "PCM_16": 16, "PCM_24": 24}


def _check_mat(start: bytes, signal: Signal) -> None:
    """A header for MAT version 4 may lie beside a file that was saved anew in a later one."""
    hidden = start.startswith(b"MATLAB 7.3") or start[_MAT_HEADER:] == _MAT_COMPRESSED
    if start.startswith(b"MATLAB ") and (hidden or signal.offset < _MAT_HEADER):
        raise InputError(
            f"Its header describes another MAT version than {signal.file} has. Save that as "
            "version 4, or read it away from the header, as raw counts."
        )


@dataclass(frozen=True)
class SignalFile:
    open: Callable[[], IO[bytes]]
    signals: list[Signal]  # all that it holds

    @property
    def per_frame(self) -> int:
        return sum(signal.per_frame for signal in self.signals)

    def frames_held(self) -> int:
        first = self.signals[0]
        with self.open() as file:
            if first.format in FLAC_BITS:
                import soundfile

                return max(soundfile.info(file).frames - first.offset, 0) // first.per_frame
            if first.file.lower().endswith(".mat"):
                _check_mat(file.read(_MAT_HEADER + 1), first)
            size = max(file.seek(0, os.SEEK_END) - first.offset, 0)
        return int(8 * size / BITS_PER_SAMPLE[first.format] / self.per_frame + 1e-6)

    def blocks(self, span: Span, values: int) -> Iterator[tuple[int, list[np.ndarray]]]:
        """Each block's first frame, and each signal's counts, with NaN for invalid ones."""
        format = self.signals[0].format
        size = _PACKED_FRAMES * max(values // self.per_frame // _PACKED_FRAMES, 1)
        span = (0 if format == "8" else span[0] - span[0] % _PACKED_FRAMES), span[1]
        if format == "8":  # first differences, which must be summed from the start
            size = span[1]
        limits.check_values(min(size, span[1] - span[0]) * self.per_frame)
        with self.open() as file:
            decode = self._flac if format in FLAC_BITS else self._fixed
            for first, last in pieces(span, size):
                yield first, decode(file, first, last)

    def _fixed(self, file: IO[bytes], first: int, last: int) -> list[np.ndarray]:
        """wfdb reads only from files that it can name, so it gets the block as a plain record."""
        import wfdb

        format = self.signals[0].format
        frame_bytes = BITS_PER_SAMPLE[format] * self.per_frame / 8
        file.seek(self.signals[0].offset + round(first * frame_bytes))
        content = file.read(int((last - first) * frame_bytes) + 4)
        lines = [f"block {len(self.signals)} 1 {last - first}"]
        lines += [f"block.dat {format}x{s.per_frame} 1 0 0 {s.initial}" for s in self.signals]
        with TemporaryDirectory() as folder:
            Path(folder, "block.dat").write_bytes(content + bytes(4))
            Path(folder, "block.hea").write_text("\n".join(lines), "ascii")
            return wfdb.rdrecord(str(Path(folder, "block")), smooth_frames=False).e_p_signal

    def _flac(self, file: IO[bytes], first: int, last: int) -> list[np.ndarray]:
        import soundfile

        signal = self.signals[0]
        file.seek(0)
        with soundfile.SoundFile(file) as sound:
            bits = _FLAC_SUBTYPES.get(sound.subtype)
            if not bits or sound.channels * signal.per_frame != self.per_frame:
                raise InputError(f"Its file {signal.file} does not hold what the header describes.")
            sound.seek(signal.offset + first * signal.per_frame)
            counts = sound.read((last - first) * signal.per_frame, "int32", always_2d=True)
        if len(counts) < (last - first) * signal.per_frame:
            raise InputError(f"The file is truncated: {signal.file} ends before its last sample.")
        counts >>= 32 - bits
        return list(np.where(counts == -(2 ** (FLAC_BITS[signal.format] - 1)), np.nan, counts).T)
