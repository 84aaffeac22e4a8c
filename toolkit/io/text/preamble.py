"""Reads the lines above a table. Only the rate and the columns' names and units are taken."""

import json
import re
from collections.abc import Sequence

from cardiozoo.io import names
from cardiozoo.io.text import cells

RATE_KEY = (
    r"sampl(?:e|ing)?[ _-]*(?:rate|freq(?:uency)?)|samples[ _]*(?:per[ _]*|/)s(?:ec(?:ond)?)?"
    r"|f_?s|sr|sfreq|srate|(?:mess|abtast)(?:rate|frequenz)|samplefrequentie"
    r"|(?:fr[ée]quence|taux) d.[ée]chantillonnage|(?:frecuencia|tasa) de muestreo"
    r"|frequenza di campionamento|(?:taxa|frequ[êe]ncia) de amostragem|частота дискретизации"
    r"|サンプリング周波数|サンプルレート|采样[频]?率"
)
_VALUE = r"(?P<value>\d+(?:[.,'’]\d+)*(?:e[+-]?\d+)?)"
_BETWEEN = r"""\s*+(?:[(\[]|in |_)?\s*+(?P<before>{0})?[)\]]?(?:[\s:=,;|"'\[]|is|of)*+"""
_HERTZ = r"k?hz|k?hertz|sps|гц"
_SECONDS = r"[mµμu]?s(?:ec(?:onds?)?)?\b|milliseconds?"
_RATE = re.compile(
    rf"(?:(?<![^\W_])(?:{RATE_KEY})|^\W*(?:rate|freq(?:uency)?)(?=.*hz)|^\W*sampling)"
    rf"{_BETWEEN.format(_HERTZ)}{_VALUE}(?P<more>(?:[;\t|] *[\d.,]+)*)"
    rf"[\s,;\"]*(?P<after>{_HERTZ})?",
    re.IGNORECASE,
)
_SPOKEN_RATE = re.compile(
    r"(?:(?:sampled|recorded|acquired|ecg|ekg) (?:at|@) *"
    rf"|(?=[\d.,]{{1,12}} ?(?:hertz|sps|samples/s)))"
    rf"(?<![\d.]){_VALUE} *(?P<after>{_HERTZ}|samples/s)(?P<before>)(?P<more>)",
    re.IGNORECASE,
)
_INTERVAL = re.compile(
    rf"(?:sampl(?:e|ing)[ _]*(?:interval|period)|^\W*(?:interval|dt)|^(?=.*/sample))"
    rf"{_BETWEEN.format(_SECONDS)}{_VALUE}[\s,;]*(?P<after>{_SECONDS})?",
    re.IGNORECASE,
)
_NOT_THE_RATE = re.compile(r"filt|notch|pass|mains|line|netz|band|cut", re.IGNORECASE)
_LABEL_KEY = r"labels?|columns?|channel ?(?:titles?|names?)|channels?|signals?|leads?|ableitung"
_UNIT_KEY = r"units?|unit ?names?|einheit|unité|unidad|unità|eenheid"
_PERSONAL = re.compile(
    r"\b(\w*name|patient\w*|subject|participant|proband|nom|nombre|nome|naam|birth\w*|born|dob"
    r"|geb\w*|naissance|nacimiento|nascita|age|sex|gender|mrn|operator|physician|device|notes?"
    r"|comments?|имя|фио)\b"
)


def stated_rates(lines: Sequence[str], separator: str) -> set[float]:
    """Every rate that the lines state, and both readings of an ambiguous one."""
    rates: set[float] = set()
    for line in lines:
        found = list(_RATE.finditer(line))
        if not found and not _NOT_THE_RATE.search(line):
            found = list(_SPOKEN_RATE.finditer(line))
        for match in found:
            unit = (match["after"] or match["before"] or "").lower()
            texts = [match["value"], *re.findall(r"[\d.,]*\d", match["more"])]
            if separator == "," and not match["after"]:
                texts = match["value"].split(",")
            for text in texts:
                if unit.startswith("k"):
                    rates |= {round(1000 * value, 9) for value in _readings(text)[:1]}
                else:
                    rates |= set(_readings(text))
        step = None if found else _INTERVAL.search(line)
        if step and (seconds := names.seconds_in(step["after"] or step["before"] or "")):
            rates.add(rate_of(step["value"], seconds))
    return {rate for rate in rates if rate > 0}


def stated_labels(lines: Sequence[str], count: int) -> list[str] | None:
    return _listed(lines, _LABEL_KEY, count)


def stated_units(lines: Sequence[str], count: int) -> list[str] | None:
    return _listed(lines, _UNIT_KEY, count)


def stated_sensors(lines: Sequence[str]) -> dict[str, str]:
    """What is plugged into each socket, where the lines list labels and sensors side by side."""
    labels, sensors = (next(iter(_lists(lines, key)), []) for key in ("labels?", "sensors?"))
    pairs = zip(labels, sensors, strict=False)
    return {label: sensor for label, sensor in pairs if names.kind_of(sensor)}


def is_fact(line: str) -> bool:
    """Whether a line says something about the recording or the person, and so is no header."""
    if re.search(cells.DATE, line) or _RATE.search(line) or re.search(r"=|\w *:(\s|$)", line):
        return True
    parts = [part.strip("\"' ") for part in re.split(r"[,;\t|:]", line) if part.strip()]
    if len(parts) == 2 and re.fullmatch(_UNIT_KEY, parts[0], re.IGNORECASE):
        return True
    if len(parts) == 2 and re.fullmatch("lead|ableitung", parts[0], re.IGNORECASE):
        return True
    return bool(parts) and is_personal(parts[0]) and not any(map(names.is_familiar, parts[1:]))


def is_personal(text: str) -> bool:
    return bool(_PERSONAL.search(names.words(text)))


def _readings(text: str) -> list[float]:
    """As a rate, 1,000 may be one or a thousand, while 511,992 can only be a fraction."""
    try:
        values = [cells.number(text, "")]
    except ValueError:
        return []
    grouped = re.fullmatch(r"[1-9][.,]\d{3}|10[.,]000", text)
    return [*values, round(1000 * values[0], 9)] if grouped else values


def rate_of(interval: str, unit: float) -> float:
    """The rate for an interval, which is whole if the interval may be a rounding of that."""
    value = next(iter(_readings(interval)), 0.0)
    if not 0 < value < float("inf"):
        return 0.0
    rate = 1 / (value * unit)
    decimals = len(re.split("[.,]", interval + ".")[1])
    whole = max(round(rate), 1)
    close = (
        abs(1 / (whole * unit) - value) <= 0.5 * 10.0**-decimals and abs(whole / rate - 1) < 5e-4
    )
    return float(whole) if close else rate


def _listed(lines: Sequence[str], key: str, count: int) -> list[str] | None:
    for items in _lists(lines, key):
        if len(items) == 1 < count and not re.match(_LABEL_KEY, items[0], re.IGNORECASE):
            items = items[0].split()
        if len(items) == count and all(cells.kind(item) != "number" for item in items):
            return items
    return None


def _lists(lines: Sequence[str], key: str) -> list[list[str]]:
    """The values of a key, written as `key: a, b` or in JSON."""
    lists = []
    for line in lines:
        for text in re.findall(rf'"(?:{key})": *(\[[^\]]*\])', line, re.IGNORECASE):
            try:
                lists.append([str(item) for item in json.loads(text)])
            except ValueError:
                continue
        if plain := re.match(rf'[#%/\s"]*(?:{key})"? *[:=,;\t]+(.*)', line, re.IGNORECASE):
            items = [item.strip("\"' ") for item in re.split(r"[,;\t]", plain[1])]
            lists.append([item for item in items if item])
    return lists
