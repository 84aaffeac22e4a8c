import json
import shutil

import numpy as np
import pandas as pd
import pytest
import wfdb
import xarray as xr
from synthetic import PULSE, beat_times, noisy, waves
from typer.testing import CliRunner

import cardiozoo as cz
from cardiozoo.analyses.combined import choose_channels
from cardiozoo.cli import app
from cardiozoo.io.writing import write_netcdf

BEATS = beat_times(70)
ECG, ABP = noisy(waves(BEATS, 70), 0.03), noisy(75 + waves(BEATS + 0.2, 70, shape=PULSE), 1.0)
HOSTILE = "</script><img src=x onerror=alert(1)>"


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
    run("analyze", folder / "bed7.csv", "--fs", 250, "--out", folder)
    return folder


def test_the_files_agree_with_the_simulation(folder):
    result, table = cz.load(folder / "bed7.report.nc"), pd.read_csv(folder / "bed7.report.csv")
    np.testing.assert_allclose(table["time"], BEATS, atol=0.005)
    np.testing.assert_allclose(table["ptt"], 0.225, atol=0.01)
    assert table["qt"].median() == pytest.approx(0.39, abs=0.04)
    assert result["rate"]["bpm"].median() == pytest.approx(70, abs=2)
    marks = wfdb.rdann(str(folder / "bed7.report"), "ann")
    np.testing.assert_allclose(marks.sample[np.equal(marks.symbol, "N")] / 250, BEATS, atol=0.012)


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
    ("command", "label", "column"),
    [("beats", "beats", "time"), ("denoise", "denoised", "abp_sd"), ("ptt", "ptt", "ptt")],
)
def test_single_commands(folder, command, label, column):
    arguments = command, folder / "bed7.csv", "--fs", 250, "--stop", 20, "--out", folder
    run(*arguments)
    assert (pd.read_csv(folder / f"bed7.{label}.csv")[column][:-1] > 0).all()
    assert (folder / f"bed7.{label}.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(cz.InputError, match="--overwrite"):
        run(*arguments)


def test_simulate_and_models(tmp_path):
    run("simulate", "kernel_ecg", "--seconds", 4, "--fs", 200, "--out", tmp_path)
    table = pd.read_csv(tmp_path / "kernel_ecg.simulated.csv")
    assert (len(table), round(table["ecg"].max())) == (800, 1)
    listing = run("models")
    assert all(f"{name}: " in listing for name in cz.models.ZOO)
    assert "paper: Akhbari et al. 2018\n  methods: " in listing


@pytest.mark.parametrize(("values", "kind"), [(ECG, "ecg"), (ABP, "pulse")])
def test_an_unnamed_channel_is_judged_by_its_looks_and_the_user_is_told(values, kind):
    notes, recording = [], xr.Dataset({"value": ("time", values)})
    assert choose_channels(recording, 250, None, None, None, None, None, notes)[0] == kind
    assert "--kind" in notes[0]


def test_a_file_name_that_is_not_utf_8_can_title_the_page(folder):
    cz.write_report(cz.load(folder / "bed7.report.nc"), folder / "m.html", title="M\udcfcller")
    assert r"M\xfcller" in (folder / "m.html").read_text("utf-8")


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_the_page_in_a_browser(folder):
    from playwright.sync_api import expect, sync_playwright

    result = cz.load(folder / "bed7.report.nc")
    result.attrs |= {"channels": json.dumps([HOSTILE, "ABP"]), "warnings": json.dumps([HOSTILE])}
    cz.write_report(result, folder / "page.html", title=HOSTILE)
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        troubles, requests = [], []
        page.on("pageerror", lambda error: troubles.append(error))
        page.on("request", lambda request: requests.append(request.url))
        page.goto((folder / "page.html").as_uri())
        expect(page.locator("#view")).to_have_text("0:00.0 to 0:10.0")
        for selector in ("h1", "li", "#signals b >> nth=0"):
            expect(page.locator(selector)).to_have_text(HOSTILE)
        before = page.locator("canvas").first.screenshot()
        page.click("#closer")
        expect(page.locator("#view")).to_have_text("0:02.5 to 0:07.5")
        assert page.locator("canvas").first.screenshot() != before
        page.click("#whole")
        expect(page.locator("#view")).to_have_text("0:00.0 to 1:10.0")
        raw, clean, sd = page.evaluate("visible(report.signals[0]).then((part) => part.lines)")
        assert page.locator("img").count() == 0
    np.testing.assert_allclose(raw, ECG, atol=1e-3)
    np.testing.assert_allclose(
        [clean, sd], result["smoothed"].dataset[["ecg", "ecg_sd"]].to_array(), atol=1e-3
    )
    assert not troubles
    assert [url for url in requests if not url.startswith("blob:")] == [
        (folder / "page.html").as_uri()
    ]
