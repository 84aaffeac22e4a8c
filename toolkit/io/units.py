"""Converts between the units in which one signal may be stored."""

_SIZES = (
    {"v": 1e9, "volt": 1e9, "volts": 1e9, "mv": 1e6, "uv": 1e3, "μv": 1e3, "nv": 1.0},
    {"pa": 1.0, "hpa": 100.0, "kpa": 1e3, "mmhg": 133.322387415, "cmh2o": 98.0665},
)
_UCUM = {"mm[Hg]": "mmHg", "cm[H2O]": "cmH2O", "1": ""}


def factor(source: str, target: str) -> float | None:
    """What turns values in `source` units into `target` units, if anything does."""
    source, target = (text.casefold().replace(" ", "") for text in (source, target))
    if source == target:
        return 1.0
    return next((s[source] / s[target] for s in _SIZES if source in s and target in s), None)


def from_ucum(code: str) -> str:
    """The usual spelling of a unit's code in DICOM or HL7."""
    return _UCUM.get(code, code)
