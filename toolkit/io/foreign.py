"""Names the formats that are known but not read, and what to export in their place."""

import re
from pathlib import Path

from cardiozoo.errors import InputError

_ANY = "Export the samples as CSV or EDF"
_CART = "Export the ECG as HL7 aECG or DICOM"
UNREADABLE = (
    "It could not be read: it is incomplete, or uses a part of its format that cardiozoo does not "
    f"know. {_ANY}."
)
_BY_CONTENT = {
    rb"ALIVE\0": "a Kardia (AliveCor) ATC file. Convert it to EDF or CSV",
    rb".{16}SCPECG": f"an SCP-ECG file. {_CART}",
    rb"ISHNE1\.0": "an ISHNE Holter file. Export it as EDF or WFDB",
    rb"@.MFR ": f"an MFER file. {_ANY}",
    rb"CFWB": "a LabChart binary file. Export it from LabChart as text or MATLAB",
    rb"TDSm": f"a LabVIEW TDMS file. {_ANY}",
    rb"XDF:": f"a Lab Streaming Layer XDF file. {_ANY}",
    rb"GDF \d": f"a GDF file. {_ANY}",
    rb"VITA.\0": f"a VitalDB file. {_ANY}",
    rb".{8}\.FIT": f"a Garmin FIT file. {_ANY}",
    rb"Brain ?Vision Data Exchange": f"a BrainVision file. {_ANY}",
    rb"RIFF.{4}WAVE|fLaC": f"a sound file. {_ANY}",
    rb"ARROW1|FEA1": "an Arrow or Feather file. Save it as Parquet or CSV",
    rb"SQLite format 3": f"an SQLite database. {_ANY}",
    rb"CDF[\x01\x02\x05]": f"a netCDF file. {_ANY}",
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Office file. Save it as xlsx or CSV",
    rb"PK\x03\x04.{26}mimetype.{16}oasis": "an OpenDocument file. Save it as xlsx or CSV",
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!|.{257}ustar": "an archive. Unpack it",
    rb"%PDF": f"a PDF. {_ANY}",
    rb"\x89PNG|\xff\xd8\xff": f"a picture. {_ANY}",
    rb"\x80[\x04\x05]\x95": "a pickle, which could run code. Save the samples as NPY or CSV",
}
_BY_ENDING = {
    ".adicht": "a LabChart document. Export it from LabChart as text or MATLAB",
    ".smr": "a Spike2 file. Export it from Spike2 as spreadsheet text or EDF",
    ".smrx": "a Spike2 file. Export it from Spike2 as spreadsheet text or EDF",
    ".xlsb": "a binary Excel workbook. Save it as xlsx or CSV",
    ".scp": f"an SCP-ECG file. {_CART}",
}
# Among its samples stand codes for triggers, which would be read as spikes.
_SIEMENS = "a Siemens scanner's physiological log. Convert it to BIDS"
_BY_XML_ROOT = {
    "restingecgdata": f"a Philips Sierra ECG XML file. {_CART}",
    "RestingECG": f"a GE MUSE XML file. {_CART}",
    "CardiologyXML": f"a GE CardioSoft XML file. {_CART}",
    "HealthData": "Apple Health's index. Read the CSV files in its folder electrocardiograms",
    "Workbook": "an Excel XML workbook. Save it as xlsx or CSV",
    "html": "a web page. If a download gave it, fetch the file itself",
}


def refuse_known(path: Path, magic: bytes) -> None:
    for pattern, what in _BY_CONTENT.items():
        if re.match(pattern, magic, re.DOTALL):
            raise InputError(f"It is {what}.")
    suffix = path.suffix.lower()
    if suffix in _BY_ENDING:
        raise InputError(f"It is {_BY_ENDING[suffix]}.")
    if suffix in (".puls", ".resp", ".ecg", ".ext") and re.match(rb"1 (1 )?2 \d+ \d+ ", magic):
        raise InputError(f"It is {_SIEMENS}.")
    if suffix == ".json" and magic.lstrip().startswith(b"{"):
        raise InputError(f"It is JSON. If it is a sidecar, name the file beside it. Else: {_ANY}.")


def other_xml(root: str) -> InputError:
    what = _BY_XML_ROOT.get(root, f"XML of the kind <{root[:40]}>, and not HL7 aECG. {_CART}")
    return InputError(f"It is {what}.")
