"""What every format's reader returns: the channels, and a way to load a part of them."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from cardiozoo.errors import InputError

Span = tuple[int, int]  # first and one past the last
Loader = Callable[[dict[int, Span]], list[np.ndarray]]
BLOCK = 2**20  # values that a reader holds at once, beside its result


@dataclass(frozen=True)
class Channel:
    name: str
    units: str
    fs: float
    length: int
    sensor: str = ""  # what the file says is plugged in, where the name is only a socket's
    fault: str = ""  # why it cannot be read, where the file's other channels can


@dataclass(frozen=True)
class Source:
    """`load` maps channel numbers and spans of their own samples to float64 arrays."""

    format: str
    channels: Sequence[Channel]
    load: Loader
    rate_from: str = "the header"
    notes: tuple[str, ...] = ()  # what was left out or assumed
    start_time: float | None = None  # of the first sample, on the clock of an experiment


@dataclass(frozen=True)
class Gaps:
    """`sizes[k]` samples are missing just before stored row `rows[k]`."""

    rows: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    sizes: np.ndarray = field(default_factory=lambda: np.zeros(0, int))

    def samples(self, rows: np.ndarray) -> np.ndarray:
        """Where the stored rows belong."""
        shifts = np.append(0, np.cumsum(self.sizes))
        return rows + shifts[np.searchsorted(self.rows, rows, "right")]

    def stored(self, span: Span) -> Span:
        """The stored rows that fall in a span of samples."""
        ends = self.rows + np.cumsum(self.sizes)
        first, last = (
            int(at - np.clip(at - ends + self.sizes, 0, self.sizes).sum()) for at in span
        )
        return first, last

    def place(self, target: np.ndarray, first: int, values: np.ndarray, row: int) -> None:
        """Copy `values`, stored from `row` on, into `target`, which starts at sample `first`."""
        low, high = self.stored((first, first + len(target)))
        low, high = max(low, row), min(high, row + len(values))
        if low < high:
            target[self.samples(np.arange(low, high)) - first] = values[low - row : high - row]


def scaled(
    format: str, channel: Channel, stored: np.ndarray, scale: float = 1.0, offset: float = 0.0
) -> Source:
    """One channel whose samples are at hand, as `stored * scale + offset`. Masked ones are NaN."""

    def load(spans: dict[int, Span]) -> list[np.ndarray]:
        values = np.ma.filled(stored[slice(*spans[0])].astype(float), np.nan)
        values *= scale
        values += offset
        return [values]

    return Source(format, [channel], load)


def blanks(spans: dict[int, Span]) -> dict[int, np.ndarray]:
    return {index: np.full(last - first, np.nan) for index, (first, last) in spans.items()}


def frames_over(spans: dict[int, Span], per_frame: Sequence[int]) -> Span:
    """The frames that hold all the spans, given each channel's samples in a frame."""
    return (
        min(first // per_frame[index] for index, (first, _) in spans.items()),
        max(-(-last // per_frame[index]) for index, (_, last) in spans.items()),
    )


def pieces(span: Span, size: int) -> Iterable[Span]:
    size = max(size, 1)
    return ((first, min(first + size, span[1])) for first in range(*span, size))


def interpolate(values: np.ndarray, first: int, ratio: float, span: Span) -> np.ndarray:
    """Linear, so that recorded samples keep their values and a gap does not spread."""
    result = np.empty(span[1] - span[0])
    for low, high in pieces(span, BLOCK):
        at = np.clip(np.round(np.arange(low, high) * ratio - first, 6), 0, len(values) - 1)
        left, right = values[at.astype(int)], values[np.ceil(at).astype(int)]
        result[low - span[0] : high - span[0]] = left + (at % 1) * (right - left)
    return result


def own_span(span: Span, fs: float, channel: Channel) -> Span:
    """The channel's own samples that surround a span of samples at rate `fs`."""
    ratio = channel.fs / fs
    first = min(math.floor(span[0] * ratio), channel.length - 1)
    return first, min(math.ceil((span[1] - 1) * ratio) + 1, channel.length)


def truncated(file: str, held_seconds: float, promised_seconds: float) -> InputError:
    mend = f" Read what is there with --stop {int(held_seconds) - 1}." if held_seconds >= 2 else ""
    return InputError(
        f"The file is truncated: {file} ends at {held_seconds:g} s, but its header promises "
        f"{promised_seconds:g} s.{mend}"
    )
