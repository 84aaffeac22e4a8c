"""Tells which of a file's arrays a rate, a unit or a label describes."""

import re
from collections.abc import Collection

from cardiozoo.io import names
from cardiozoo.io.text.preamble import RATE_KEY

_TAGGED = re.compile(rf"(?:.* )?(?:(?:{RATE_KEY}) (?!hz$)([^\W\d]+)|(\w+) (?:{RATE_KEY})(?: hz)?)")
_OTHER_SENSORS = re.compile(r"\b(resp\w*|rsp|eda|gsr|e[emo]g|temp|co 2|gyro\w*)\b")


def signals_among(channels: Collection[str], shorter: Collection[str]) -> list[str]:
    """Beside the channels, shorter arrays that are named after a sensor or stored as they are.

    Times and lists of events are no signals, so a header may hold them.
    """
    signals = [name for name in channels if not names.is_time(name.rpartition(".")[2])]
    fields = {name.rpartition(".")[2] for name in signals}
    return signals + [
        name
        for name in shorter
        if name.rpartition(".")[2] in fields
        or names.is_acceleration(name)
        or _OTHER_SENSORS.search(names.words(name))
    ]


def rate_tag(name: str) -> str:
    """What a rate is named after: "ecg" for `fs_ecg`, `ecg_fs` or `samplingrate.ecg`."""
    own = _TAGGED.fullmatch(names.words(name.rpartition(".")[2]))
    if own:
        return own[1] or own[2]
    whole = _TAGGED.fullmatch(names.words(name))
    return (whole[1] or "") if whole else ""


def facts_of(
    arrays: Collection[str], signals: Collection[str], facts: Collection[str]
) -> dict[str, list[str]]:
    """The facts that may describe each array.

    A fact in a struct with signals of its own describes only those, and a rate that is named after
    a signal only that one. A rate named after no signal counts only in the form `name_fs`.
    """
    holders = {struct for signal in signals for struct in _structs(signal)}
    spoken = {word for signal in signals for word in names.words(signal).split()}
    scopes = []
    for fact in facts:
        tag = rate_tag(fact)
        if tag not in spoken and tag and names.words(fact).endswith(tag):  # such as fs_original
            continue
        holder = next((struct for struct in _structs(fact) if struct in holders), "")
        scopes.append((fact, holder, tag if tag in spoken else ""))
    found = {}
    for array in arrays:
        words = ["", *names.words(array).split()]
        found[array] = [f for f, holder, tag in scopes if array.startswith(holder) and tag in words]
    return found


def _structs(name: str) -> list[str]:
    """Those that it lies in, from the innermost: "a.b." and "a." for "a.b.c"."""
    return [name[: k + 1] for k in reversed(range(len(name))) if name[k] == "."]
