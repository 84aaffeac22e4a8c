"""Tells which program wrote a text file, where a plain table's rules would misread it."""

import json
import re
from dataclasses import replace

from cardiozoo.errors import InputError
from cardiozoo.io import names
from cardiozoo.io.packing import Opener
from cardiozoo.io.source import Source
from cardiozoo.io.text import acqknowledge, labchart, long_rows, serial_logs
from cardiozoo.io.text.lines import Text
from cardiozoo.io.text.table import Described, is_table, open_table


def open_text(opener: Opener, fs: float | None, described: Described) -> Source:
    text = Text.of(opener)
    if described.labels:
        return open_table(text, fs, described)
    if long_rows.has_long_rows(opener):
        return long_rows.open_long_rows(opener, fs, described)
    head = text.head()
    if labchart.is_labchart(head):
        return labchart.open_labchart(text, fs)
    if facts := acqknowledge.find_facts(head):
        return acqknowledge.open_acqknowledge(text, head, facts, fs)
    if voters := serial_logs.log_lines(text, head):
        return serial_logs.open_log(text, head, voters, fs)
    return open_table(text, fs, _opensignals(head, described))


def holds_samples(opener: Opener) -> bool:
    try:
        if long_rows.has_long_rows(opener):
            return True
        head = (text := Text.of(opener)).head()
        if labchart.is_labchart(head) or acqknowledge.find_facts(head):
            return True
        return len(serial_logs.log_lines(text, head)) >= 20 or is_table(head)
    except InputError:
        return False


def _opensignals(head: list[str], described: Described) -> Described:
    """Its header is a line of JSON, which lists the columns of each device in turn."""
    line = next((line for line in head[:5] if line.startswith("# {")), "")
    labels: list[str] = []
    sensors: list[str] = []
    try:
        for device in sorted(json.loads(line[1:]).values(), key=lambda d: d.get("position", 0)):
            columns, own = ([*map(str, device[key])] for key in ("column", "label"))
            plugged = [*map(names.telling_sensor, own, map(str, device["sensor"]))]
            if set(own) <= set(columns):
                by_label = dict(zip(own, plugged, strict=False))
                sensors += [by_label.get(column, "") for column in columns]
            else:  # the user named them; the analog channels come last
                sensors += [*[""] * len(columns), *plugged][-len(columns) :]
            labels += columns
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        return described
    is_raw = not re.search(r'"convertedValues": *(1|true)', line)
    return replace(described, labels=labels, sensors=sensors, holds_counts=is_raw)
