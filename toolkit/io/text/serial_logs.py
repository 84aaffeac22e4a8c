"""Logs of a serial monitor, whose lines carry labels ("ECG:512,IR:80") or stamps ("... -> 512")."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice

from cardiozoo.errors import InputError
from cardiozoo.io import limits, names
from cardiozoo.io.source import Source
from cardiozoo.io.text import cells
from cardiozoo.io.text.lines import Text
from cardiozoo.io.text.table import Described, open_table

_VOTERS = 200
_LONGEST_LINE = 2000
_LONGEST_LOSS = 10**6
_STAMP = re.compile(r"\s*(\d\d:\d\d:\d\d[.:]\d{1,6}) -?>\s?")
_NUMBER = r"(?:[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|nan|!)"
_PAIR = re.compile(
    rf"[\s,;|>]*+(?P<label>[^\W\d][\w ()/%.-]{{0,40}}?) *[:=\[]\s*(?P<value>{_NUMBER})\]?"
    r"(?: ?(?P<unit>[mµu]?V|mmHg|ms|bpm|%)(?![\w:=]))?(?=[\s,;|]|$)",
    re.IGNORECASE,
)
_BARE = re.compile(rf"\s*+({_NUMBER})(?:\s*+[,;]|\s|$)", re.IGNORECASE)
_LETTERED = re.compile(r"([SBQ])(\d+)")  # PulseSensor's signal, rate and interval
_READOUT = re.compile(r"(?i)\b(bpm|hr|ibi|rr|spo2|heart ?rate|pulse ?rate)\b")

Values = dict[str, tuple[str, str]]  # for each label, or each place, the value and its unit
Parsed = tuple[str, Values | None]


def log_lines(text: Text, head: list[str]) -> list[Parsed]:
    """Some lines from below any greeting, or none if the text is not a log."""
    if any(_parse(line)[1] == {} for line in head[-3:]):  # look past a stretch of lost samples
        lines = islice(chain.from_iterable(block for block, _ in text.blocks()), _LONGEST_LOSS)
        head = list(islice((line for line in lines if _parse(line)[1] != {}), len(head)))
    parsed = [_parse(line) for line in head[-_VOTERS:] if re.search(r"\d", line)]
    marked = [
        (*values,)
        for stamp, values in parsed
        if values and (stamp or not next(iter(values)).isdigit())
    ]
    repeated = len(marked) > 2 * len(set(marked))  # unlike the facts above a table
    return parsed if repeated and len(marked) > len(parsed) / 2 else _with_readouts(head)


def _with_readouts(head: list[str]) -> list[Parsed]:
    """The lines of a log of bare samples, if lines such as "BPM: 72" stand among them."""
    if not any(map(_READOUT.search, head[1:])):
        return []
    parsed = [line for line in map(_parse, head) if line[1]]
    bare = [k for k, (_, values) in enumerate(parsed) if list(values or ()) == ["0"]]
    among = parsed[bare[0] : bare[-1]] if bare else []
    others = [next(iter(values)) for _, values in among if values and list(values) != ["0"]]
    return among if 0 < len(others) < len(bare) / 3 and all(map(_READOUT.search, others)) else []


def open_log(text: Text, head: list[str], voters: list[Parsed], fs: float | None) -> Source:
    """A row begins at each value of the first label, so labels may share a line or take turns."""
    parsed = [_parse(line) for line in head]
    counts = Counter(label for _, values in voters for label in values or ())
    usual = {label for label, count in counts.items() if count >= 0.6 * max(counts.values())}
    start = next((k for k, (_, v) in enumerate(parsed) if v == {} or usual & set(v or ())), 0)
    units: dict[str, str] = {}
    for _, values in parsed[start:] + voters:
        units |= {n: unit for n, (_, unit) in (values or {}).items() if n in usual - set(units)}
    limits.check_channels(len(units))
    labels, stamped = list(units), any(stamp for stamp, _ in voters)
    above = [_STAMP.sub("", line, count=1) for line in head[:start]]
    titles = [names.split_units(label) for label in _titles(labels, above)]
    described = Described(
        "serial log",
        labels=["time"] * stamped + [name for name, _ in titles],
        units=[""] * stamped
        + [own or units[n] for n, (_, own) in zip(labels, titles, strict=True)],
        separator="\t",
    )
    remarks = [f"# {line}" for line in above]
    table = Text(lambda: _rows(text.without_first(start), remarks, labels, stamped))
    source = open_table(table, fs, described)
    if rare := [label for label in counts if label not in usual and not label.isdigit()]:
        if any(names.kind_of(label) and counts[label] > 10 for label in rare):
            raise InputError(
                f"It prints {', '.join(rare)} less often than {labels[0]}. Print each channel once "
                "for every sample."
            )
        return replace(
            source, notes=(f"Printed only now and then, and left out: {', '.join(rare)}.",)
        )
    return source


def _titles(labels: list[str], above: list[str]) -> list[str]:
    """For values without labels, the last line above them may name the columns."""
    if not labels[0].isdigit():
        return labels
    titles = re.split(r"\s*[,;\t]\s*", above[-1].strip()) if above else []
    fits = len(titles) == len(labels) and any(map(names.is_familiar, titles))
    return titles if fits else [""] * len(labels)


def _parse(line: str) -> Parsed:
    """The stamp and the values. A lost sample has none, and any other line gives None."""
    stamp = _STAMP.match(line)
    time, line = (stamp[1], line[stamp.end() :].strip()) if stamp else ("", line.strip())
    if line.lower() in cells.LOST:
        return time, {}
    if lettered := _LETTERED.fullmatch(line):
        return time, {lettered[1]: (lettered[2], "")}
    if line.startswith('{"') and line.endswith("}"):  # flat JSON
        line = line[1:-1].replace('"', "")
    values: Values = {}
    at = 0
    while at < len(line) <= _LONGEST_LINE:
        if pair := _PAIR.match(line, at):
            label, value, unit = pair["label"], pair["value"], pair["unit"] or ""
        elif pair := _BARE.match(line, at):
            label, value, unit = str(len(values)), pair[1], ""
            if values and not next(iter(values)).isdigit():  # "ECG:0,5" has a decimal comma
                return time, None
        else:
            remark = line[at:].strip(",;| \t")  # such as "No finger?"
            labelled = values and not next(iter(values)).isdigit()
            harmless = not remark or (labelled and not re.search(r"\d", remark))
            return time, (values or None) if harmless else None
        values[f"{label} ({len(values) + 1})" if label in values else label] = value, unit
        at = pair.end()
    return time, values or None


def _rows(
    text: Text, remarks: list[str], labels: list[str], stamped: bool
) -> Iterator[tuple[list[str], bool]]:
    rows, number = list(remarks), text.lines_before
    places = {label: k + stamped for k, label in enumerate(labels)}
    row: list[str] = []
    for lines, last in text.blocks():
        final = max((k for k, line in enumerate(lines) if line.strip()), default=0) if last else -1
        for k, line in enumerate(lines):
            stamp, values = _parse(line)
            if values is None:
                if k != final and re.search(r"\d", _STAMP.sub("", line, count=1)):
                    raise InputError(
                        f"Line {number + k + 1}, '{line[:40]}', is not like the lines around it. "
                        "Mend or remove it."
                    )
                continue
            own = [label for label in values if label in places]
            if (
                not values
                or labels[0] in own
                or (own and (not row or row[places[own[0]]] != "nan"))
            ):
                rows += ["\t".join(row)] if row else []
                row = [*[stamp or "nan"] * stamped, *["nan"] * len(labels)]
            for label in own:
                row[places[label]] = cells.with_sure_point(values[label][0])
        number += len(lines)
        yield [*rows, "\t".join(row) if last else "", ""], last
        rows = []
