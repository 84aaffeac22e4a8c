"""What the names of columns and channels usually mean."""

import re
from collections.abc import Iterable

DIGITAL = "digital"  # the sensor of a channel that only holds switches
_SECONDS = {
    1.0: r"s|secs?|seconds?|sek|sekunden?|secondes?|segundos?|с|сек",
    1e-3: r"ms|msecs?|millis|millise[ck]\w*|мс",
    1e-6: r"[uµμ]s|[uµμ]secs?|micros|mi[ck]rose[ck]\w*",
    1e-9: r"ns|nsecs?|nanos|nanose[ck]\w*",
    60.0: r"mins?|minutes?|minuten",
    3600.0: r"h|hours?",
}
_UNIT = re.compile(
    r"[nuµμmk]?v|(milli|micro)?volts?|м?к?в|mm ?hg|k?pa|cm ?h2o|m?g|m/s(\^?2|²)|%|bpm|k?hz|ohms?"
    r"|[nuµμm]?a\.?u\.?|nu|adu|adc|lsb|counts?|raw|°?c|deg ?c?|l/min|[hms:.]*mm:ss[.\w]*|"
    + "|".join(_SECONDS.values()),
    re.IGNORECASE,
)
_TIME = re.compile(
    r"^t$|time|elapsed|\b(clock|epoch|unix|utc|ts|date|temps|tiempo|tempo|tijd|tid|czas|время)\b"
    r"|zeit|時間|时间|時刻"
)
_COUNTER = re.compile(
    r"((sample|frame|row|packet|seq|sequence)s? ?)?"
    r"(index|idx|n|no|nr|num|number|id|count|counter|interval)?|nseq|i|k|unnamed 0"
)

# For each kind, patterns in order of preference, searched for in a name's words.
_LEAD = r"^((ecg|ekg|lead|ableitung|mod) ?)*({})( lead)?$"
_KINDS = {
    "ecg": (
        _LEAD.format(r"(ml ?|d ?)?ii|(?<=lead )2|d 2"),
        r"\b(ecg|ekg|electrocardiogram|elektrokardiogramm|экг)|ecg\b|心電図|心电",
        _LEAD.format(
            r"(ml ?|d ?)?(i|iii)|a ?v[rlf]|v( [1-9]( ?r)?)?|v \d v \d|(mcl|ml|cm|cc|cs)( \d)?"
            r"|(?<=lead )[13]"
        ),
    ),
    "pulse": (
        r"\b(abp|art|arterial|ibp|aobp|aortic|bp|blood pressure|finapres|blutdruck)\b|^pressure$",
        r"\b(pleth|ppg|bvp|photopleth)",
    ),
    "bcg": (r"\b(bcg|ballisto)",),
    "scg": (r"\b(scg|seismo)",),
}
_ACCELERATION = re.compile(r"\b[xyz]?(acc|accl|accel|acceler\w+|beschleunigung)[xyz]?\b|^a ?[xyz]$")
_DERIVED = re.compile(
    r"\b(hr|rate|rr|bpm|mean|sys|systolic|dia|dias|diastolic|sd|quality|status|peaks?|flag|off)\b"
)


def words(name: str) -> str:
    """Lower-case words and numbers, single-spaced: "ECG_Lead2" gives "ecg lead 2"."""
    return " ".join(re.findall(r"[^\W\d_]+|\d+", name.casefold()))


def split_units(label: str) -> tuple[str, str]:
    """The name and units in "ECG (mV)", "ECG [mV]", "ECG/mV", "ECG in mV" or "ecg_mV"."""
    apart = re.fullmatch(r"(.*\S)\s*[(\[](.{1,20})[)\]]|(.*\S)(?:\s*[/,]| in )\s*(\S{1,20})", label)
    if apart and is_unit(units := (apart[2] or apart[4]).strip()):
        return apart[1] or apart[3], units
    joined = re.search(r"[_ ]([uµμm]V|mmHg)$", label, re.IGNORECASE)
    return label, joined[1] if joined else ""


def is_unit(text: str) -> bool:
    return bool(_UNIT.fullmatch(text))


def seconds_in(text: str) -> float | None:
    """The length of the unit of time that ends `text`: 0.001 for "ms", "time_ms" or "timeMs"."""
    last = words(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text)).rpartition(" ")[2]
    for seconds, pattern in _SECONDS.items():
        if re.fullmatch(pattern, last, re.IGNORECASE):
            return seconds
    return None


def is_time(name: str) -> bool:
    first, _, rest = words(name).partition(" ")
    if first == "t" and seconds_in(rest):
        return True
    return bool(_TIME.search(words(name)) or (len(first) > 1 and not rest and seconds_in(first)))


def is_counter(name: str) -> bool:
    return bool(_COUNTER.fullmatch(words(name)))


def rank(name: str, kind: str) -> int | None:
    """How well the name says that a channel is of this kind: 0 is best, None is not at all."""
    text = words(split_units(name)[0])
    if _DERIVED.search(text):
        return None
    return next((k for k, rule in enumerate(_KINDS.get(kind, ())) if re.search(rule, text)), None)


def kind_of(name: str) -> str | None:
    return next((kind for kind in _KINDS if rank(name, kind) is not None), None)


def is_ppg(name: str) -> bool:
    return rank(name, "pulse") == 1


def is_cardiac(name: str) -> bool:
    """Whether the name is that of a heart signal, with no word on its sensor, as in BIDS."""
    return words(name) in ("cardiac", "cardio", "heart")


def telling_sensor(label: str, sensor: str) -> str:
    """The sensor on a socket, or "" if the socket's label says as much."""
    vague = words(sensor) in ("", "raw", "unknown") or words(sensor).startswith("custom")
    return "" if vague or (kind_of(label) and not kind_of(sensor)) else sensor


def is_acceleration(name: str) -> bool:
    return bool(_ACCELERATION.search(words(split_units(name)[0])))


def is_familiar(label: str) -> bool:
    """Whether the label is a usual one for a column."""
    return bool(kind_of(label)) or is_time(split_units(label)[0])


def printable(text: str) -> str:
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())


def decoded(content: bytes) -> str:
    """Text from a header that should be ASCII, and so does not name its encoding."""
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")


def lead_name(text: str) -> str:
    """The usual short name of a standard lead: "aVR" for "Lead AVR". Other text is kept."""
    found = re.fullmatch(r"(?i)(?:lead[ _])?(i{1,3}|av[rlf]|v\dr?)(?: \(\w+\))?", text.strip())
    return found[1].upper().replace("AV", "aV") if found else text


def distinct(names: Iterable[str]) -> list[str]:
    """Printable names, none empty, repeated, or the same as the `time` coordinate's."""
    taken = {"time": None}
    for number, raw in enumerate(names, 1):
        name = stem = printable(raw) or f"channel {number}"
        copy = 1
        while name in taken:
            copy += 1
            name = f"{stem} ({copy})"
        taken[name] = None
    return list(taken)[1:]
