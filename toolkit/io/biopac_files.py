"""BIOPAC AcqKnowledge files, read with bioread."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from cardiozoo.errors import InputError
from cardiozoo.io import extras, limits
from cardiozoo.io.source import Channel, Source, Span


def open_biopac(path: Path) -> Source:
    reader = extras.require("bioread.reader", "biopac", "BIOPAC files").Reader
    with _quiet():
        header = reader.read_headers(str(path)).datafile
    if header is None or not header.channels:
        raise InputError("It is truncated or not a BIOPAC file: the header is broken.")
    stored = sum(channel.data_length for channel in header.channels)
    if not header.is_compressed and stored > path.stat().st_size:
        raise InputError("The file is truncated: it is smaller than the samples it promises.")
    channels = [
        Channel(c.name or "", c.units or "", float(c.samples_per_second), int(c.point_count))
        for c in header.channels
    ]

    def load(spans: dict[int, Span]) -> list[np.ndarray]:
        longest = max(channels[index].length for index in spans)
        limits.check_size(longest, len(spans), "Export a part of it from AcqKnowledge.")
        with _quiet():
            loaded = reader.read(str(path), list(spans)).datafile.channels
        return [
            loaded[k].raw_data[first:last].astype(float) * loaded[k].raw_scale_factor
            + loaded[k].raw_offset
            for k, (first, last) in spans.items()
        ]

    return Source("BIOPAC", channels, load)


@contextmanager
def _quiet() -> Iterator[None]:
    """bioread prints what it also raises."""
    before = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        yield
    finally:
        logging.disable(before)
