"""HL7 annotated ECG (aECG): the rhythm series, without derived beats and annotations."""

import re
from datetime import datetime
from typing import Any
from xml.etree.ElementTree import Element, ParseError, TreeBuilder

import numpy as np

from cardiozoo.errors import InputError
from cardiozoo.io import foreign, limits, names, units
from cardiozoo.io.packing import Opener
from cardiozoo.io.source import BLOCK, Channel, Source, scaled
from cardiozoo.io.stretches import at_times, in_sequence
from cardiozoo.io.text.lines import decoding
from cardiozoo.io.text.preamble import rate_of

_ROOT = "AnnotatedECG"
_START = re.compile(r"\s*<(\?xml|!--|!DOCTYPE|[\w:.-]+(\s+[\w:.-]+\s*=|>\s*<))", re.IGNORECASE)
_STAMP = re.compile(r"(\d{14})(\.\d+)?([+-]\d{4})?")


def is_xml(opener: Opener) -> bool:
    with decoding(opener) as file:
        return bool(_START.match(file.read(1000).lstrip("\ufeff")))


def is_ecg_xml(opener: Opener) -> bool:
    """Whether it opens like aECG, or like a maker's own XML for an ECG."""
    with decoding(opener) as file:
        root = re.search(r"<([A-Za-z][\w:.-]*)", file.read(2**14))
    return bool(root and re.search("ecg|cardiology", root[1], re.IGNORECASE))


def open_xml(opener: Opener) -> Source:
    series = _parse(opener).findall("component/series")
    rhythms = [one for one in series if _code(one) != "REPRESENTATIVE_BEAT"] or series
    limits.check_count(len(rhythms), limits.BLOCKS, "series")
    found = [block for block in map(_series, rhythms) if block]
    if not found:
        raise InputError("It is an HL7 aECG file with no waveform in it.")
    if all(start is not None for _, start in found):
        found.sort(key=lambda block: block[1] or 0.0)
    return in_sequence([source for source, _ in found], [start for _, start in found])


class _Builder(TreeBuilder):
    """Drops namespaces, and stops at a foreign root or at too many elements."""

    elements = 0

    def start(self, tag: str, attrs: dict[Any, Any], /) -> Element:
        tag = tag.rpartition("}")[2]
        if not self.elements and tag != _ROOT:
            raise foreign.other_xml(tag)
        self.elements += 1
        limits.check_count(self.elements, limits.PARTS, "XML elements")
        return super().start(tag, attrs)

    def end(self, tag: str, /) -> Element:
        return super().end(tag.rpartition("}")[2])


def _parse(opener: Opener) -> Element:
    from defusedxml import DefusedXmlException
    from defusedxml.ElementTree import XMLParser

    parser, size = XMLParser(target=_Builder()), 0
    try:
        with decoding(opener) as file:
            while text := file.read(BLOCK):
                parser.feed(text if size else text.lstrip("\ufeff \t\n"))
                limits.check_count(size := size + len(text), limits.DOCUMENT_BYTES, "bytes of XML")
        return parser.close()
    except DefusedXmlException:
        raise InputError("It declares XML entities, which are never expanded.") from None
    except ParseError as error:
        line = error.position[0]
        raise InputError(f"It is truncated, or not well-formed XML, at line {line}.") from None


def _code(element: Element) -> str:
    code = element.find("code")
    return "" if code is None else code.get("code", "")


def _series(series: Element) -> tuple[Source, float | None] | None:
    """Its leads, and when they start. A set of sequences shares one time axis."""
    began = _instant(series.find("effectiveTime/low"))
    leads: list[Source] = []
    starts: list[float] = []
    dated = began is not None
    for group in series.findall("component/sequenceSet"):
        sequences = group.findall("component/sequence")
        limits.check_channels(len(sequences) - 1)
        clock = next((one for one in sequences if _code(one).startswith("TIME_")), None)
        if clock is None or (step := clock.find("value/increment")) is None:
            raise InputError("Its waveform has no time sequence with an increment, and so no rate.")
        limits.check_rate(fs := rate_of(f"{step.get('value')}", _seconds_in(step)))
        head = clock.find("value/head")
        if head is not None and _code(clock) == "TIME_RELATIVE":
            start = (began or 0.0) + _value(head) * _seconds_in(head)
        else:
            start = _instant(head) or began or 0.0
            dated |= bool(start)
        leads += [_lead(sequence, fs) for sequence in sequences if sequence is not clock]
        starts += [start] * (len(leads) - len(starts))
    if not leads:
        return None
    return at_times(leads, starts), min(starts) if dated else None


def _lead(sequence: Element, fs: float) -> Source:
    name = names.lead_name(re.sub(r"^MDC_(ECG_LEAD_)?", "", _code(sequence)))
    origin, scale = sequence.find("value/origin"), sequence.find("value/scale")
    if scale is None:
        raise InputError(f"Its lead {name} has no scale.")
    unit, offset = units.from_ucum(scale.get("unit", "")), 0.0
    if origin is not None and (offset := _value(origin)):
        if (factor := units.factor(units.from_ucum(origin.get("unit", unit)), unit)) is None:
            raise InputError(f"The origin and the scale of its lead {name} differ in their units.")
        offset *= factor
    digits = _digits(sequence.findtext("value/digits") or "", name)
    unusual = "ECG_LEAD" in _code(sequence) and not names.kind_of(name)  # such as Frank's X
    channel = Channel(name, unit, fs, len(digits), sensor="ECG" if unusual else "")
    return scaled("HL7 aECG", channel, digits, _value(scale), offset)


def _digits(text: str, name: str) -> np.ndarray:
    parts, count = [np.zeros(0)], 0
    for piece in re.finditer(rf"(?s).{{1,{BLOCK}}}\S*", text):
        try:
            parts.append(np.array(piece[0].split(), float))
        except ValueError:
            raise InputError(f"The digits of its lead {name} are not all numbers.") from None
        limits.check_size(count := count + len(parts[-1]), mend="Export a part of it.")
    return np.concatenate(parts)


def _value(quantity: Element) -> float:
    text = quantity.get("value", "")
    if not re.fullmatch(r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d\d?)?\s*", text):
        raise InputError(f"It gives '{text[:40]}' as a waveform's {quantity.tag}.")
    return float(text)


def _seconds_in(quantity: Element) -> float:
    if not (seconds := names.seconds_in(quantity.get("unit", "s"))):
        raise InputError(f"The {quantity.tag} of its times is in no unit of time.")
    return seconds


def _instant(element: Element | None) -> float | None:
    """Seconds since 1970, from YYYYMMDDhhmmss with a fraction and a zone if there are any."""
    if element is None or not (parts := _STAMP.fullmatch(element.get("value", ""))):
        return None
    try:
        moment = datetime.strptime(parts[1] + (parts[3] or "+0000"), "%Y%m%d%H%M%S%z")
    except ValueError:
        return None
    return moment.timestamp() + float(parts[2] or 0)
