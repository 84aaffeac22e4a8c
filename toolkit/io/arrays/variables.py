"""Finds the channels, their names and their rate among a file's named arrays."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from cardiozoo.errors import InputError
from cardiozoo.io import limits, names
from cardiozoo.io.arrays import ownership
from cardiozoo.io.columns import HEAD_ROWS, Column, table_of_vectors, table_source
from cardiozoo.io.source import Source, Span
from cardiozoo.io.text.preamble import RATE_KEY, stated_rates

NO_ARRAYS = "It is empty: it holds no vector or matrix of real numbers."
_SAVE_LESS = "Save a part of it, or save it as NPY, which can be read in parts."
_LABELS = r"((ch|channels?|sig|signal|lead) ?)?(labels?|names?|titles)|channels|leads|columns|desc"
_RATE = rf"(\w+ )?({RATE_KEY}|fsample)( hz)?"
_FACT_BYTES = 2**24
_SHORTEST_SIGNAL = 50  # shorter arrays may be facts about each channel


@dataclass(frozen=True)
class Stored:
    """An array whose shape is known before it is loaded."""

    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[], np.ndarray]
    is_mapped: bool = False  # so loading allocates nothing

    @classmethod
    def of(cls, array: np.ndarray) -> "Stored":
        return cls(array.shape, array.dtype, lambda: array, is_mapped=True)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def extent(self) -> tuple[int, int]:
        """Its channels and samples, if it is a vector or a matrix whose longer axis is time."""
        axes = sorted(length for length in self.shape if length != 1)
        return (self.size // axes[-1], axes[-1]) if self.size and 0 < len(axes) < 3 else (0, 0)


Variables = Mapping[str, Stored]


def fact(variables: Variables, key: str, kinds: str) -> list[np.ndarray]:
    """The small arrays of these kinds whose own name, in words, is `key`."""
    return [
        stored.load()
        for name, stored in variables.items()
        if stored.dtype.kind in kinds
        and 0 < stored.size * max(stored.dtype.itemsize, 8) <= _FACT_BYTES
        and re.fullmatch(key, _key(name))
    ]


def texts(array: np.ndarray) -> list[str]:
    cells = (names.decoded(c) if isinstance(c, bytes) else str(c) for c in array.ravel().tolist())
    return [cell.strip("\0 ") for cell in cells]


def check_loadable(arrays: list[Stored]) -> None:
    unmapped = [stored for stored in arrays if not stored.is_mapped]
    limits.check_values(sum(stored.size for stored in unmapped), _SAVE_LESS)
    limits.check_size(max((stored.extent[1] for stored in unmapped), default=0), mend=_SAVE_LESS)


def variables_source(format: str, variables: Variables, fs: float | None) -> Source:
    """The longest arrays are the channels. Shorter ones count only if named like a signal."""
    numeric = {
        name: stored
        for name, stored in variables.items()
        if stored.dtype.kind in "iuf" and stored.extent[0] and not re.fullmatch(_RATE, _key(name))
    }
    if not numeric:
        raise InputError(NO_ARRAYS)
    rows = max(stored.extent[1] for stored in numeric.values())
    kept = {n: s for n, s in numeric.items() if s.extent[1] == rows or names.kind_of(n)}
    dates = {n: s for n, s in variables.items() if s.dtype.kind in "mM" and s.extent == (1, rows)}
    limits.check_channels(sum(stored.extent[0] for stored in (kept | dates).values()))
    check_loadable([*kept.values(), *dates.values()])
    shorter = [n for n, s in numeric.items() if n not in kept and s.extent[1] >= _SHORTEST_SIGNAL]
    signals = ownership.signals_among(kept, shorter)
    telling = {n: s for n, s in variables.items() if _is_fact(n)}
    facts = {
        name: {n: telling[n] for n in own}
        for name, own in ownership.facts_of(kept | dates, signals, telling).items()
    }
    rates = {name: _rates(own, "data" in variables) for name, own in facts.items()}
    groups: dict[frozenset[float], dict[str, Stored]] = {}
    for name, stored in (kept | dates).items():
        alike = (rates[n] for n, s in kept.items() if s.extent[1] == stored.extent[1])
        groups.setdefault(frozenset(rates[name] or set().union(*alike)), {})[name] = stored
    sources = [_source(format, group, facts, {*own}, fs) for own, group in groups.items()]
    source = sources[0] if len(sources) == 1 else _side_by_side(sources)
    steps = [stored for name, stored in telling.items() if _key(name) == "isi" and stored.size == 1]
    if steps and "data" in variables and not fact(variables, "isi units?", "US"):
        note = "Its interval isi has no units, and was taken to be in ms, as AcqKnowledge's is."
        return replace(source, notes=(*source.notes, note))
    return source


def _side_by_side(sources: list[Source]) -> Source:
    places = [(source, k) for source in sources for k in range(len(source.channels))]

    def load(spans: dict[int, Span]) -> list[np.ndarray]:
        return [places[k][0].load({places[k][1]: span})[0] for k, span in spans.items()]

    channels = [source.channels[k] for source, k in places]
    notes = tuple(note for source in sources for note in source.notes)
    return replace(sources[0], channels=channels, load=load, notes=notes)


def _source(
    format: str,
    arrays: Variables,
    facts: Mapping[str, Variables],
    rates: set[float],
    fs: float | None,
) -> Source:
    """Arrays of one rate. `facts` has the variables that may describe each."""
    dates = {name: stored for name, stored in arrays.items() if stored.dtype.kind in "mM"}
    kept = {name: stored for name, stored in arrays.items() if name not in dates}
    columns, vectors = [], []
    for name, stored in kept.items():
        variables = facts[name]
        labels, units = ([*map(texts, fact(variables, key, "US"))] for key in (_LABELS, "units?"))
        table = np.atleast_2d(stored.load().squeeze())
        table = _calibrated(variables, table.T if table.shape[0] >= table.shape[1] else table)
        count, stem = len(table), "" if re.fullmatch(r"arr_\d+", name) else name
        given = _fitting(labels, count) if count > 1 or not names.is_familiar(name) else []
        own = given or [f"{stem} {k + 1}" if stem and count > 1 else stem for k in range(count)]
        stated = _fitting(units, count) if not names.is_time(name) else []
        if (private := variables.get(f"{name}#unit")) and private.dtype.kind == "U":
            stated = _fitting([*map(texts, fact({"unit": private}, "unit", "U"))], count)
        for label, unit, vector in zip(own, stated or [""] * count, table, strict=True):
            head = np.array(vector[:HEAD_ROWS], float)
            columns.append(Column(label, unit, head, numbered=count > 1 and not given))
            vectors.append(vector)
    for name, stored in dates.items():
        stamps = stored.load().ravel()
        vectors.append((stamps - stamps[np.isfinite(stamps).argmax()]) / np.timedelta64(1, "s"))
        columns.append(Column(name, "s", vectors[-1][:HEAD_ROWS], is_clock=True))
    return table_source(table_of_vectors(format, columns, vectors, rates), fs)


def _key(name: str) -> str:
    return names.words(name.rpartition(".")[2])


def _is_fact(name: str) -> bool:
    keys = rf"{_RATE}|{_LABELS}|(isi )?units?|isi|freq(uency)?|gain|adczero"
    return bool(
        re.fullmatch(keys, _key(name)) or name.endswith("#unit") or ownership.rate_tag(name)
    )


def _fitting(lists: list[list[str]], count: int) -> list[str]:
    return next((items for items in reversed(lists) if len(items) == count), [])


def _rates(variables: Variables, is_data: bool) -> set[float]:
    """`isi` is AcqKnowledge's interval. `freq` might be a stimulus's, so it comes last."""
    stated = fact(variables, _RATE, "iuf")
    tagged = (s for name, s in variables.items() if s.size == 1 and ownership.rate_tag(name))
    stated = stated or [s.load() for s in tagged if s.dtype.kind in "iuf"]
    rates = {float(rate) for array in stated for rate in array.flat[: limits.CHANNELS]}
    written = (cell for array in fact(variables, _RATE, "US") for cell in texts(array)[:1])
    rates = rates or stated_rates([f"fs = {cell[:20]}" for cell in written], "")
    steps = [float(a.item()) for a in fact(variables, "isi", "iuf") if a.size == 1 and a.item() > 0]
    unit = "".join(cell for array in fact(variables, "isi units?", "US") for cell in texts(array))
    if steps and (unit or is_data):
        if not (seconds := names.seconds_in(unit or "ms")):
            raise InputError(f"Its samples are spaced in {unit[:20]}, and so not in time.")
        rates |= {float(f"{1 / (step * seconds):.12g}") for step in steps}
    frequencies = fact(variables, "freq(uency)?", "iuf")
    return rates or {float(array.item()) for array in frequencies if array.size == 1}


def _calibrated(variables: Variables, table: np.ndarray) -> np.ndarray:
    """ecg-kit stores counts, beside a header with the fields of a WFDB one."""
    gains, zeros = (fact(variables, key, "iuf") for key in ("gain", "adczero"))
    if not (len(gains) == len(zeros) == 1 and gains[0].size == zeros[0].size == len(table)):
        return table
    gain = np.where(gains[0] == 0, 1, gains[0]).reshape(-1, 1)
    return np.subtract(table, zeros[0].reshape(-1, 1), dtype=float) / gain
