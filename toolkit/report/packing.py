"""Arrays packed small for the page. Signals come in tiles that it unpacks on demand."""

import base64
import zlib
from typing import Any

import numpy as np

from cardiozoo.analyses.review.channels import Channel

_TILE_SECONDS = 60  # all seconds and rates here are at an adult's pace
_SHORT_SECONDS = 3600  # longer recordings are shown more coarsely
_MISSING = -(2**15)
_OVERVIEW_BLOCKS = 30_000


def floats(values: Any) -> dict[str, str]:
    """The page puts a typed array in the place of each object of this form."""
    return {"Float32Array": _encode(values, "<f4")}


def times(seconds: Any) -> dict[str, str]:
    """Single floats would be 8 ms apart by the end of a day."""
    return {"Float64Array": _encode(np.round(np.asarray(seconds) * 4096) / 4096, "<f8")}


def signal(channel: Channel, fs: float, pace: int) -> dict[str, Any]:
    is_short = len(channel.values) / fs * pace <= _SHORT_SECONDS
    shown_fs, levels = (500, 2000) if is_short else (125, 200)
    stride = max(1, round(fs / pace / shown_fs))
    lines = [
        own[::stride] for own in (channel.values, channel.clean, channel.sd) if own is not None
    ]
    fs, length = fs / stride, len(lines[0])
    size = round(_TILE_SECONDS * fs / pace)
    block = max(round(fs / pace / 10), length // _OVERVIEW_BLOCKS, 1)
    starts = np.arange(0, length, block)
    return {
        "fs": fs,
        "tileSize": size,
        "tiles": [
            _tile([own[i : i + size] for own in lines], levels) for i in range(0, length, size)
        ],
        "overview": [
            floats(np.column_stack([f.reduceat(line, starts) for f in (np.fmin, np.fmax)]))
            for line in lines[:2]
        ],
        "overviewFs": 2 * fs / block,
    }


def _tile(lines: list[np.ndarray], levels: int) -> dict[str, Any]:
    """Steps between whole levels, line after line. The last of three is a standard deviation."""
    known = np.concatenate([line[np.isfinite(line)] for line in lines[:2]])
    low, high = (known.min(), known.max()) if len(known) else (0.0, 1.0)
    step, parts = (high - low) / levels or 1.0, []
    for line, zero in zip(lines, (low, low, 0.0), strict=False):
        present = np.isfinite(line)
        changes = np.full(len(line), _MISSING)
        changes[present] = np.diff(
            np.round((line[present] - zero) / step).clip(0, 30_000), prepend=0
        )
        parts.append(changes)
    return {"low": float(low), "step": float(step), "data": _encode(np.concatenate(parts), "<i2")}


def _encode(values: Any, dtype: str) -> str:
    return base64.b64encode(zlib.compress(np.asarray(values).astype(dtype).tobytes())).decode()
