import pytest
import xarray as xr
from picking import found_name, pick_channel

import cardiozoo as cz


def recording(names):
    return xr.Dataset({name: ("time", [0.0]) for name in names.split("|")})


@pytest.mark.parametrize(
    ("kind", "names", "expected"),
    [
        ("ecg", "i|ii|iii|v5", "ii"),
        ("ecg", "V5|MLII", "MLII"),
        ("ecg", "ECG I|ECG II", "ECG II"),
        ("ecg", "ECG1|ECG2", "ECG1"),
        ("ecg", "EEG Fpz|ECG HR|ekg_raw", "ekg_raw"),
        ("ecg", "EMG|ECG (.05 - 150 Hz)", "ECG (.05 - 150 Hz)"),
        ("ecg", "RESP|MCL1", "MCL1"),
        ("ecg", "x|Lead aVF", "Lead aVF"),
        ("ecg", "I1|I2|O1|heart rate", None),
        ("pulse", "PLETH|PAP|ART", "ART"),
        ("pulse", "II|ABPMean|ABP Sys|NBP|Pleth", "Pleth"),
        ("pulse", "II|artifact|CVP|PULSE", None),
        ("scg", "ECG|SCG_z", "SCG_z"),
        ("bcg", "ECG|bcg", "bcg"),
    ],
)
def test_usual_names(kind, names, expected):
    assert found_name(recording(names), kind) == expected


def test_a_lone_channel_serves_unless_it_is_something_else():
    assert pick_channel(recording("A0"), "ecg").name == "A0"
    with pytest.raises(cz.InputError, match="--channel: PLETH"):
        pick_channel(recording("PLETH"), "ecg")


def test_ambiguity_lists_the_channels():
    with pytest.raises(cz.InputError, match="--channel: A0, A1"):
        pick_channel(recording("A0|A1"), "ecg")
    with pytest.raises(cz.InputError, match=r"more than one channel 'Ab'.*ab, AB"):
        pick_channel(recording("ab|AB"), "ecg", "Ab")


def test_a_name_may_differ_in_case_or_carry_units():
    assert pick_channel(recording("A0|ECG"), "ecg", "a0 (mV)").name == "A0"


def test_a_socket_is_known_by_its_sensor(tmp_path):
    facts = '{"column": ["nSeq", "A1", "A2"], "label": ["A1", "A2"], "sensor": ["EDA", "ECG"]}'
    (tmp_path / "r.txt").write_text(f"# {facts}\n# EndOfHeader\n0\t5\t7\n1\t6\t9\n")
    assert pick_channel(cz.read(tmp_path / "r.txt", fs=100), "ecg").values.tolist() == [7, 9]
