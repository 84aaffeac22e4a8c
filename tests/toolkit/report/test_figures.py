import json

import numpy as np
import pytest
import xarray as xr
from reported import ABP, BEATS, ECG, PAUSED, WIDE, changed, findings
from synthetic import NORMAL, PULSE, VENTRICULAR, noisy, waves

import cardiozoo as cz
from cardiozoo.analyses.review.analysis import reviewed
from cardiozoo.report.figures import as_columns


def test_the_figures_hold_the_simulated_values(clean):
    figures, intervals = clean["figures"].to_dataset().to_dataframe(), np.diff(BEATS)
    truths = {
        "beats": (len(BEATS), 0),
        "rate": (60 / np.median(intervals), 0.5),
        "sdnn": (1000 * intervals.std(ddof=1), 1),
        "rmssd": (1000 * np.sqrt(np.mean(np.diff(intervals) ** 2)), 1),
        "qt": (390, 100),
    }
    for name, (truth, widest) in truths.items():
        low, high = figures.loc[name, ["low", "high"]]
        assert low <= truth <= high <= low + widest, name
    spectrum = clean["variability"].to_dataset()
    power = spectrum["density"].sel(frequency=slice(0.15, 0.4)).integrate("frequency")
    assert power == pytest.approx(spectrum["hf"].median().item(), rel=0.05)


def test_quality_is_the_simulated_signal_to_noise_ratio(troubled):
    quality = troubled["quality"].to_dataset().swap_dims(window="start")["snr"].sel(channel="V3")
    quiet, loud = (quality.sel(start=slice(at, at + 6)).median() for at in (20, 31))
    in_band = np.sqrt(35 / 125)  # of white noise
    assert quiet == pytest.approx(20 * np.log10(1.1 / np.sqrt(8) / (0.03 * in_band)), abs=3)
    assert loud == pytest.approx(quiet - 20 * np.log10(0.7 / 0.03), abs=3)


def test_a_pause_has_no_quality(troubled):
    quality = troubled["quality"].to_dataset().swap_dims(window="start")["snr"].sel(channel="V1")
    unrated = quality["start"].values[quality.isnull()]
    assert BEATS[PAUSED[0] - 1] < unrated.min() <= unrated.max() < BEATS[PAUSED[-1]]


def test_a_variant_that_keeps_the_noise_does_not_hide_it(clean):
    x = noisy(ECG, 0.7 * (abs(np.arange(len(ECG)) / 250 - 35) < 5))
    result = changed(clean, "smoothed", slice(None), ecg=x)
    result.attrs["model"] = "keeps_all"
    found = findings(changed(result, "observed_data", slice(None), ecg=x))
    np.testing.assert_allclose(found["noise", "II"], [[30, 40]], atol=2)


def test_the_typical_pulse_is_of_the_beats_that_have_one(clean):
    result = changed(clean, "beats", (BEATS > 19) & (BEATS < 41), pulse_prob=0.0)
    result = changed(result, "observed_data", slice(250 * 20, 250 * 40), abp=ABP[5000:10000] / 50)
    assert result["shapes"]["low"].sel(channel="ABP").min() > 72


def test_each_shape_has_its_typical_beat(troubled):
    shapes = troubled["shapes"].to_dataset().sel(channel="V2", lag=slice(-0.1, 0.3))
    np.testing.assert_array_equal(shapes["count"], [len(BEATS) - len(WIDE) - 4, len(WIDE)])
    for median, truth in zip(shapes["median"], (NORMAL, VENTRICULAR), strict=True):
        drawn = np.interp(1 + shapes["lag"], np.arange(500) / 250, waves([1], 2, shape=truth))
        np.testing.assert_allclose(median, drawn, atol=0.12)


def test_an_early_beat_stays_out_of_the_band_of_the_one_before(troubled):
    usual = troubled["shapes"].to_dataset().sel(channel="V1", shape_id=0)
    assert (usual["high"] - usual["low"]).sel(lag=slice(0.4, None)).max() < 0.15


def test_medians_come_from_usual_beats(clean):
    rows = np.arange(len(BEATS)) % 10 >= 4  # most of them
    result = changed(clean, "beats", rows, normal_prob=0.0, interval=0.5, ptt=0.4, sbp=50.0)
    for own in (result, result.drop_nodes("figures")):
        columns = as_columns(own)
        assert columns["unusual beats"] == rows.sum()
        assert columns["rate (bpm)"] == pytest.approx(70, abs=1.5)
        assert columns["transit time (ms)"] == pytest.approx(225, abs=10)
        assert columns["systolic"] == pytest.approx(120, abs=3)


def test_the_rate_in_bigeminy_is_that_of_all_beats(clean):
    result = changed(clean, "beats", slice(1, None, 2), normal_prob=0.0, interval=0.5)
    assert as_columns(result)["rate (bpm)"] == pytest.approx(120 / (0.5 + 60 / 70), abs=1.5)


def test_the_rate_in_fibrillation_is_that_of_all_beats(clean):
    intervals = np.resize([0.5, 0.6, 1.3], len(BEATS))
    result = changed(clean, "beats", slice(None), irregular_prob=0.99, interval=intervals)
    assert as_columns(result)["rate (bpm)"] == pytest.approx(60 / intervals.mean())


def test_a_ppg_has_no_systolic_pressure(clean):
    result = clean.copy()
    result.attrs["channels"] = json.dumps(["II", "PLETH"])
    assert set(as_columns(clean)) - set(as_columns(reviewed(result))) == {
        name + end for name in ("systolic", "diastolic") for end in ("", " low", " high")
    }


@pytest.mark.slow
def test_a_pulse_is_judged_by_its_timing_and_may_have_no_beats(tmp_path):
    beats = BEATS - 0.3 * (np.arange(len(BEATS)) == 40)
    pulse = noisy(75 + waves(beats, 70, shape=PULSE), 1.0)
    result = cz.analyze(xr.Dataset({"PPG": ("time", pulse)}), 250)
    assert (result.attrs["warnings"], as_columns(result)["unusual beats"]) == ("[]", 1)
    assert result["beats"]["normal_prob"].argmin("beat") == 40
    assert as_columns(result)["tracked rate (bpm)"] == pytest.approx(70, abs=2)
    paused = waves(BEATS[(BEATS < 30) | (BEATS > 40)], 70, shape=PULSE)
    found = findings(cz.analyze(xr.Dataset({"PPG": ("time", noisy(75 + paused, 6.0))}), 250))
    np.testing.assert_allclose(found["no_beats", ""], [[30, 40]], atol=1)
    moving = as_columns(doubted := changed(result, "rate", slice(None), bpm=120.0))
    assert not {"rate (bpm)", "SDNN (ms)", "unusual beats"} & moving.keys()
    cz.write_report(doubted, tmp_path / "moving.html")
    assert "SDNN" not in (tmp_path / "moving.html").read_text("utf-8")
    assert moving["beats"] == pytest.approx(137, abs=5) and not doubted["shapes"].sizes["shape_id"]
    assert moving["beats low"] <= len(BEATS) and moving["beats high"] == pytest.approx(137, abs=5)
    result = cz.analyze(xr.Dataset({"BCG": ("time", noisy(0 * pulse, 1.0))}), 250)
    cz.write_report(result, tmp_path / "empty.html")
    assert "None was found throughout" in (tmp_path / "empty.html").read_text("utf-8")
