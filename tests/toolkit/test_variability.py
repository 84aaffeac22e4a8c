import json

import numpy as np
import pytest
from synthetic import VENTRICULAR, noisy, waves
from typer.testing import CliRunner

import cardiozoo as cz
from cardiozoo.analyses.hrv.infer import intervals as intervals_module
from cardiozoo.analyses.hrv.summarize.measures import ADULT_BANDS, measures
from cardiozoo.cli import app
from cardiozoo.inference import InferenceError


def swinging(seconds, slow=0.03, quick=0.02):
    """Beats whose intervals swing by these amplitudes, at 0.1 and 0.25 Hz."""
    beats = [0.5]
    while (t := beats[-1]) < seconds - 1.5:
        beats.append(t + 0.8 + slow * np.sin(0.2 * np.pi * t) + quick * np.sin(0.5 * np.pi * t))
    return np.array(beats)


def rmssd(beats):
    return np.sqrt(np.mean(np.diff(beats, 2) ** 2))


@pytest.mark.parametrize("left_out", [slice(0), slice(200, 260)])
def test_each_band_holds_its_waves_power(left_out):
    intervals = np.diff(beats := swinging(700), prepend=np.nan)
    intervals[left_out] = np.nan
    found = measures(beats, intervals, ADULT_BANDS)
    assert (found["lf"], found["hf"]) == pytest.approx((0.03**2 / 2, 0.02**2 / 2), rel=0.05)
    assert found["sdnn"] ** 2 == pytest.approx((0.03**2 + 0.02**2) / 2, rel=0.03)


def test_the_time_measures_skip_what_is_left_out():
    intervals = np.array([np.nan, 0.8, 0.9, np.nan, 0.5, 0.52])
    found = measures(np.arange(6.0), intervals, ADULT_BANDS)
    expected = 0.68, np.sqrt((0.1**2 + 0.02**2) / 2), 0.5
    assert (found["mean_nn"], found["rmssd"], found["pnn50"]) == pytest.approx(expected)


def test_early_and_ventricular_beats_are_left_out():
    beats = swinging(150)
    moved = beats - 0.25 * np.isin(np.arange(len(beats)), [30, 80, 140])
    x = waves(np.delete(moved, 80), 150) + waves(moved[[80]], 150, shape=VENTRICULAR)
    result = cz.variability(noisy(x, 0.02), fs=250, num_draws=100)
    assert rmssd(moved) > 2 * rmssd(beats)
    assert result["posterior"]["rmssd"].median() == pytest.approx(rmssd(beats), rel=0.03)
    assert result["posterior"]["mean_nn"].median() == pytest.approx(0.8, abs=0.002)


def test_a_small_hearts_bands_keep_their_cycles_a_beat():
    x = noisy(waves(swinging(150), 150), 0.02)
    result = cz.variability(x, fs=8 * 250, num_draws=100)  # the same waves, eight times as fast
    np.testing.assert_allclose(
        json.loads(result.attrs["bands"]), 8 * np.array(ADULT_BANDS), rtol=0.02
    )
    powers = [64 * result["posterior"][name].median() for name in ("lf", "hf")]
    np.testing.assert_allclose(powers, [0.03**2 / 2, 0.02**2 / 2], rtol=0.15)


def test_given_bands_share_out_the_power():
    x = noisy(waves(swinging(150), 150), 0.02)
    drawn = cz.variability(x, fs=250, num_draws=100, bands=(0.03, 0.06, 0.4))["posterior"]
    assert drawn["lf"].median() < 0.01 * drawn["hf"].median()
    assert drawn["hf"].median() == pytest.approx((0.03**2 + 0.02**2) / 2, rel=0.1)


def test_timing_errors_are_taken_out_and_not_added_twice():
    beats = swinging(300, 0.008, 0.005)
    result = cz.variability(noisy(waves(beats, 300), 0.2), fs=250, num_draws=100)
    assert rmssd(result["beats"]["time"].values) > 1.15 * rmssd(beats)
    assert result["posterior"]["rmssd"].median() == pytest.approx(rmssd(beats), rel=0.1)


def test_the_course_follows_a_change_of_rate_and_spread():
    rng, is_late = np.random.default_rng(0), np.arange(300) >= 150
    level = np.interp(np.arange(300), [120, 180], [0.9, 0.7])
    beats = 0.5 + np.cumsum(level + np.where(is_late, 0.01, 0.04) * rng.normal(size=300))
    course = cz.variability(noisy(waves(beats, 243), 0.01), fs=250, num_draws=100)["course"].dataset
    for span, period, spread in ((slice(10, 90), 0.9, 0.04), (slice(180, 235), 0.7, 0.01)):
        assert course["rate"].sel(time=span).mean() == pytest.approx(60 / period, rel=0.015)
        assert course["spread"].sel(time=span).mean() == pytest.approx(spread, rel=0.25)


def test_the_command_says_what_a_short_recording_lacks(tmp_path):
    x = noisy(waves(swinging(45), 45), 0.02)
    np.savetxt(file := tmp_path / "a.csv", np.c_[x, -x], delimiter=",", header="I,II", comments="")
    arguments = ["hrv", str(file), "--fs", "250", "--draws", "100", "--out", str(tmp_path)]
    said = CliRunner().invoke(app, arguments).output
    assert "RMSSD (ms)" in said and "lf is NaN: it needs 60 s" in said
    saved = cz.load(tmp_path / "a.hrv.nc")
    assert json.loads(saved.attrs["leads"]) == ["II", "I"]
    assert saved["posterior"]["rmssd"].median() == pytest.approx(rmssd(swinging(45)), rel=0.05)
    assert (tmp_path / "a.hrv.csv").read_text().startswith("measure,median,low,high,units")


@pytest.mark.parametrize("options", [{"num_draws": 0}, {"bands": (0.4, 0.15, 0.04)}])
def test_bad_options_are_named(options):
    with pytest.raises(cz.InputError, match=next(iter(options))):
        cz.variability(waves(swinging(20), 20), fs=250, **options)


@pytest.mark.slow
def test_particles_follow_the_intervals_where_no_mode_is_found(monkeypatch):
    def refuse(*_):
        raise InferenceError("no mode")

    monkeypatch.setattr(intervals_module, "LaplaceSmoother", refuse)
    intervals = np.random.default_rng(0).normal(0.75, 0.02, 200)
    found = intervals_module.course(intervals.cumsum(), intervals, 0)
    assert found.attrs["method"] == "ParticleFilter"
    assert found["rate"][50:].mean() == pytest.approx(80, abs=0.7)
    assert found["spread"][50:].mean() == pytest.approx(0.02, rel=0.2)
