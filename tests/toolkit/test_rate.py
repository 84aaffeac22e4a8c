import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from toy_models import local_level
from typer.testing import CliRunner

import cardiozoo as cz
from cardiozoo.cli import app
from cardiozoo.models import multi_harmonic
from cardiozoo.models.gaussian_kernels import TYPICAL_ABP, TYPICAL_ECG

FS = 250.0
WAVES = {"ecg": TYPICAL_ECG, "pulse": TYPICAL_ABP}


def simulate(kind, bpm, seconds=40, fs=FS, noise=0.1):
    times = np.arange(round(seconds * fs)) / fs
    phase = 2 * np.pi * np.cumsum(np.broadcast_to(bpm(times), times.shape)) / 60 / fs
    x = np.sin(phase)
    if wave := WAVES.get(kind):
        distance = np.angle(np.exp(1j * (phase[:, None] - wave.centre))) / wave.width
        x = (wave.amplitude * np.exp(-0.5 * distance**2)).sum(1)
    return x + noise * x.std() * np.random.default_rng(0).normal(size=len(x))


def errors(result, bpm):
    rate = result["rate"]
    return abs(rate["bpm"] - bpm(rate["time"].values))


@settings(max_examples=9)
@given(
    kind=st.sampled_from(["ecg", "pulse", "sine"]),
    bpm=st.floats(35, 210),
    fs=st.sampled_from([128.0, 360.0, 499.7]),
    gain=st.sampled_from([1e-6, -1.0, 1e3]),
)
def test_any_steady_rate_in_any_units(kind, bpm, fs, gain):
    result = cz.track_rate(gain * (simulate(kind, lambda _: bpm, 20, fs) + 100), fs)
    assert errors(result, lambda _: bpm).median() < 0.5
    assert result["rate"]["locked"].all()


@pytest.mark.parametrize(
    ("kind", "fs", "bpm"),
    [
        ("ecg", FS, lambda t: np.where(t < 30, 70, 140)),
        ("pulse", 30.0, lambda t: 60 + 1.5 * t),
        ("ecg", FS, lambda t: 65 + 8 * np.sin(0.6 * t)),
    ],
    ids=["doubling", "sweep", "breathing"],
)
def test_follows_a_changing_rate(kind, fs, bpm):
    result = cz.track_rate(simulate(kind, bpm, 60, fs), fs)
    assert errors(result, bpm).quantile(0.9) < 2.5
    tracked, fitted = result["fit"]["tracked"], result["fit"]["fitted"]
    assert (tracked - fitted).var() < 0.25 * tracked.var()


@pytest.mark.parametrize("filler", [np.nan, 0.01], ids=["dropout", "asystole"])
def test_says_where_it_has_no_lock(filler):
    x = simulate("ecg", lambda _: 72, 60) + np.sin(2 * np.pi * 50 * np.arange(15000) / FS)
    x[5000:10000] = filler * np.random.default_rng(1).normal(size=5000)
    rate = cz.track_rate(x, FS)["rate"].to_dataset()
    lost, held = rate.sel(time=slice(24, 36)), rate.where(abs(rate["time"] - 30) > 15, drop=True)
    assert not lost["locked"].any() and (lost["bpm_sd"] > 5).all()
    assert held["locked"].all() and abs(held["bpm"] - 72).max() < 2
    assert np.isfinite(rate["bpm"] + rate["bpm_sd"]).all()


def test_segments_leave_no_seam_and_an_empty_one_is_skipped():
    x = simulate("pulse", lambda t: 70 + t / 60, 900, 50.0, noise=1.0)
    x[560 * 50 :] = np.nan
    result = cz.track_rate(x, 50.0)
    assert list(result["segments"]["tracked"]) == ["waveform", "waveform", "nothing"]
    assert errors(result, lambda t: 70 + t / 60).sel(time=slice(10, 550)).max() < 2.5
    assert not result["rate"]["locked"].sel(time=slice(562, None)).any()
    assert np.isfinite(result["rate"]["bpm"] + result["rate"]["bpm_sd"]).all()


NOISE = np.random.default_rng(0).normal(size=10000)
THREE_BEATS = 0.01 * NOISE + np.pad(simulate("ecg", lambda _: 72, 2.4), (5000, 4400))


@pytest.mark.parametrize(
    ("x", "cause"),
    [
        (NOISE, "No heart rhythm"),
        (NOISE.cumsum(), "No heart rhythm"),
        (np.sin(2 * np.pi * 49.9 * np.arange(10000) / FS) + 0.01 * NOISE, "No heart rhythm"),
        (np.sin(2 * np.pi * 0.25 * np.arange(10000) / FS), "No heart rhythm"),
        (THREE_BEATS, "No heart rhythm"),
        (NOISE[:1000], "too short"),
        (np.ones(10000), "flat"),
        (np.full(10000, np.nan), "NaN"),
    ],
    ids=["white", "brown", "hum", "breathing", "three beats", "short", "flat", "missing"],
)
def test_bad_input_is_refused(x, cause):
    with pytest.raises(cz.InputError, match=cause):
        cz.track_rate(x, FS)


def test_goes_through_the_model_it_is_given():
    def narrowed(y, limits, **arguments):
        multi_harmonic(y, limits=limits * [1.05, 0.95], **arguments)

    x = simulate("ecg", lambda _: 60, 20)
    plain = cz.track_rate(x, FS, seed=1)
    assert plain.identical(cz.track_rate(x, FS, seed=1))
    changed = cz.track_rate(x, FS, model=narrowed, seed=1)
    assert changed.attrs["model"] == "narrowed"
    assert not changed["rate"].equals(plain["rate"])
    with pytest.raises(cz.InputError, match="'frequency'"):
        cz.track_rate(x, FS, model=local_level)


def test_command(tmp_path):
    x = simulate("pulse", lambda _: 84, 20, 100.0)
    np.savetxt(tmp_path / "wrist.csv", x, header="PPG", comments="")
    arguments = ["rate", str(tmp_path / "wrist.csv"), "--fs", "100", "--out", str(tmp_path)]
    assert "median 84 bpm" in CliRunner().invoke(app, arguments).output
    assert (tmp_path / "wrist.rate.csv").read_text().startswith("time")
    assert (tmp_path / "wrist.rate.png").stat().st_size > 10_000
    assert cz.load(tmp_path / "wrist.rate.nc")["rate"]["locked"].all()
