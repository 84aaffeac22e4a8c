import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from synthetic import noisy, waves
from toy_models import local_level
from typer.testing import CliRunner

import cardiozoo as cz
from cardiozoo.cli import app
from cardiozoo.models import RATES, multi_harmonic, rate_choice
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
    assert not lost["locked"].any() and lost["bpm_sd"].min() > 3 * held["bpm_sd"].median()
    assert held["locked"].all() and abs(held["bpm"] - 72).max() < 2
    assert np.isfinite(rate["bpm"] + rate["bpm_sd"]).all()


def test_segments_leave_no_seam_and_an_empty_one_is_skipped():
    x = simulate("pulse", lambda t: 70 + t / 60, 900, 50.0, noise=1.0)
    x[560 * 50 :] = np.nan
    result = cz.track_rate(x, 50.0)
    assert list(result["segments"]["tracked"]) == ["waveform", "waveform", "nothing"]
    error = errors(result, lambda t: 70 + t / 60).sel(time=slice(10, 550))
    assert max(error.sel(time=slice(285, 315)).max(), error.quantile(0.99)) < 2.5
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


def pulses(beats, seconds, fs=100.0, sizes=1.0):
    age = np.maximum(np.arange(round(seconds * fs))[:, None] / fs - beats, 0)
    x = (sizes * (1 - np.exp(-((age / 0.08) ** 2))) * np.exp(-age / 0.3)).sum(1)
    return x + np.random.default_rng(0).normal(0, 0.01, len(x))


@pytest.mark.parametrize("kind", ["ecg", "pulse"])
@pytest.mark.parametrize("rhythm", ["fibrillation", "bigeminy"])
def test_an_irregular_rhythm_is_followed_beat_by_beat(kind, rhythm):
    rng = np.random.default_rng(0)
    steps = rng.uniform(0.45, 1.1, 50) if rhythm == "fibrillation" else np.tile([0.5, 1.05], 25)
    beats = steps.cumsum()
    x = noisy(waves(beats, 36), 0.02) if kind == "ecg" else pulses(beats - 0.05, 36, FS)
    rate = cz.track_rate(x, FS)["rate"].to_dataset().sel(time=slice(4, 32))
    counts = (np.interp(rate["time"] + lag, beats, np.arange(50)) for lag in (-1.5, 1.5))
    assert abs(rate["bpm"] - 20 * np.diff(list(counts), axis=0)[0]).quantile(0.9) < 0.4
    assert rate["locked"].all()


@pytest.mark.slow
@pytest.mark.parametrize(("coupling", "size"), [(0.42, 0.35), (0.42, 0.45), (0.5, 0.25)])
def test_weak_bigeminy_is_followed_or_leaves_both_rates_open(coupling, size):
    beats = np.tile([1.55 - coupling, coupling], 25).cumsum()
    result = cz.track_rate(pulses(beats, 36, FS, np.tile([1, size], 25)), FS, num_draws=200)
    rate, drawn = (result[n].to_dataset().sel(time=slice(8, 28)) for n in ("rate", "posterior"))
    is_right = abs(rate["bpm"] - 120 / 1.55) < 8
    assert (is_right | (rate["bpm_sd"] > 12)).all()  # a tenth of the weight is on the double
    assert (abs(drawn["bpm"] - 120 / 1.55) < 10).mean() > 0.1
    spread = np.sqrt(((drawn["bpm"] - rate["bpm"]) ** 2).mean())
    assert spread == pytest.approx(np.sqrt((rate["bpm_sd"].values ** 2).mean()), rel=0.2)


@pytest.mark.parametrize(("fs", "lost"), [(50.0, slice(0, None, 10)), (49.7, slice(0))])
def test_bigeminy_is_counted_through_recorded_motion(fs, lost):
    """The spectrum alone would give the pair's third harmonic, 108 bpm."""
    rng, times = np.random.default_rng(3), np.arange(round(60 * fs)) / fs
    beats = (np.tile([1.11, 0.55], 40) * rng.normal(1, 0.015, 80)).cumsum()
    x, steps = pulses(beats, 60, fs, np.tile([1, 0.6], 40)), 2 * np.pi * 2.6 * times
    motion = np.sin(steps[:, None] * [1, 0.5, 1] + [0, 1, 2]) + rng.normal(0, 0.15, (len(x), 3))
    x += 1.5 * x.std() * motion @ [1, 0.6, 0.3]
    motion[lost] = np.nan
    result = cz.track_rate(x, fs, motion=motion)
    assert result["rate"]["bpm"].sel(time=slice(10, 50)).mean() == pytest.approx(72.3, abs=1)


@pytest.mark.parametrize(
    ("kind", "bpm", "seconds", "noise", "axes"),
    [("ecg", 180, 12, 0.1, 0), ("pulse", 150, 8, 0.2, 0), ("pulse", 38, 20, 0.4, 3)],
)
def test_a_run_or_a_block_is_not_read_as_a_multiple(kind, bpm, seconds, noise, axes):
    x = simulate(kind, lambda t: np.where(abs(t - 30) < seconds / 2, bpm, 75), 60, noise=noise)
    still = np.random.default_rng(1).normal(size=(len(x), axes)) if axes else None
    rate = cz.track_rate(x, FS, kind=kind, motion=still)["rate"]["bpm"]
    assert rate.sel(time=[8, 30, 52]).values == pytest.approx([75, bpm, 75], abs=3)


@pytest.mark.parametrize("bpm", [260, 590])
def test_a_small_animals_pulse(bpm):
    x = simulate("pulse", lambda _: bpm, 10, 500.0)
    assert errors(cz.track_rate(x, 500.0), lambda _: bpm).median() < 3


@pytest.mark.parametrize("bpm", [240, 280])
def test_a_run_at_three_times_the_rate_is_followed_or_out_of_lock(bpm):
    x = simulate("pulse", lambda t: np.where(abs(t - 45) < 15, bpm, 80), 90, 100.0, noise=0.02)
    rate = cz.track_rate(x, 100.0, kind="pulse")["rate"].to_dataset()
    within, outside = rate.sel(time=slice(36, 54)), rate.sel(time=[12, 78])
    assert (~within["locked"] | (abs(within["bpm"] - bpm) < 5)).all()
    assert (outside["locked"] & (abs(outside["bpm"] - 80) < 2)).all()


def running(seconds=60, fs=50.0):
    """A pulse at 120 to 150 bpm, under steps five times its size whose coupling drifts."""
    t, rng = np.arange(round(seconds * fs)) / fs, np.random.default_rng(0)
    phase = 2 * np.pi * (1.45 * t + 0.3 * np.sin(0.1 * t))
    motion = np.column_stack([np.sin(phase), np.sin(2 * phase + 1), rng.normal(size=len(t))])
    artefact = (4 + np.sin(0.1 * t)) * np.roll(motion[:, 0], 3) + 3 * motion[:, 1]
    return simulate("pulse", sprint, seconds, fs) / 10 + artefact, motion


def sprint(t):
    return 120 + t / 2


@pytest.mark.slow
@pytest.mark.parametrize("recorded_seconds", [0, 20])
def test_steps_that_no_accelerometer_saw_do_not_take_the_rate(recorded_seconds):
    def warming_up(t):
        return 140 - 60 * np.exp(-np.maximum(t - 30, 0) / 50)

    t, rng = np.arange(150 * 50) / 50, np.random.default_rng(0)
    phase = 2 * np.pi * (1.35 * t + 0.3 * np.sin(0.1 * t))
    steps = (t > 30) * (np.sin(phase) + 3 * np.sin(2 * phase + 1) + rng.normal(size=len(t)))
    pulse = simulate("pulse", warming_up, 150, 50.0)
    motion = np.where(t < recorded_seconds, rng.normal(size=len(t)), np.nan)[:, None]
    x = pulse / pulse.std() + 1.5 * steps
    result = cz.track_rate(x, 50.0, motion=motion if recorded_seconds else None)
    error = errors(result, warming_up)
    assert error.mean() < 2 and (error < 2 * result["rate"]["bpm_sd"]).mean() > 0.9


def test_motion_is_taken_out_and_a_dead_channel_ignored():
    x, motion = running()
    x += 12 * motion[:, 2]
    assert errors(cz.track_rate(x, 50.0), sprint).median() > 15
    channels = np.column_stack([np.where(np.arange(len(x)) < 1500, x, np.nan), -x, 0 * x])
    result = cz.track_rate(channels, 50.0, motion=9.81 * motion)
    error = errors(result, sprint)
    assert error.median() < 0.5 and (error < 2 * result["rate"]["bpm_sd"]).mean() > 0.9
    for wrong, cause in (
        (motion[:-50], "same time"),
        (motion.T, "Transpose"),
        (motion * np.nan, "NaN"),
    ):
        with pytest.raises(cz.InputError, match=cause):
            cz.track_rate(x, 50.0, motion=wrong)


@pytest.mark.slow
def test_draws_have_both_modes_and_the_stated_spread():
    def undecided(cues, fs):
        """Later on, the rate and its double look alike."""
        peaks = np.where(np.isin(np.arange(len(RATES)), [60, 107]), 0.0, -30.0)
        late = np.arange(len(cues))[:, None] > 7
        rate_choice(peaks + np.where(late, 0.0, 30.0) * (RATES < 80), fs=fs, leap=1 / 40)

    x = simulate("sine", lambda _: RATES[60], 30, 50.0)
    result = cz.track_rate(x, 50.0, model=undecided, num_draws=300)
    drawn, rate = (result[n].to_dataset().sel(time=24) for n in ("posterior", "rate"))
    high = (drawn["bpm"] > 100).mean().item()
    assert 0.1 < high < 0.4 and rate["bpm"] == pytest.approx(RATES[60], abs=0.5)
    assert not rate["locked"]
    spread = np.sqrt(((drawn["bpm"] - rate["bpm"]) ** 2).mean())
    assert spread == pytest.approx(rate["bpm_sd"], rel=2 * np.sqrt((1 - high) / high / 300))
    predicted, seen = (result[n]["tracked"] for n in ("posterior_predictive", "observed_data"))
    assert (predicted.mean(["chain", "draw"]) - seen).std() < 0.25 * seen.std()


def test_draws_of_doubtful_beats_in_fibrillation_have_the_stated_spread():
    beats = np.random.default_rng(0).uniform(0.45, 1.1, 50).cumsum()
    result = cz.track_rate(noisy(waves(beats, 36), 0.35), FS, kind="ecg", num_draws=200)
    rate = result["rate"]
    spread = np.sqrt(((result["posterior"]["bpm"] - rate["bpm"]) ** 2).mean())
    assert spread > 2  # so the upsets are in it
    assert spread == pytest.approx(np.sqrt((rate["bpm_sd"].values ** 2).mean()), rel=0.15)


def test_draws_of_a_faint_pulse_have_the_stated_spread():
    x = simulate("sine", lambda _: 90, 36, noise=1.2)
    result = cz.track_rate(x, FS, kind="pulse", num_draws=100)
    spread = np.sqrt(((result["posterior"]["bpm"] - result["rate"]["bpm"]) ** 2).mean("draw"))
    assert (spread / result["rate"]["bpm_sd"]).median() == pytest.approx(1, abs=0.08)


@pytest.mark.slow
def test_the_harmonic_variant_decides():
    def pinned(y, limits, **arguments):
        multi_harmonic(y, limits=0 * limits + 1.05, **arguments)

    def without_a_course(y, settings, limits, fs):
        multi_harmonic(y, settings=settings, limits=limits, fs=fs)

    x = simulate("ecg", lambda _: 60, 20)
    assert cz.track_rate(x, FS, seed=1).identical(cz.track_rate(x, FS, seed=1))
    assert errors(cz.track_rate(x, FS, model=pinned), lambda _: 63).median() < 0.3
    assert errors(cz.track_rate(x, FS, model=without_a_course), lambda _: 60).median() < 1
    with pytest.raises(cz.InputError, match="'frequency'"):
        cz.track_rate(x, FS, model=local_level)


def test_command(tmp_path):
    x, motion = running()
    table = np.column_stack([x, motion])
    np.savetxt(
        tmp_path / "wrist.csv", table, delimiter=",", header="PPG,AccX,acc_y,az", comments=""
    )
    arguments = ["rate", str(tmp_path / "wrist.csv"), "--fs", "50", "--out", str(tmp_path)]
    assert "AccX, acc_y, az: median 135 bpm" in CliRunner().invoke(app, arguments).output
    assert (tmp_path / "wrist.rate.csv").read_text().startswith("time")
    assert (tmp_path / "wrist.rate.png").stat().st_size > 10_000
    assert cz.load(tmp_path / "wrist.rate.nc")["rate"]["locked"].all()
