"""DICOM waveforms (PS3.3 C.10.9), parsed by pydicom."""

import mmap
import re
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from cardiozoo.errors import InputError
from cardiozoo.io import extras, limits, names, units
from cardiozoo.io.packing import Inflating
from cardiozoo.io.source import Channel, Source, scaled
from cardiozoo.io.stretches import at_times

_TYPES = {"SB": "i1", "SS": "i2", "SL": "i4", "SV": "i8"}
_TYPES |= {"UB": "u1", "US": "u2", "UL": "u4", "UV": "u8"}
# SCP-ECG's numbers for the leads, which the codes of ISO 11073 keep.
_LEADS = dict(enumerate("I II V1 V2 V3 V4 V5 V6".split(), 1))
_LEADS |= dict(enumerate("III aVR aVL aVF".split(), 61))
_ONE_BEAT = re.compile(r"median|averag|represent|template|typical", re.IGNORECASE)


def is_dicom(magic: bytes) -> bool:
    return magic[128:132] == b"DICM"


def holds_waveform(magic: bytes) -> bool:
    """Whether the file's header gives one of the waveforms' classes of object."""
    return is_dicom(magic) and b"1.2.840.10008.5.1.4.1.1.9." in magic


def open_dicom(path: Path) -> Source:
    pydicom = extras.require("pydicom", "dicom", "DICOM files")
    with warnings.catch_warnings(action="ignore"):  # on faults in fields that are not used
        dataset = _parse(pydicom, path)
        groups = list(dataset.get("WaveformSequence") or ())
        if not groups:
            raise InputError(
                "It holds no DICOM waveform: it may be an image, a report or a PDF. Export the ECG "
                "as a DICOM waveform or as HL7 aECG."
            )
        limits.check_count(len(groups), limits.BLOCKS, "groups of channels")
        order = ">" if dataset.original_encoding[1] is False else "<"
        placed = [channel for group in _rhythms(groups) for channel in _channels(group, order)]
    return at_times([source for source, _ in placed], [start for _, start in placed])


def _parse(pydicom: Any, path: Path) -> Any:
    """From a map of the file, which unlike the file allocates nothing for a false length."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        limits.check_count(len(content), limits.DOCUMENT_BYTES, "bytes in a DICOM file")
        pydicom.filereader.read_preamble(content, force=True)
        meta = pydicom.filereader.read_dataset(
            content, False, True, stop_when=lambda tag, *_: tag.group != 2
        )
        if meta.get("TransferSyntaxUID") == pydicom.uid.DeflatedExplicitVRLittleEndian:
            _check_deflated(content)
        content.seek(0)
        try:
            return pydicom.dcmread(content, stop_before_pixels=True, force=True)
        except (EOFError, OSError):
            raise InputError("The file is truncated, or is not DICOM.") from None


def _check_deflated(content: Any) -> None:
    """pydicom unpacks all at once."""
    stream, size = Inflating(content, len(content), -zlib.MAX_WBITS), 0
    while block := stream.read(2**20):
        size += len(block)
        limits.check_count(size, limits.DOCUMENT_BYTES, "bytes in a DICOM file")
        mend = "Save it without compression."
        limits.check_inflation(len(content), size, limits.FREE_DOCUMENT_BYTES, mend)


def _number(item: Any, keyword: str, default: float | None = None) -> float:
    value = item.get(keyword)
    if value in (None, "") and default is not None:
        return default
    try:
        return float(value)
    except (TypeError, ValueError):
        raise InputError(f"Its waveform gives no number as its {keyword}.") from None


def _rhythms(groups: list[Any]) -> list[Any]:
    """Without the median beats that a cart derives, unless there is nothing else."""

    def seconds(group: Any) -> float:
        limits.check_rate(fs := _number(group, "SamplingFrequency"))
        return _number(group, "NumberOfWaveformSamples") / fs

    def is_one_beat(group: Any) -> bool:
        derived = group.get("WaveformOriginality") == "DERIVED" and seconds(group) < longest / 2
        return derived or bool(_ONE_BEAT.search(str(group.get("MultiplexGroupLabel", ""))))

    longest = max(map(seconds, groups))
    return [group for group in groups if not is_one_beat(group)] or groups


def _channels(group: Any, order: str) -> list[tuple[Source, float]]:
    """Each channel of a multiplex group, and the second at which it starts."""
    fs, length = _number(group, "SamplingFrequency"), int(_number(group, "NumberOfWaveformSamples"))
    definitions = group.get("ChannelDefinitionSequence") or ()
    limits.check_channels(count := int(_number(group, "NumberOfWaveformChannels")))
    if not 0 < count == len(definitions):
        raise InputError(f"Its waveform has {count} channels, but describes {len(definitions)}.")
    if (kind := _TYPES.get(str(group.get("WaveformSampleInterpretation")))) is None:
        raise InputError("Its waveform is coded as audio. Export the samples as CSV or EDF.")
    dtype, content = np.dtype(order + kind), group.get("WaveformData") or b""
    if _number(group, "WaveformBitsAllocated", 8 * dtype.itemsize) != 8 * dtype.itemsize:
        raise InputError("Its waveform's bits a sample contradict the type of its samples.")
    if len(content) < length * count * dtype.itemsize:
        raise InputError("The file is truncated: its waveform has fewer samples than it promises.")
    counts = np.frombuffer(content, dtype, length * count).reshape(length, count)
    if len(padding := group.get("WaveformPaddingValue") or b"") >= dtype.itemsize:
        counts = np.ma.masked_equal(counts, np.frombuffer(padding, dtype, 1)[0], copy=False)
    start = _number(group, "MultiplexGroupTimeOffset", 0.0) / 1000
    placed = []
    for stored, item in zip(counts.T, definitions, strict=True):
        scale = _number(item, "ChannelSensitivity", 1.0)
        scale *= _number(item, "ChannelSensitivityCorrectionFactor", 1.0)
        source = scaled(
            "DICOM",
            _channel(item, fs, length),
            stored,
            scale,
            _number(item, "ChannelBaseline", 0.0),
        )
        skew = _number(item, "ChannelTimeSkew", _number(item, "ChannelSampleSkew", 0.0) / fs)
        delay = skew + _number(item, "ChannelOffset", 0.0)
        placed.append((source, start + int(delay * fs * (1 + 1e-9)) / fs))  # whole samples only
    return placed


def _channel(item: Any, fs: float, length: int) -> Channel:
    origin, unit = (
        (item.get(keyword) or [{}])[0]
        for keyword in ("ChannelSourceSequence", "ChannelSensitivityUnitsSequence")
    )
    code = re.fullmatch(r"(?:5\.6\.3-9-|2:)(\d+)", str(origin.get("CodeValue", "")))
    meaning = names.lead_name(str(origin.get("CodeMeaning") or ""))
    meaning = _LEADS.get(int(code[1]), meaning) if code else meaning
    name = names.lead_name(str(item.get("ChannelLabel") or "")) or meaning
    sensor = meaning if names.kind_of(meaning) and not names.kind_of(name) else ""
    calibrated = item.get("ChannelSensitivity") not in (None, "")
    spelled = units.from_ucum(str(unit.get("CodeValue") or "")) if calibrated else ""
    return Channel(name, spelled, fs, length, sensor)
