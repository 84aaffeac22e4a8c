"""Parses a WFDB header by header(5). wfdb's own parser cuts numbers, units and names short."""

import math
import re
from dataclasses import dataclass

from cardiozoo.errors import InputError
from cardiozoo.io import limits, names

EMPTY = "~"  # in place of a file or a segment
BITS = {"8": 8, "80": 8, "16": 16, "61": 16, "160": 16, "24": 24, "32": 32, "212": 12}
BITS_PER_SAMPLE = BITS | {"310": 32 / 3, "311": 32 / 3}
FLAC_BITS = {"508": 8, "516": 16, "524": 24}
_DEFAULT_FS, _DEFAULT_GAIN = 250.0, 200.0
_NUMBER = r"[+-]?(?:\d{1,30}(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d\d?)?"
_RATE = re.compile(rf"({_NUMBER})(?:/\S*)?", re.ASCII)
_FORMAT = re.compile(r"(\d+)(?:x(\d{1,9}))?(?::(\d{1,9}))?(?:\+(\d{1,18}))?", re.ASCII)
_GAIN = re.compile(rf"({_NUMBER})?(?:\(({_NUMBER})\))?(?:/(.*))?", re.ASCII)
_COUNTS = 5  # resolution, zero, first value, checksum and block size


@dataclass(frozen=True)
class Signal:
    file: str
    format: str
    per_frame: int
    skew: int
    offset: int
    gain: float
    baseline: float
    units: str | None  # None if not stated, which means mV
    initial: int
    name: str


@dataclass(frozen=True)
class Header:
    fs: float
    frames: int  # 0 if not stated
    signals: list[Signal]
    segments: list[tuple[str, int]]


def parse_header(content: bytes) -> Header:
    """The record's name, time and date are not needed, so any spelling of them passes."""
    limits.check_count(len(content), limits.HEADER_BYTES, "bytes in a header")
    first, *lines = _lines(content) or [""]
    if len(fields := first.split()) < 2:
        raise InputError("It is empty or not a WFDB header: no line gives the number of signals.")
    limits.check_channels(count := _whole(fields[1], "number of signals"))
    fs = float(_match(_RATE, fields[2], "sampling rate")[1]) if fields[2:] else _DEFAULT_FS
    limits.check_rate(fs)
    frames = _whole(fields[3], "number of samples") if fields[3:] else 0
    if segments := _segment_count(first, lines):
        _require_lines(lines, segments, "segments")
        rows = [line.split() for line in lines[:segments]]
        lengths = [_whole(" ".join(row[1:]), f"length of segment {row[0]}") for row in rows]
        return Header(fs, frames, [], [(r[0], n) for r, n in zip(rows, lengths, strict=True)])
    _require_lines(lines, count, "signals")
    return Header(fs, frames, [_signal(line) for line in lines[:count]], [])


def files_named(content: bytes) -> list[str]:
    """The signal files or segment headers that a header lists, even if it is faulty."""
    first, *lines = _lines(content) or [""]
    suffix = ".hea" if _segment_count(first, lines) else ""
    return [line.split()[0] + suffix for line in lines]


def _lines(content: bytes) -> list[str]:
    lines = (names.decoded(line).strip("\0\x1a").strip() for line in content.splitlines())
    return [line for line in lines if line and not line.startswith("#")]


def _segment_count(first: str, lines: list[str]) -> int:
    """In "mitdb/100" the slash ends a folder, which only the lines below can show."""
    stated = re.match(r"\S*/([0-9]{1,9})\s", first)
    return int(stated[1]) if stated and not (lines and len(lines[0].split()) > 2) else 0


def _require_lines(lines: list[str], count: int, what: str) -> None:
    if len(lines) < count:
        raise InputError(f"The header is truncated: it promises {count} {what}.")


def _signal(line: str) -> Signal:
    file, layout, scale, rest = [*line.split(maxsplit=3), "", "", ""][:4]
    format, per_frame, skew, offset = _match(_FORMAT, layout, f"format of {file}").groups()
    if format not in (*BITS_PER_SAMPLE, *FLAC_BITS, "0") or not int(per_frame or 1):
        raise InputError(f"Its header gives '{layout[:40]}' as a format, which WFDB does not have.")
    gain, baseline, units = _match(_GAIN, scale, f"gain of {file}").groups()
    if units and (more := re.match(rf"([^\s\d+-]\S*)\s+(?=(?:{_NUMBER}(?:\s+|$)){{5}})", rest)):
        units, rest = f"{units} {more[1]}", rest[more.end() :]  # as in "mm Hg"
    counts: list[float] = []
    while len(counts) < _COUNTS and (count := re.match(rf"({_NUMBER})(?:\s+|$)", rest, re.ASCII)):
        counts.append(float(count[1]))
        rest = rest[count.end() :]
    if len(counts) < _COUNTS and re.match(rf"\S+\s+{_NUMBER}\s+{_NUMBER}\s", rest):
        raise InputError(f"Its header has '{rest.split()[0][:40]}' among the numbers of {file}.")
    zero = counts[1] if counts[1:] else 0.0
    initial = int(math.fmod(counts[2] if counts[2:] else zero, 2**31))
    return Signal(
        file,
        format,
        int(per_frame or 1),
        int(skew or 0),
        int(offset or 0),
        float(gain or 0) or _DEFAULT_GAIN,
        float(baseline) if baseline else zero,
        units or None,
        initial,
        rest.partition("\t")[0],
    )


def _match(pattern: re.Pattern[str], text: str, role: str) -> re.Match[str]:
    if not (found := pattern.fullmatch(text)):
        raise InputError(f"Its header gives '{text[:40]}' as the {role[:80]}. Mend it.")
    return found


def _whole(text: str, role: str) -> int:
    return int(_match(re.compile(r"([0-9]{1,18})(?:\.0*)?"), text, role)[1])
