"""Parquet tables, read with pyarrow a batch of rows at a time."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cardiozoo.errors import InputError
from cardiozoo.io import extras, limits, names
from cardiozoo.io.columns import HEAD_ROWS, Column, Table, table_source, time_columns
from cardiozoo.io.source import BLOCK, Source, Span
from cardiozoo.io.text import cells, preamble
from cardiozoo.io.text.layout import refuse_interleaved

MAGIC = b"PAR1"
_TICKS = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
_BYTES_A_VALUE = 256


def open_parquet(path: Path, fs: float | None) -> Source:
    parquet = extras.require("pyarrow.parquet", "parquet", "Parquet files")
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - len(MAGIC), 0))
        if file.read() != MAGIC:
            raise InputError("The file is truncated: it lacks Parquet's closing index.")
        metadata = parquet.read_metadata(file)
    schema = metadata.schema.to_arrow_schema()
    limits.check_channels(len(schema) - 1)
    _check_chunks(metadata)
    fields = [field for field in schema if not field.type.num_fields]  # no lists or structs
    texts = [field.name for field in fields if _is_text(field.type)]
    if len({field.name for field in fields}) < len(fields):
        raise InputError("Two of its columns have the same name. Rename one.")

    def batches(wanted: list[str], span: Span) -> Iterator[tuple[int, Any]]:
        """Texts stay coded, since one long text may stand in every row."""
        groups: list[int] = []
        first = row = 0
        for group in range(metadata.num_row_groups):
            end = row + metadata.row_group(group).num_rows
            if row < span[1] and end > span[0]:
                first, groups = first if groups else row, [*groups, group]
            row = end
        size = min(span[1] - first, max(BLOCK // len(wanted), HEAD_ROWS))
        with path.open("rb") as file:
            table = parquet.ParquetFile(file, metadata=metadata, read_dictionary=texts)
            for batch in table.iter_batches(size, groups, wanted, use_threads=False):
                low, high = max(span[0] - first, 0), span[1] - first
                if low < len(batch):
                    yield first + low, batch.slice(low, high - low)
                if (first := first + len(batch)) >= span[1]:
                    return

    rows = metadata.num_rows
    everything = [field.name for field in fields]
    head = [batch for _, batch in batches(everything, (0, HEAD_ROWS))] if rows and fields else []
    found = {
        name: _column(name, [batch.column(name) for batch in head]) for name in everything if head
    }
    kept = {name: column for name, column in found.items() if column}
    unread = ", ".join(n for n in schema.names if n not in kept and names.kind_of(n))
    problem = f"Its column {unread} does not hold one number a row"
    nested = any(field.type.num_fields and names.kind_of(field.name) for field in schema)
    if nested and not any(map(names.kind_of, kept)):
        raise InputError(f"{problem}. Save one sample a row.")
    if not kept:
        raise InputError("It holds no column of numbers. Save one sample a row.")
    places, columns = list(kept), list(kept.values())
    if time_columns(columns):
        limits.check_size(rows, mend="Split the file.")

    def blocks(indices: list[int], span: Span | None) -> Iterator[tuple[int, list[np.ndarray]]]:
        wanted = [places[index] for index in indices]
        for row, batch in batches(wanted, span or (0, rows)):
            yield row, [_numbers(batch.column(name), name) for name in wanted]

    rates = _stated_rates(metadata.metadata or {})
    rates = rates or _index_rates(schema)
    source = table_source(Table("Parquet", columns, blocks, lambda: rows, rates), fs)
    notes = [f"{problem}, so it was left out."] if unread else []
    return replace(source, notes=(*source.notes, *notes))


def _index_rates(schema: Any) -> set[float]:
    """pandas saves an index of evenly spaced whole numbers as its step, and not as a column."""
    with suppress(ValueError, TypeError, KeyError, ZeroDivisionError, RecursionError):
        (index,) = schema.pandas_metadata["index_columns"]
        name, units = names.split_units(index["name"])
        if names.is_time(name) and (seconds := names.seconds_in(units or name)):
            return {float(f"{1 / (index['step'] * seconds):.12g}")}
    return set()


def _check_chunks(metadata: Any) -> None:
    limits.check_count(metadata.num_row_groups * metadata.num_columns, limits.PARTS, "chunks")
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        for chunk in map(group.column, range(group.num_columns)):
            size = chunk.total_uncompressed_size
            if size > _BYTES_A_VALUE * chunk.num_values:  # long texts, which are unpacked whole
                mend = "Save it without its columns of text."
                packed = chunk.total_compressed_size
                limits.check_inflation(packed, size, limits.FREE_TEXT_BYTES, mend)
                limits.check_count(size, limits.CHUNK_BYTES, "bytes in a chunk")


def _is_text(kind: Any) -> bool:
    return bool(re.search("string|^(large_)?binary", str(kind)))


def _column(field: str, parts: list[Any]) -> Column | None:
    """None for a column of anything but numbers and times."""
    from pyarrow import concat_arrays, types

    head = concat_arrays(parts)
    name, units = names.split_units(re.sub(r"^__index_level_\d+__$", "", field))
    kind = getattr(head.type, "value_type", head.type)
    is_clock = types.is_timestamp(kind) or types.is_duration(kind) or types.is_time(kind)
    if _is_text(kind):
        refuse_interleaved([str(code) for code in head.indices.to_pylist()])
        first = next((str(text) for text in head[:10].to_pylist() if text), "")
        is_clock = cells.kind(first) == "clock" and cells.has_seconds(first)
        if not (is_clock or (cells.kind(first) == "number" and names.is_familiar(name))):
            return None
    elif not (is_clock or types.is_integer(kind) or re.match("half|float|double|dec", str(kind))):
        return None
    values = _numbers(head, field)
    if not name and field:  # pandas' own numbering of the rows, which may since have been sorted
        steps = np.diff(values)
        if (steps == 1).mean() > 0.8 or (types.is_integer(kind) and (steps < 0).mean() > 0.1):
            return None
    return Column(name, units, values, is_clock)


def _numbers(array: Any, name: str) -> np.ndarray:
    """Times become seconds, and nulls NaN."""
    if hasattr(array, "dictionary"):
        codes = array.indices.fill_null(-1).to_numpy()
        used, places = np.unique(codes, return_inverse=True)
        values = np.full(len(used), np.nan)
        values[used >= 0] = _numbers(array.dictionary.take(used[used >= 0]), name)
        return values[places]
    if _is_text(array.type):
        return _parsed([str(text).strip() for text in array.to_pylist()], name)
    ticks = _TICKS.get(getattr(array.type, "unit", ""))
    array = array.cast(f"int{array.type.bit_width}") if ticks else array
    values = array.cast("float64", safe=False).to_numpy(zero_copy_only=False)
    return values / (ticks or 1.0)


def _parsed(texts: list[str], name: str) -> np.ndarray:
    try:
        if not any(":" in text for text in texts[:10]):
            return np.array([cells.number(text, "") for text in texts], float)
        if re.match(r"\d{4}-", texts[0]):
            with suppress(pd.errors.OutOfBoundsDatetime):  # pandas 2 has no dates past 2262
                stamps = pd.to_datetime(pd.Series(texts), format="ISO8601", utc=True)
                since = stamps.dt.tz_localize(None).to_numpy() - np.datetime64(0, "s")
                return since / np.timedelta64(1, "s")
        return np.array([cells.clock_seconds(text) for text in texts])
    except ValueError:
        raise InputError(f"Its column {name} mixes numbers or times with other text.") from None


def _stated_rates(metadata: dict[bytes, bytes]) -> set[float]:
    """From the file's own keys, and from the `attrs` of the DataFrame that was saved."""
    facts = {names.decoded(key): names.decoded(value) for key, value in metadata.items()}
    with suppress(ValueError, TypeError, RecursionError):
        facts |= json.loads(facts.get("PANDAS_ATTRS", "{}"))
    lines = [f"{key}: {value}" for key, value in facts.items() if len(f"{key}{value}") < 100]
    return preamble.stated_rates(lines, "")
