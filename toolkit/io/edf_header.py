"""Reads an EDF or BDF header, also from writers that pad with NUL or use a decimal comma."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cardiozoo.errors import InputError
from cardiozoo.io import limits, names

# The header has 256 bytes for the file, and then each of these fields for all signals in turn.
_RESERVED, _RECORDS, _DURATION = slice(192, 236), slice(236, 244), slice(244, 252)
_SIGNALS = slice(252, 256)
_RANGE = ("physical minimum", "physical maximum", "digital minimum", "digital maximum")
_WIDTHS = {
    "label": 16,
    "transducer": 80,
    "units": 8,
    **dict.fromkeys(_RANGE, 8),
    "filters": 80,
    "samples": 8,
    "reserved": 32,
}


@dataclass(frozen=True)
class Signal:
    label: str
    units: str
    per_record: int
    range: tuple[float, ...]  # in the order of `_RANGE`
    fault: str

    @property
    def is_annotation(self) -> bool:
        return self.label.endswith("DF Annotations")

    @property
    def is_uncalibrated(self) -> bool:
        return self.range[0] == self.range[1] or self.range[2] == self.range[3]

    def physical(self, digital: np.ndarray) -> np.ndarray:
        if self.is_uncalibrated:
            return digital.astype(float)
        low, high, digital_low, digital_high = self.range
        gain = (high - low) / (digital_high - digital_low)
        return (digital + (high / gain - digital_high)) * gain


@dataclass(frozen=True)
class Header:
    content: bytes
    signals: list[Signal]
    records: int
    duration: float

    @property
    def is_bdf(self) -> bool:
        return self.content.startswith(b"\xff")

    @property
    def has_pauses(self) -> bool:
        return self.content[_RESERVED][3:5] == b"+D"

    def plain(self, records: int) -> bytes:
        """A faultless header that says only how the counts in so many records are laid out."""
        version = b"\xffBIOSEMI" if self.is_bdf else b"0"
        size, count = len(self.content), len(self.signals)
        parts = [b"%-168s01.01.0000.00.00%-52d%-8d%-8d%-4d" % (version, size, records, 1, count)]
        for field, width in _WIDTHS.items():
            for signal in self.signals:
                value = signal.per_record if field == "samples" else int("maximum" in field)
                parts.append(b"%-*d" % (width, value))
        return b"".join(parts)


def number(field: bytes) -> float:
    """NaN if the field holds none."""
    text = _text(field).replace(",", ".")
    written = re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d\d?)?", text, re.ASCII)
    return float(text) if written else math.nan


def read_header(path: Path) -> Header:
    with path.open("rb") as file:
        content = file.read(256)
        if not ((count := number(content[_SIGNALS])).is_integer() and count >= 0):
            raise InputError("It is truncated or not an EDF or BDF file: the header is broken.")
        limits.check_channels(count := int(count))
        content += file.read(256 * count)
    if len(content) < 256 * (count + 1):
        raise InputError("The file is truncated: it ends inside its header.")
    fields: list[dict[str, bytes]] = [{} for _ in range(count)]
    at = 256
    for field, width in _WIDTHS.items():
        for own in fields:
            own[field], at = content[at : at + width], at + width
    records = _whole(content[_RECORDS], "number of data records", -1)
    return Header(content, list(map(_signal, fields)), records, number(content[_DURATION]))


def _signal(fields: dict[str, bytes]) -> Signal:
    label, bounds = _text(fields["label"]), {field: number(fields[field]) for field in _RANGE}
    faults = (
        f"Its {field} is '{_text(fields[field])}', so its counts cannot be scaled. Mend the header."
        for field, value in bounds.items()
        if math.isnan(value) or ("digital" in field and not value.is_integer())
    )
    per_record = _whole(fields["samples"], f"number of samples in a record of {label}", 1)
    return Signal(label, _text(fields["units"]), per_record, (*bounds.values(),), next(faults, ""))


def _whole(field: bytes, role: str, lowest: int) -> int:
    if not ((value := number(field)).is_integer() and lowest <= value < 1e8):
        raise InputError(f"Its header gives '{_text(field)}' as the {role}. Mend it.")
    return int(value)


def _text(field: bytes) -> str:
    """After a NUL, a writer in C leaves whatever was in its memory."""
    return names.decoded(field.partition(b"\0")[0]).strip()
