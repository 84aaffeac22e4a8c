import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import wfdb
import xarray as xr
from synthetic import NORMAL, PULSE, VENTRICULAR, beat_times, noisy, waves
from typer.testing import CliRunner

import cardiozoo as cz
from cardiozoo.analyses.common.spans import listed, merged, outside, share_within
from cardiozoo.analyses.delineation.summarize import marks
from cardiozoo.analyses.review.analysis import reviewed
from cardiozoo.cli import app
from cardiozoo.io.writing import write_netcdf
from cardiozoo.report.figures import as_columns

BEATS = beat_times(70)
ECG, ABP = noisy(waves(BEATS, 70), 0.03), noisy(75 + waves(BEATS + 0.2, 70, shape=PULSE), 1.0)
WIDE, PAUSED = np.arange(5, 50, 5), np.arange(58, 62)
HOSTILE = "</script><img src=x onerror=alert(1)>"
# Where the upper half of the first plot has the QRS marks' colour, from 0 to 1 across it.
R_MARKS = """() => {
  const { width, height } = (canvas = document.querySelector("canvas")), places = [];
  const pixels = canvas.getContext("2d").getImageData(0, 0, width, height / 2).data;
  for (let i = 0; i < pixels.length; i += 4)
    if (pixels.slice(i, i + 3).join() === "200,69,45") places.push((i / 4) % width);
  return places.map((x) => (x - LEFT) / (width - LEFT));
}"""


def run(*arguments):
    done = CliRunner().invoke(
        app, [str(argument) for argument in arguments], catch_exceptions=False
    )
    assert done.exit_code == 0, done.output
    return done.output


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    pd.DataFrame({"II": ECG, "ABP": ABP}).to_csv(folder / "bed7.csv", index=False)
    printed = run("analyze", folder / "bed7.csv", "--fs", 250, "--out", folder)
    (folder / "printed.txt").write_text(printed, "utf-8")
    return folder


@pytest.fixture(scope="module")
def clean(folder):
    return cz.load(folder / "bed7.report.nc")


@pytest.fixture(scope="module")
def troubled():
    """Early wide beats, a pause, a dead lead, a gap, a burst of noise and a lead that fades."""
    usual = np.delete(BEATS, [*WIDE, *PAUSED])
    heart = waves(usual, 70) + waves(BEATS[WIDE] - 0.25, 70, shape=VENTRICULAR)
    t = np.arange(len(heart)) / 250
    leads = {
        "II": 0 * heart,
        "V1": noisy(heart, 0.03, 1),
        "V2": noisy(np.where((t > 10) & (t < 14), np.nan, heart), 0.03, 2),
        "V3": noisy(heart, np.where((t > 30) & (t < 40), 0.7, 0.03), 3),
        "V4": noisy(heart * (t < 60), 0.01, 4),
    }
    return cz.analyze(xr.Dataset({name: ("time", own) for name, own in leads.items()}), 250)


def findings(result):
    rows = result["findings"].to_dataset().to_dataframe()
    return {key: own[["start", "stop"]].values for key, own in rows.groupby(["kind", "channel"])}


def changed(result, group, rows, **values):
    """Reviewed again, with other values in some rows of a group."""
    result = result.copy(deep=True)
    for name, value in values.items():
        result[group][name].values[rows] = value
    return reviewed(result)


def test_a_clean_recording_opens_with_no_warning(folder, clean):
    assert (clean.attrs["warnings"], findings(clean)) == ("[]", {})
    assert "warning" not in (folder / "printed.txt").read_text("utf-8")
    assert "Warnings" not in (folder / "bed7.report.html").read_text("utf-8")


def test_model_checks_are_no_warnings(clean, tmp_path):
    result = changed(clean, "sample_stats", slice(None, None, 2), ecg_obs_innovation=3.0)
    cz.write_report(result, tmp_path / "page.html")
    before, after = (tmp_path / "page.html").read_text("utf-8").split("<summary>Model checks")
    assert result.attrs["warnings"] == "[]"
    assert "Mis-scaled innovations" in result.attrs["model_checks"]
    assert ("innovations" in before, "innovations" in after) == (False, True)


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


def test_quality_is_the_simulated_signal_to_noise_ratio(troubled):
    quality = troubled["quality"].to_dataset().swap_dims(window="start")["snr"].sel(channel="V3")
    quiet, loud = (quality.sel(start=slice(at, at + 6)).median() for at in (20, 31))
    in_band = np.sqrt(35 / 125)  # of white noise
    assert quiet == pytest.approx(20 * np.log10(1.1 / np.sqrt(8) / (0.03 * in_band)), abs=3)
    assert loud == pytest.approx(quiet - 20 * np.log10(0.7 / 0.03), abs=3)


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


def test_a_ppg_has_no_systolic_pressure(clean):
    result = clean.copy()
    result.attrs["channels"] = json.dumps(["II", "PLETH"])
    assert set(as_columns(clean)) - set(as_columns(reviewed(result))) == {
        name + end for name in ("systolic", "diastolic") for end in ("", " low", " high")
    }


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


def test_a_result_of_the_first_release_gets_a_page(tmp_path):
    """Its `analyze` gave the groups of `denoise`, and had model checks among the warnings."""
    result = cz.load(Path(__file__).parent / "io" / "simulated.denoised.v1.nc")
    warnings = json.dumps(["Correlated innovations. Try another state.", "No rate track: short."])
    result.attrs |= {
        "analysis": "analyze",
        "kind": "ecg",
        "channels": '["II"]',
        "warnings": warnings,
    }
    kept = result.copy(deep=True)
    cz.write_report(result, tmp_path / "old.html")
    page = (tmp_path / "old.html").read_text("utf-8")
    assert "<dd>75.0 <small>not known</small>" in page
    assert ("No rate track" in page, "Try another state" in page) == (True, False)
    assert result.identical(kept)


@pytest.mark.slow
def test_a_pulse_is_judged_by_its_timing_and_may_have_no_beats(tmp_path):
    beats = BEATS - 0.3 * (np.arange(len(BEATS)) == 40)
    pulse = noisy(75 + waves(beats, 70, shape=PULSE), 1.0)
    result = cz.analyze(xr.Dataset({"PPG": ("time", pulse)}), 250)
    assert (result.attrs["warnings"], as_columns(result)["unusual beats"]) == ("[]", 1)
    assert result["beats"]["normal_prob"].argmin("beat") == 40
    assert as_columns(result)["tracked rate (bpm)"] == pytest.approx(70, abs=2)
    moving = as_columns(doubted := changed(result, "rate", slice(None), bpm=120.0))
    assert not {"rate (bpm)", "SDNN (ms)", "unusual beats"} & moving.keys()
    cz.write_report(doubted, tmp_path / "moving.html")
    assert "SDNN" not in (tmp_path / "moving.html").read_text("utf-8")
    assert moving["beats low"] <= len(BEATS) and moving["beats high"] == pytest.approx(137, abs=5)
    result = cz.analyze(xr.Dataset({"BCG": ("time", noisy(0 * pulse, 1.0))}), 250)
    cz.write_report(result, tmp_path / "empty.html")
    assert "None was found throughout" in (tmp_path / "empty.html").read_text("utf-8")


def test_the_files_agree_with_the_simulation(folder):
    result, table = cz.load(folder / "bed7.report.nc"), pd.read_csv(folder / "bed7.report.csv")
    np.testing.assert_allclose(table["time"], BEATS, atol=0.005)
    np.testing.assert_allclose(table["ptt"], 0.225, atol=0.01)
    assert table["qt"].median() == pytest.approx(0.39, abs=0.04)
    assert result["rate"]["bpm"].median() == pytest.approx(70, abs=2)
    read = wfdb.rdann(str(folder / "bed7.report"), "ann")
    np.testing.assert_allclose(read.sample[np.equal(read.symbol, "N")] / 250, BEATS, atol=0.012)


def test_annotations_are_the_same_in_pieces(clean, tmp_path, monkeypatch):
    marks.write_marks(clean["beats"].to_dataset(), 250, tmp_path / "whole.ann", 3600)
    monkeypatch.setattr(marks, "_PIECE", 7)
    marks.write_marks(clean["beats"].to_dataset(), 250, tmp_path / "pieces.ann", 3600)
    assert (tmp_path / "whole.ann").read_bytes() == (tmp_path / "pieces.ann").read_bytes()


def test_a_long_file_gives_the_same_figures_in_single_precision(folder, clean, monkeypatch):
    for module in ("common.signals", "denoising.analysis"):
        monkeypatch.setattr(f"cardiozoo.analyses.{module}.CROWDING_SAMPLES", 1000)
    result = cz.analyze(folder / "bed7.csv", 250)
    assert result["observed_data"]["abp"].dtype == result["smoothed"]["ecg"].dtype == np.float32
    assert as_columns(result) == pytest.approx(as_columns(clean), rel=1e-3)


def test_analyze_has_the_draws_of_every_step(folder, tmp_path):
    result = cz.analyze(folder / "bed7.csv", 250, stop=15, pulse="none", num_draws=20)
    drawn = result["posterior"]
    for name, group in {"ecg": "smoothed", "qt": "beats", "bpm": "rate"}.items():
        errors = (drawn[name].values - result[group][name].values) / result[group][
            f"{name}_sd"
        ].values
        assert np.nanstd(errors) == pytest.approx(1, abs=0.4)
    write_netcdf(result, tmp_path / "drawn.nc")
    assert cz.load(tmp_path / "drawn.nc")["posterior"].equals(drawn)


@pytest.mark.parametrize(
    ("command", "label", "column", "truth", "error"),
    [
        ("beats", "beats", "time", BEATS[BEATS < 19.9], 0.002),
        ("denoise", "denoised", "abp", 75 + waves(BEATS + 0.2, 20, shape=PULSE), 0.5),
        ("ptt", "ptt", "r_peak", BEATS[BEATS < 19.9], 0.002),
    ],
    ids=["beats", "denoise", "ptt"],
)
def test_single_commands(folder, command, label, column, truth, error):
    arguments = command, folder / "bed7.csv", "--fs", 250, "--stop", 20, "--out", folder
    run(*arguments)
    found = pd.read_csv(folder / f"bed7.{label}.csv")[column]
    assert np.sqrt(np.mean((found - truth) ** 2)) < error
    assert (folder / f"bed7.{label}.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(cz.InputError, match="--overwrite"):
        run(*arguments)


def test_the_demo_writes_its_page(clean, tmp_path, monkeypatch):
    monkeypatch.setattr(cz, "analyze", lambda recording: clean, raising=False)
    run("demo", "--out", tmp_path)
    assert "MIT-BIH record 208" in (tmp_path / "mitdb208.report.html").read_text("utf-8")
    assert len(pd.read_csv(tmp_path / "mitdb208.report.csv")) == len(BEATS)


def test_a_file_name_that_is_not_utf_8_can_title_the_page(folder):
    cz.write_report(cz.load(folder / "bed7.report.nc"), folder / "m.html", title="M\udcfcller")
    assert r"M\xfcller" in (folder / "m.html").read_text("utf-8")


@pytest.fixture(scope="module")
def browser():
    if not shutil.which("chromium"):
        pytest.skip("needs Chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"))


def test_jumping_through_the_page(browser, troubled, tmp_path):
    from playwright.sync_api import expect

    cz.write_report(changed(troubled, "beats", 3, probability=0.7), tmp_path / "page.html")
    page, troubles = browser.new_page(viewport={"width": 390, "height": 800}), []
    page.on("pageerror", lambda error: troubles.append(error))
    page.goto((tmp_path / "page.html").as_uri())

    def middle_at(text):
        expect(page.locator("#target")).to_contain_text(text)
        return page.evaluate("view.start + view.span / 2")

    page.click("#next-unusual")
    assert middle_at("1 of 10: Shape B") == pytest.approx(BEATS[WIDE[0]] - 0.25, abs=0.02)
    page.keyboard.press("u")
    assert middle_at("2 of 10") == pytest.approx(BEATS[WIDE[1]] - 0.25, abs=0.02)
    page.keyboard.press("Shift+D")
    assert middle_at("70% likely") == pytest.approx(BEATS[3], abs=0.02)
    page.click("a:text('0:10–0:14')")
    assert middle_at("Lost signal") == pytest.approx(12)
    page.click("#next-flagged")
    assert middle_at("Lost signal, V2") == pytest.approx(12, abs=0.01)
    expect(page.locator("#signals b")).to_have_text(["V1", "V2", "V3", "V4"])
    expect(page.locator("#shapes canvas, #variability canvas")).to_have_count(2 * 4 + 2)
    assert page.evaluate("document.documentElement.scrollWidth") == 390
    assert not troubles


def test_the_page_in_a_browser(folder, browser):
    from playwright.sync_api import expect

    result = cz.load(folder / "bed7.report.nc")
    result.attrs |= {"channels": json.dumps([HOSTILE, "ABP"]), "warnings": json.dumps([HOSTILE])}
    cz.write_report(result, folder / "page.html", title=HOSTILE)
    page = browser.new_page()
    troubles, requests = [], []
    page.on("pageerror", lambda error: troubles.append(error))
    page.on("request", lambda request: requests.append(request.url))
    page.goto((folder / "page.html").as_uri())
    expect(page.locator("#view")).to_have_text("0:00.0 to 0:10.0")
    for selector in ("h1", "li", "#signals b >> nth=0"):
        expect(page.locator(selector)).to_have_text(HOSTILE)
    page.click("#closer")
    expect(page.locator("#view")).to_have_text("0:02.5 to 0:07.5")
    marked = 2.5 + 5 * np.array(page.evaluate(R_MARKS))
    apart = abs(marked[:, None] - BEATS[(BEATS > 2.55) & (BEATS < 7.45)])
    assert apart.min(0).max() < 0.02 and apart.min(1).max() < 0.1
    page.click("#whole")
    expect(page.locator("#view")).to_have_text("0:00.0 to 1:10.0")
    raw, clean, sd = page.evaluate("visible(report.signals[0]).then((part) => part.lines)")
    assert page.locator("img").count() == 0
    np.testing.assert_allclose(raw, ECG, atol=1e-3)
    np.testing.assert_allclose(
        [clean, sd], result["smoothed"].dataset[["ecg", "ecg_sd"]].to_dataarray(), atol=1e-3
    )
    assert not troubles
    assert [url for url in requests if not url.startswith("blob:")] == [
        (folder / "page.html").as_uri()
    ]
