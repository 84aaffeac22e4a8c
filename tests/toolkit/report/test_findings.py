import json

import numpy as np
import pytest
from reported import ABP, BEATS, ECG, PAUSED, WIDE, changed, findings

from cardiozoo.analyses.common.spans import listed, merged, outside, share_within
from cardiozoo.analyses.review.clipping import flat_tops
from cardiozoo.report.figures import as_columns


def test_a_clean_recording_opens_with_no_warning(folder, clean):
    assert (clean.attrs["warnings"], findings(clean)) == ("[]", {})
    assert "warning" not in (folder / "printed.txt").read_text("utf-8")
    assert "Warnings" not in (folder / "bed7.report.html").read_text("utf-8")


def test_each_trouble_is_found_with_its_times(troubled):
    expected = {
        ("lost", "II"): [[0, 70]],
        ("lost", "V2"): [[10, 14]],
        ("noise", "V3"): [[30, 40]],
        ("noise", "V4"): [[60, 70]],
        ("no_beats", ""): [BEATS[[PAUSED[0] - 1, PAUSED[-1] + 1]]],
        ("unusual", ""): [BEATS[[WIDE[0], PAUSED[-1] + 1]]],  # the last is late
    }
    found = findings(troubled)
    assert found.keys() == expected.keys()
    for key, spans in expected.items():
        np.testing.assert_allclose(found[key][[0, -1], [0, 1]], spans[0], atol=2, err_msg=str(key))
    warnings = " ".join(json.loads(troubled.attrs["warnings"]))
    assert "in II throughout" in warnings
    assert "in V2 at 0:10–0:14 (6% of the time)" in warnings


@pytest.mark.parametrize(
    ("values", "key"),
    [
        ({"irregular_prob": 0.99}, ("irregular", "")),
        ({"probability": 0.7}, ("doubtful", "")),
        ({"pulse_prob": 0.1}, ("no_pulse", "ABP")),
        ({"odd_prob": 0.9}, ("run", "")),
    ],
)
def test_findings_follow_the_posterior(clean, values, key):
    found = findings(changed(clean, "beats", slice(20, 31), **values))
    assert list(found) == [key]
    np.testing.assert_allclose(found[key][[0, -1], [0, 1]], BEATS[[20, 30]], atol=0.01)


@pytest.mark.parametrize("rows", [slice(20, 45), slice(None)])
def test_jumping_transit_times_are_flagged_and_left_out(clean, rows):
    ptt = np.resize([0.3, 0.4], len(BEATS[rows]))
    result = changed(clean, "beats", rows, ptt=ptt)
    spans, figures = findings(result)["jumpy_transit", "ABP"], as_columns(result)
    np.testing.assert_allclose(spans, [BEATS[rows][[0, -1]]], atol=2)
    expected = as_columns(clean)["transit time (ms)"] if rows.start else None
    assert figures.get("transit time (ms)") == pytest.approx(expected, abs=0.2)
    assert ("No median transit time" in result.attrs["notes"]) == (expected is None)


def test_a_clipped_pressure_is_flagged_and_left_out(clean):
    pressure = np.minimum(ABP + 20 * (np.arange(len(ABP)) > 250 * 20), 130)
    found = findings(result := changed(clean, "observed_data", slice(None), abp=pressure))
    assert list(found) == [("clipped", "ABP")]
    np.testing.assert_allclose(found["clipped", "ABP"], [[20, BEATS[-1]]], atol=1.2)
    assert not {"systolic", "transit time (ms)"} & as_columns(result).keys()


def test_a_clipped_ecg_is_only_a_note(clean):
    result = changed(clean, "observed_data", slice(None), ecg=np.minimum(ECG, 0.7))
    assert ("clipped", "II") not in findings(result)
    assert "cut off in II throughout" in result.attrs["notes"]


@pytest.mark.parametrize("step", [0.01, 0.5, 3.0])
def test_round_crests_of_one_height_are_not_clipped(step):
    for height in np.linspace(20, 20 + step, 7):
        x = step * np.round(height * np.sin(np.arange(5000) / 30) / step)
        assert not len(flat_tops(x))
        assert len(flat_tops(np.maximum(x, -6))) == 26  # one for each trough


def test_beats_are_missing_only_where_every_lead_is_lost(troubled):
    result = changed(troubled, "observed_data", slice(250 * 12, 250 * 20), ecg=np.nan)
    assert ("all_lost", "") not in findings(result)
    for name in result["other_channels"].data_vars:
        result = changed(result, "other_channels", slice(250 * 16, 250 * 24), **{name: np.nan})
    np.testing.assert_allclose(findings(result)["all_lost", ""], [[16, 20]], atol=0.01)


def test_a_gap_in_every_lead_is_told_once_and_has_no_rhythm(clean):
    result = changed(clean, "beats", slice(20, 51), irregular_prob=0.99)
    result.attrs["warnings"] = "[]"
    result = changed(result, "observed_data", slice(250 * 28, 250 * 32), ecg=np.nan)
    expected = [[BEATS[20], 28], [32, BEATS[50]]]
    np.testing.assert_allclose(findings(result)["irregular", ""], expected, atol=0.01)
    titles = [own.split(".")[0] for own in json.loads(result.attrs["warnings"])]
    assert titles == ["Beats missing", "Irregular rhythm"]


def test_mains_hum_is_no_noise(troubled):
    rows = np.arange(250 * 15, 250 * 25)
    hum = troubled["other_channels"]["channel_2"].values[rows] + np.sin(2 * np.pi * rows / 5)
    assert ("noise", "V2") not in findings(changed(troubled, "other_channels", rows, channel_2=hum))


def test_a_rate_track_disagrees_only_where_it_is_sure(clean):
    rows = (clean["rate"]["time"] > 35).values
    found = findings(changed(clean, "rate", rows, bpm=140))
    np.testing.assert_allclose(found["rates_disagree", ""], [[35, 70]], atol=9)
    assert not findings(changed(clean, "rate", rows, bpm=140, bpm_sd=50))


def test_spans_and_their_words():
    spans = np.array([[3700, 3725], [5, 9], [0, 6], [59.96, 59.96]])
    np.testing.assert_array_equal(merged(spans), [[0, 9], [59.96, 59.96], [3700, 3725]])
    np.testing.assert_allclose(share_within(np.array([[6, 12], [20, 30]]), spans), [0.5, 0])
    parts = outside(np.array([[2, 20], [30, 40]]), np.array([[0, 6], [9, 12], [30, 40]]))
    np.testing.assert_array_equal(parts, [[6, 9], [12, 20]])
    assert listed(spans, 4000) == "at 0:00–0:09, 1:00.0 and 1:01:40–1:02:05"
    many = np.column_stack([100 * np.arange(7), 101 * np.arange(7) + 5])
    assert listed(many, 700).startswith("at 3:20–3:27, ")
    assert listed(many, 700).endswith("10:00–10:11 and 2 more places (8% of the time)")
