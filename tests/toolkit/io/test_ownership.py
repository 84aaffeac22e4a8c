"""Which of a file's arrays a rate or a unit describes."""

import numpy as np
import pytest
from scipy.io import savemat

import cardiozoo as cz

ECG, PPG = np.random.default_rng(0).normal(size=(2, 200))
pytestmark = pytest.mark.usefixtures("quick_matlab")


@pytest.mark.parametrize(
    "variables",
    [
        {"ecg": {"y": ECG, "fs": 200}, "ppg": {"y": PPG[:100], "fs": 100}},
        {"ecg": ECG, "ppg": PPG[:100], "fs_ecg": 200, "fs_ppg": 100, "fs_original": 1000},
        {"ecg": ECG, "ppg": PPG[:100], "ecg_fs": 200, "ppg_fs": 100},
        {"ecg": ECG, "ppg": PPG[:100], "param": {"samplingrate": {"ecg": 200, "ppg": 100}}},
    ],
)
def test_each_signal_has_its_own_rate(tmp_path, variables):
    savemat(path := tmp_path / "r.mat", variables)
    ecg, ppg = cz.read(path).values()
    assert (ecg.fs, ppg.recorded_fs) == (200, 100)
    np.testing.assert_array_equal([ecg[::2], ppg[::2]], [ECG[::2], PPG[:100]])


@pytest.mark.parametrize(
    "other", [{"acc": {"y": PPG[:50], "fs": 50}}, {"acc": PPG[:50], "acc_fs": 50}]
)
def test_the_rate_of_another_signal_is_not_borrowed(tmp_path, other):
    savemat(path := tmp_path / "r.mat", {"ecg": ECG} | other)
    with pytest.raises(cz.InputError, match="--fs"):
        cz.read(path)


def test_units_stay_in_their_struct_and_a_rate_may_be_text(tmp_path):
    signals = {"ecg": {"y": ECG, "units": "mV"}, "abp": {"y": PPG, "units": "mmHg"}}
    savemat(path := tmp_path / "r.mat", signals | {"header": {"fs": "200 Hz"}})
    assert [(c.units, c.fs) for c in cz.read(path).values()] == [("mV", 200), ("mmHg", 200)]


def test_a_header_may_hold_times_and_events(tmp_path):
    header = {"fs": 200, "labels": ["II", "V5"], "t": np.arange(200) / 200, "marks": ECG[:60]}
    savemat(path := tmp_path / "r.mat", {"data": [ECG, PPG], "header": header})
    assert list(cz.read(path)) == ["II", "V5"]


def test_an_interval_without_units_is_noted(tmp_path):
    np.savez(path := tmp_path / "r.npz", data=ECG, isi=5)
    assert (cz.read(path).fs, "in ms" in cz.read(path).notes) == (200, True)


def test_arrays_of_one_length_share_a_rate(tmp_path):
    np.savez(path := tmp_path / "r.npz", ecg=ECG, resp=PPG, ecg_fs=200)
    assert cz.read(path)["resp"].fs == 200
