"""DICOM waveforms, HL7 aECG, and the formats that are only named."""

import gzip

import numpy as np
import pydicom
import pytest
from pydicom import uid

import cardiozoo as cz
from cardiozoo.cohort.finding import find_recordings

COUNTS = np.array([[10, -20], [30, 40], [-50, 60], [7, 8]])
NAN = np.nan


def item(**fields):
    dataset = pydicom.Dataset()
    dataset.update(fields)
    return dataset


def lead(code, meaning, units="uV", **fields):
    return item(
        ChannelSourceSequence=[item(CodeValue=code, CodeMeaning=meaning)],
        ChannelSensitivityUnitsSequence=[item(CodeValue=units)],
        **{"ChannelSensitivity": 1} | fields,
    )


def group(counts, leads, fs=100, dtype="<i2", **fields):
    return item(
        NumberOfWaveformChannels=len(leads),
        NumberOfWaveformSamples=len(counts),
        SamplingFrequency=fs,
        ChannelDefinitionSequence=leads,
        WaveformBitsAllocated=16,
        WaveformSampleInterpretation="SS",
        WaveformData=counts.astype(dtype).tobytes(),
        **fields,
    )


def write_dicom(path, groups, syntax=uid.ExplicitVRLittleEndian):
    dataset = item(SOPClassUID=uid.GeneralECGWaveformStorage, SOPInstanceUID="1.2")
    dataset.update({"PatientName": "Mustermann", "WaveformSequence": groups})
    dataset.file_meta = pydicom.FileMetaDataset(item(TransferSyntaxUID=syntax))
    pydicom.dcmwrite(path, dataset, enforce_file_format=True)
    return path


@pytest.mark.parametrize(
    ("syntax", "dtype"),
    [
        (uid.ImplicitVRLittleEndian, "<i2"),
        (uid.DeflatedExplicitVRLittleEndian, "<i2"),
        (uid.ExplicitVRBigEndian, ">i2"),
    ],
)
def test_dicom_calibration_and_padding(tmp_path, syntax, dtype):
    scaling = {"ChannelSensitivityCorrectionFactor": 0.5, "ChannelBaseline": 100}
    leads = [
        lead("5.6.3-9-2", "Ableitung zwei", ChannelSensitivity=5, **scaling),
        lead("G-DB22", "Aortic pressure waveform", "mm[Hg]", ChannelLabel="P1"),
    ]
    rhythm = group(COUNTS, leads, dtype=dtype, WaveformPaddingValue=np.array(60, dtype).tobytes())
    median = group(COUNTS[:1], leads, dtype=dtype, WaveformOriginality="DERIVED")
    recording = cz.read(write_dicom(tmp_path / "IM0001", [median, rhythm], syntax))
    assert {name: c.units for name, c in recording.items()} == {"II": "uV", "P1": "mmHg"}
    expected = [COUNTS[:, 0] * 2.5 + 100, [-20, 40, NAN, 8]]
    np.testing.assert_array_equal(recording.to_dataarray(), expected)
    assert find_recordings(tmp_path, tmp_path / "out").recordings == [tmp_path / "IM0001"]
    assert "Aortic" in recording["P1"].sensor
    assert "Mustermann" not in str(recording.to_dict(data=False))


def test_dicom_groups_lie_at_their_own_times_and_rates(tmp_path):
    first, second = lead("2:1", "Lead I"), lead("x", "Lead aVR")
    groups = [
        group(COUNTS[:, :1], [first]),
        group(COUNTS[:2], [first, second], MultiplexGroupTimeOffset=60),
        group(COUNTS[:, 1:], [lead("y", "Pleth")], fs=50),
    ]
    path = write_dicom(tmp_path / "r.dcm", groups)
    expected = [[10, 30, -50, 7, NAN, NAN, 10, 30], [*[NAN] * 6, -20, 40]]
    np.testing.assert_array_equal(
        cz.read(path, channels=["Lead I", "aVR"]).to_dataarray(), expected
    )
    slow = cz.read(path, channels=["Pleth"])
    assert (slow.fs, slow["Pleth"].values.tolist()) == (50, [-20, 40, 60, 8])


def test_dicom_refusals(tmp_path):
    with pytest.raises(cz.InputError, match="no DICOM waveform"):
        cz.read(write_dicom(tmp_path / "r.dcm", []))
    path = write_dicom(tmp_path / "r.dcm", [group(COUNTS, [lead("2:1", "I")] * 2)])
    path.write_bytes(path.read_bytes()[:-6])
    with pytest.raises(cz.InputError, match="truncated"):
        cz.read(path)


def sequences(time, head, step='value="0.01" unit="s"', origin='value="0" unit="uV"', **leads):
    parts = [f'<code code="TIME_{time}"/><value><head {head}/><increment {step}/></value>']
    parts += [
        f'<code code="MDC_ECG_LEAD_{name}"/><value><origin {origin}/>'
        f'<scale value="2.5" unit="uV"/><digits>{digits}</digits></value>'
        for name, digits in leads.items()
    ]
    inner = "".join(f"<component><sequence>{part}</sequence></component>" for part in parts)
    return f"<component><sequenceSet>{inner}</sequenceSet></component>"


def aecg(*series):
    inner = "".join(
        f'<component><series><code code="RHYTHM"/>{s}</series></component>' for s in series
    )
    return f'<?xml version="1.0"?>\n<AnnotatedECG xmlns="urn:hl7-org:v3">{inner}</AnnotatedECG>'


@pytest.mark.parametrize("pack", [str.encode, lambda text: gzip.compress(text.encode("utf-16"))])
def test_aecg_scales_its_rhythm_and_skips_derived_beats(tmp_path, pack):
    options = {"step": 'value="2" unit="ms"', "origin": 'value="0.1" unit="mV"'}
    rhythm = sequences("RELATIVE", 'value="0"', II="2 -4\n 6", AVR="0 0 2", **options)
    beat = sequences("RELATIVE", 'value="0"', II="9 9 9 9 9")
    derived = f"<derivation><derivedSeries>{beat}</derivedSeries></derivation>"
    (path := tmp_path / "r.xml").write_bytes(pack(aecg(rhythm + derived)))
    recording = cz.read(path)
    assert (recording.fs, list(recording), recording["II"].units) == (500, ["II", "aVR"], "uV")
    np.testing.assert_array_equal(recording.to_dataarray(), [[105, 90, 115], [100, 100, 105]])


def test_aecg_sets_and_series_lie_at_their_own_times(tmp_path):
    def at(fraction, **leads):
        return sequences("ABSOLUTE", f'value="20240229120000.{fraction}"', **leads)

    (path := tmp_path / "r.xml").write_text(
        aecg(at("060", I="8"), at("000", I="2 4") + at("020", V1="6 6"))
    )
    expected = [[5, 10, NAN, NAN, NAN, NAN, 20], [NAN, NAN, 15, 15, NAN, NAN, NAN]]
    np.testing.assert_array_equal(cz.read(path).to_dataarray(), expected)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('<?xml version="1.0"?><restingecgdata/>'.encode("utf-16"), "Philips.*HL7 aECG or DICOM"),
        (b"<RestingECG>\n<Waveform/></RestingECG>", "GE MUSE.*HL7 aECG"),
        (b"ALIVE\0\0\0\3\0\0\0info", "Kardia.*EDF"),
        (bytes(16) + b"SCPECG", "SCP-ECG"),
        (b"ISHNE1.0\0\0", "ISHNE"),
        (b"\xd0\xcf\x11\xe0\0", "Save it as xlsx"),
        (gzip.compress(b"\x93NUMPY"), "Unpack it"),
        (aecg().encode(), "no waveform"),
        (aecg().encode()[:-5], "not well-formed XML, at line 2"),
        (bytes(range(200)), "no other format"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_read_is_named(tmp_path, content, cause):
    (tmp_path / "r").write_bytes(content)
    with pytest.raises(cz.InputError, match=cause) as caught:
        cz.read(tmp_path / "r")
    assert "damaged" not in str(caught.value)
