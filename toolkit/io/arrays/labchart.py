"""LabChart's MATLAB exports, which hold several channels for each block of recording."""

import re

import numpy as np

from cardiozoo.errors import InputError
from cardiozoo.io import limits
from cardiozoo.io.arrays.variables import Variables, check_loadable, fact, texts, variables_source
from cardiozoo.io.source import Channel, Source, scaled
from cardiozoo.io.stretches import at_times, in_sequence

_FORMAT = "LabChart MAT"


def open_export(variables: Variables, fs: float | None) -> Source | None:
    """None if the variables are not LabChart's."""
    for name in variables:
        prefix = name.removesuffix("datastart")
        if prefix != name and {f"{prefix}data", f"{prefix}dataend"} <= set(variables):
            own = {n.removeprefix(prefix): s for n, s in variables.items() if n.startswith(prefix)}
            return _standard(own, fs)
    numbers = sorted(int(m[1]) for n in variables if (m := re.fullmatch(r"data_block(\d+)", n)))
    return _simple(variables, numbers, fs) if numbers else None


def _standard(variables: Variables, fs: float | None) -> Source:
    """One vector holds every channel of every block. Matrices of channels by blocks index it."""
    titles, units = (
        [cell for array in fact(variables, key, "US") for cell in texts(array)]
        for key in ("titles", "unittext")
    )
    titles = titles or [""] * (*variables["datastart"].shape, 1)[0]
    limits.check_channels(len(titles))
    shape = len(titles), variables["datastart"].size // max(len(titles), 1)
    limits.check_count(shape[1], limits.BLOCKS, "blocks")

    def matrix(key: str, default: float | None) -> np.ndarray:
        found = fact(variables, key, "iuf")
        if found and found[0].size == shape[0] * shape[1]:
            return found[0].astype(float).reshape(shape)
        if found and found[0].size == 1:
            default = found[0].item()
        elif found or default is None:
            raise InputError(f"It is a LabChart export, but lacks {key} for some of its channels.")
        return np.full(shape, default, float)

    first, last = matrix("datastart", None), matrix("dataend", None)
    rates, unit_numbers = matrix("samplerate", fs), matrix("unittextmap", -1)
    scales, offsets = matrix("scaleunits", 1), matrix("scaleoffset", 0)
    check_loadable([variables["data"]])
    data = variables["data"].load().ravel()
    times = [time for array in fact(variables, "blocktimes", "iuf") for time in array.flat]

    def channel(at: tuple[int, int]) -> Source:
        if not first[at] <= last[at] <= len(data):
            raise InputError(f"Its dataend for {titles[at[0]]} lies outside its data.")
        limits.check_rate(rates[at])
        counts = data[int(first[at]) - 1 : int(last[at])]
        unit = units[int(unit_numbers[at]) - 1] if 1 <= unit_numbers[at] <= len(units) else ""
        own = Channel(titles[at[0]] or f"channel {at[0] + 1}", unit, float(rates[at]), len(counts))
        return scaled(_FORMAT, own, counts, scales[at], offsets[at] * scales[at])

    blocks, starts = [], []
    for block in range(shape[1]):
        # An empty channel starts at -1.
        if channels := [channel((k, block)) for k in range(shape[0]) if first[k, block] >= 1]:
            blocks.append(at_times(channels, [0.0] * len(channels)))
            starts.append(86400 * float(times[block]) if len(times) == shape[1] else None)
    if not blocks:
        raise InputError("It is empty: none of its channels holds samples.")
    return in_sequence(blocks, starts)


def _simple(variables: Variables, numbers: list[int], fs: float | None) -> Source:
    """Each block has a matrix, and times that count from its own start."""
    limits.check_count(len(numbers), limits.BLOCKS, "blocks")
    check_loadable([variables[f"data_block{number}"] for number in numbers])
    keys = {"data": "data", "ticktimes": "time_s", "titles": "titles", "units": "units"}
    blocks = []
    for number in numbers:
        stored = {role: variables.get(f"{key}_block{number}") for key, role in keys.items()}
        blocks.append(variables_source(_FORMAT, {n: s for n, s in stored.items() if s}, fs))
    return in_sequence(blocks, [None] * len(blocks))
