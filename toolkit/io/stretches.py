"""Lays the separately stored stretches of a recording along one time axis, with NaN between."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cardiozoo.errors import InputError
from cardiozoo.io import limits, units
from cardiozoo.io.source import Channel, Source, Span, blanks, interpolate, own_span

UNKNOWN_PAUSE = 10.0  # seconds; longer than any interval between beats


class _Piece(NamedTuple):
    stretch: int
    place: int  # among that stretch's channels
    start: float
    channel: Channel

    @property
    def end(self) -> float:
        return self.start + self.channel.length / self.channel.fs

    def span(self, fs: float) -> Span:
        first = round(self.start * fs)
        return first, first + round(self.channel.length * fs / self.channel.fs)


@dataclass
class _Track:
    """The pieces that make up one channel."""

    pieces: list[_Piece]

    @property
    def fs(self) -> float:
        return max(piece.channel.fs for piece in self.pieces)

    def takes(self, piece: _Piece) -> bool:
        last = self.pieces[-1]
        convertible = units.factor(piece.channel.units, last.channel.units) is not None
        return convertible and piece.start > last.end - 0.5 / last.channel.fs


def in_sequence(blocks: Sequence[Source], starts: Sequence[float | None]) -> Source:
    """Blocks that were recorded in turn, each at its start in seconds where that is usable."""
    placed, notes, missing = [0.0], [], 0.0
    for k, before in enumerate(blocks[:-1]):
        fs = max(channel.fs for channel in (*before.channels, *blocks[k + 1].channels))
        seconds = max(channel.length / channel.fs for channel in before.channels)
        this, following = starts[k : k + 2]
        pause = np.nan if this is None or following is None else following - this - seconds
        if -1 / fs < pause <= 3600 * limits.GAP_HOURS and missing + pause * fs < limits.GAP_SAMPLES:
            missing += (pause := max(pause, 0.0)) * fs
        else:
            pause = UNKNOWN_PAUSE
            notes.append(
                f"A pause between its blocks is unknown or too long, and was set to {pause:g} s. "
                "Later times are not those of the clock."
            )
        placed.append(placed[-1] + seconds + pause)
    joined = at_times(blocks, placed)
    return replace(joined, notes=(*joined.notes, *notes))


def at_times(stretches: Sequence[Source], starts: Sequence[float]) -> Source:
    """Channels of one name are joined, in the first one's units and at the fastest one's rate."""
    if len(stretches) == 1:
        return stretches[0]
    tracks = _tracks(stretches, starts)
    seconds = max(track.pieces[-1].end for track in tracks)
    channels = []
    for track in tracks:
        length = max(round(seconds * track.fs), track.pieces[-1].span(track.fs)[1])
        channels.append(replace(track.pieces[0].channel, fs=track.fs, length=length))

    def load(spans: dict[int, Span]) -> list[np.ndarray]:
        arrays = blanks(spans)
        wanted: dict[int, list[tuple[int, _Piece, Span]]] = {}
        for k, (first, last) in spans.items():
            for piece in tracks[k].pieces:
                low, high = piece.span(channels[k].fs)
                if (part := (max(first, low) - low, min(last, high) - low))[0] < part[1]:
                    wanted.setdefault(piece.stretch, []).append((k, piece, part))
        for stretch, parts in wanted.items():
            own = {p.place: own_span(part, channels[k].fs, p.channel) for k, p, part in parts}
            for (k, piece, part), values in zip(parts, stretches[stretch].load(own), strict=True):
                if (ratio := piece.channel.fs / channels[k].fs) != 1:
                    values = interpolate(values, own[piece.place][0], ratio, part)
                at = piece.span(channels[k].fs)[0] + part[0] - spans[k][0]
                scale = units.factor(piece.channel.units, channels[k].units) or 1.0
                np.multiply(values, scale, out=arrays[k][at : at + len(values)])
        return list(arrays.values())

    notes = [note for stretch in stretches for note in stretch.notes]
    notes += [
        f"The rate of {track.pieces[0].channel.name} changes; it is resampled to {track.fs:g} Hz."
        for track in tracks
        if len({piece.channel.fs for piece in track.pieces}) > 1
    ]
    return replace(stretches[0], channels=channels, load=load, notes=tuple(notes))


def _tracks(stretches: Sequence[Source], starts: Sequence[float]) -> list[_Track]:
    if not np.isfinite(starts).all():
        raise InputError("The start of one of its parts is not a number.")
    origin = min(starts)
    pieces = [
        _Piece(k, index, start - origin, channel)
        for k, (stretch, start) in enumerate(zip(stretches, starts, strict=True))
        for index, channel in enumerate(stretch.channels)
    ]
    tracks: list[_Track] = []
    named: dict[str, list[_Track]] = {}
    end = 0.0
    for piece in sorted(pieces, key=lambda piece: piece.start):
        limits.check_rate(piece.channel.fs)
        limits.check_gaps(piece.start - end, (piece.start - end) * piece.channel.fs)
        end = max(end, piece.end)
        namesakes = named.setdefault(piece.channel.name, [])
        if track := next((track for track in namesakes if track.takes(piece)), None):
            track.pieces.append(piece)
        else:
            tracks.append(_Track([piece]))
            namesakes.append(tracks[-1])
            limits.check_channels(len(tracks))
    return sorted(tracks, key=lambda track: track.pieces[0][:2])
