import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from reported import BEATS, ECG, WIDE, changed

import cardiozoo as cz

HOSTILE = "</script><img src=x onerror=alert(1)>"
# Where the upper half of the first plot has the QRS marks' colour, from 0 to 1 across it.
R_MARKS = """() => {
  const { width, height } = (canvas = document.querySelector("canvas")), places = [];
  const pixels = canvas.getContext("2d").getImageData(0, 0, width, height / 2).data;
  for (let i = 0; i < pixels.length; i += 4)
    if (pixels.slice(i, i + 3).join() === "200,69,45") places.push((i / 4) % width);
  return places.map((x) => (x - LEFT) / (width - LEFT));
}"""


def test_model_checks_are_no_warnings(clean, tmp_path):
    result = changed(clean, "sample_stats", slice(None, None, 2), ecg_obs_innovation=3.0)
    cz.write_report(result, tmp_path / "page.html")
    before, after = (tmp_path / "page.html").read_text("utf-8").split("<summary>Model checks")
    assert result.attrs["warnings"] == "[]"
    assert "Mis-scaled innovations" in result.attrs["model_checks"]
    assert ("innovations" in before, "innovations" in after) == (False, True)


def test_a_result_of_the_first_release_gets_a_page(tmp_path):
    """Its `analyze` gave the groups of `denoise`, and had model checks among the warnings."""
    result = cz.load(Path(__file__).parents[1] / "io" / "simulated.denoised.v1.nc")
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
    moved = page.evaluate(
        "Array.from(levelled(Float32Array.of(9, 10, 11, 12, NaN, 8), Array(6).fill(1)))"
    )
    np.testing.assert_array_equal(moved, [0, 1, 2, 3, np.nan, -1])
    assert not troubles
    assert [url for url in requests if not url.startswith("blob:")] == [
        (folder / "page.html").as_uri()
    ]
