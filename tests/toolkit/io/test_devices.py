"""Files from real devices, against the values recorded beside them."""

import json

import numpy as np
import pytest
from picking import found_name

import cardiozoo as cz

WITHOUT_A_RATE = ("max30102_ir.log", "pyppg_one_row.txt", "arduino_leadsoff.txt")
WITHOUT_LISTED_VALUES = ("ecg_and_string.mat",)
REFUSED = {"philips_sierra.xml": "Philips.*Export", "kardia.atc": "Kardia.*Convert"}
CHECKED_CHANNEL = {"dicom_waveform.dcm": "II", "opensignals_bvp.txt": "CH1"}


def test_every_device_gives_its_values_or_its_refusal(data):
    for name, expected in json.loads((data / "devices/expected.json").read_text()).items():
        path = data / "devices" / name
        if name in REFUSED:
            with pytest.raises(cz.InputError, match=REFUSED[name]):
                cz.read(path)
            continue
        recording = cz.read(path, fs=expected["fs"] if name in WITHOUT_A_RATE else None)
        values = recording[CHECKED_CHANNEL.get(name) or next(iter(recording))].values
        samples = 2000 if "two_blocks" in name else expected["samples"] - expected.get("missing", 0)
        assert (recording.fs, np.isfinite(values).sum()) == (expected["fs"], samples), name
        if name not in WITHOUT_LISTED_VALUES:
            np.testing.assert_allclose(
                values[:3], expected["first_values"], atol=1e-4, err_msg=name
            )
        assert found_name(recording, "ecg") != "DI"
