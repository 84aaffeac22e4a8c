import numpy as np
import pytest
from scipy import signal
from synthetic import PULSE, VENTRICULAR, beat_times, noisy, waves

import cardiozoo as cz
from cardiozoo import inference as ci
from cardiozoo.analyses.common.dsp import bandpass
from cardiozoo.analyses.common.signals import Signal
from cardiozoo.analyses.denoising import analysis
from cardiozoo.analyses.denoising.propose.kernel_fit import fit_channel_wave
from cardiozoo.models import KernelWave, adaptive_ecg, detail_levels, pulse_transit

BEATS = beat_times(60)
ECG = waves(BEATS, 60)
TIMES = np.arange(len(ECG)) / 250


def clean(x, fs=250, **options):
    smoothed = cz.denoise(x, fs=fs, **options)["smoothed"]
    return smoothed["ecg"].values, smoothed["ecg_sd"].values


def gain(raw, estimate, truth=ECG):
    return 10 * np.log10(np.var(raw - truth) / np.var(estimate - truth))


@pytest.mark.parametrize(
    ("noise", "least"),
    [
        (noisy(0 * ECG, 0.15), 14),
        (signal.lfilter([0.02], [1, -0.995], noisy(0 * ECG, 1)), 14),
        (0.5 * np.sin(2 * np.pi * 59.9 * TIMES) + noisy(0 * ECG, 0.01), 28),
        (noisy(0 * ECG, 0.3) * (np.abs(TIMES - 30) < 4) + noisy(0 * ECG, 0.01, 1), 14),
    ],
    ids=["white", "wander", "mains", "burst"],
)
def test_each_kind_of_noise_is_removed_and_the_band_covers(noise, least):
    estimate, sd = clean(ECG + noise)
    assert gain(ECG + noise, estimate) > least
    error = estimate - ECG
    assert np.mean(np.abs(error - error.mean()) < 1.96 * sd) > 0.9


def test_the_band_follows_the_error_where_the_noise_changes():
    estimate, sd = clean(ECG + noisy(0 * ECG, 1) * np.where(TIMES < 30, 0.02, 0.2))
    for part in (TIMES < 25, TIMES > 35):
        assert 0.4 < (estimate - ECG)[part].std() / sd[part].mean() < 1.3


def test_a_lone_ventricular_beat_keeps_its_shape():
    odd = BEATS[30] - 0.25
    truth = waves(np.delete(BEATS, 30), 60) + waves([odd], 60, shape=VENTRICULAR)
    span = (odd - 0.15 < TIMES) & (odd + 0.45 > TIMES)
    error = (clean(noisy(truth, 0.08))[0] - truth)[span]
    assert error.std() < 0.15 * truth[span].std()


def test_asystole_stays_flat_and_a_lead_off_stretch_is_unknown():
    x = noisy(waves(BEATS[np.abs(BEATS - 15) > 5], 60), 0.05)
    x[np.abs(TIMES - 45) < 4] = 3.3
    estimate, sd = clean(x)
    assert np.ptp(estimate[np.abs(TIMES - 15) < 4]) < 0.15
    assert np.ptp(estimate[np.abs(TIMES - 45) < 3]) < 0.05
    assert sd[np.abs(TIMES - 45) < 3].min() > 0.5 * ECG.std()


def jolts():
    """Motion with no wander, as strong as the ECG."""
    kicks = np.random.default_rng(0).random(len(ECG)) < 0.004
    x = bandpass(signal.lfilter([1], np.poly([0.96, 0.85]), kicks), 250, 0.7, None)
    return x * ECG.std() / x.std()


def test_motion_without_wander_is_removed():
    assert gain(ECG + jolts(), clean(noisy(ECG + jolts(), 0.005))[0]) > 15


def test_noise_does_not_merge_the_two_shapes_of_bigeminy():
    """The early beats are taller and wider, but point the same way."""
    usual, tall = np.arange(0.5, 59, 1.6), [(0, 0.03, 1.8), (0.25, 0.07, -0.6)]
    truth = waves(usual, 60) + waves(usual + 0.55, 60, shape=tall)
    x = noisy(truth, 0.25)
    assert gain(x, clean(x)[0], truth) > 15  # one shape for both gives 10


def test_fibrillation_is_kept():
    shaking = 0.4 * np.sin(2 * np.pi * 5 * TIMES + 3 * np.sin(2 * TIMES)) * (1 + np.sin(TIMES) / 3)
    truth = np.where(abs(TIMES - 40) < 8, shaking, ECG)
    error = (clean(noisy(truth, 0.05))[0] - truth)[abs(TIMES - 40) < 7]
    assert error.std() < 0.25 * shaking.std()  # the noise alone is 0.17


def test_flutter_is_kept_in_white_noise():
    flutter = 0.1 * signal.sawtooth(2 * np.pi * 5 * TIMES, 0.7)
    error = clean(noisy(ECG + flutter, 0.06))[0] - ECG - flutter
    assert abs(error @ flutter) < 0.3 * flutter @ flutter


def test_white_noise_goes_on_under_a_lone_ventricular_beat():
    truth = waves(np.delete(BEATS, 30), 60) + waves(BEATS[[30]] - 0.2, 60, shape=VENTRICULAR)
    near, covered = abs(TIMES - BEATS[30] + 0.2) < 0.1, []
    for seed in range(4):
        estimate, sd = clean(noisy(truth, 0.05, seed))
        error = estimate - truth
        covered += list((abs(error - np.median(error)) < 1.96 * sd)[near])
    assert np.mean(covered) > 0.88  # 200 samples, about a third of them independent


def test_a_variant_of_the_levels_decides_what_is_kept():
    def trusting(cues, starts):
        detail_levels(cues, starts, keep=300.0)

    x = noisy(ECG + jolts(), 0.005)
    assert np.corrcoef(clean(x, model=trusting)[0] - ECG, jolts())[0, 1] > 0.9


@pytest.mark.slow
def test_leads_share_their_beats_and_have_draws():
    truth = np.column_stack([ECG, -0.5 * ECG])[:5000]
    x = truth + np.random.default_rng(0).normal(0, [0.02, 0.4], truth.shape)
    with pytest.raises(cz.InputError, match="No heartbeats"):
        clean(x[:, 1])
    result = cz.denoise(x, fs=250, num_draws=30)
    mean, sd = (result["smoothed"][name].values for name in ("ecg", "ecg_sd"))
    assert gain(x[:, 1], mean[:, 1], truth[:, 1]) > 15
    drawn, predicted = (result[g]["ecg"].values[0] for g in ("posterior", "posterior_predictive"))
    assert ((drawn - mean) / sd).std((0, 1)) == pytest.approx([1, 1], rel=0.05)
    assert (predicted - drawn)[..., 1].std() == pytest.approx(0.4, rel=0.1)
    assert result["observed_data"]["ecg"].dims == ("time", "lead")
    with pytest.raises(cz.InputError, match="Ask for at most"):
        cz.denoise(x, fs=250, num_draws=10**6)


def test_a_dead_lead_keeps_its_column():
    with pytest.warns(UserWarning, match="stay NaN: 0"):
        estimate = clean(np.column_stack([0 * ECG, noisy(ECG, 0.02)])[:2500])[0]
    assert np.isnan(estimate[:, 0]).all() and (estimate[:, 1] - ECG[:2500]).std() < 0.01


def test_volts_and_microvolts_agree():
    x = noisy(ECG, 0.1)
    for small, large in zip(clean(1e-3 * x), clean(1e3 * x), strict=True):
        np.testing.assert_allclose(1e3 * small, 1e-3 * large, atol=1e-5)


def test_another_recording_compiles_nothing(compilations):
    clean(noisy(ECG, 0.1))
    compilations.clear()
    clean(noisy(waves(beat_times(17, 100), 17, 360), 0.02), fs=360)
    assert not compilations


def test_segments_leave_no_seam_even_past_one_with_no_data(monkeypatch):
    monkeypatch.setattr(analysis, "_SEGMENT_SECONDS", 20)
    truth = waves(beat_times(100), 100)
    x = noisy(truth, 0.05)
    x[50 * 250 : 90 * 250] = np.nan
    estimate, sd = clean(x)
    assert np.abs(estimate - truth)[19 * 250 : 21 * 250].max() < 0.08
    assert np.isfinite(estimate).all()
    assert sd[62 * 250 : 78 * 250].min() > 0.5 * truth.std()


def test_segments_agree_on_the_baseline_of_a_paced_rhythm(data):
    ecg = cz.denoise(cz.read(data / "icu" / "a653l")["II"])["smoothed"]["ecg"]
    before, after = (ecg.sel(time=slice(start, start + 20)).median() for start in (140, 170))
    assert abs(before - after) < 0.02


def test_the_papers_model_and_a_filter_are_selectable():
    x = noisy(ECG, 0.15)
    result = cz.denoise(x, fs=250, model="kernel_ecg", method=ci.KalmanFilter)
    assert 3 < gain(x, result["filtered"]["ecg"].values) < gain(x, clean(x, model="kernel_ecg")[0])
    with pytest.raises(cz.InputError, match="must take 'abp'"):
        cz.denoise(x, x + 80, fs=250, model="kernel_ecg")


def test_a_users_variant_is_what_runs():
    """One that sees no sample can only give the mean beat, so a lone bump is lost."""

    def deaf(ecg, **given):
        adaptive_ecg(ecg * np.nan, **given)

    bump = waves([BEATS[30] + 0.1], 60, shape=[(0, 0.02, 0.8)])
    x = noisy(ECG + bump, 0.01)
    kept = [bump @ (clean(x, model=own)[0] - ECG) / (bump @ bump) for own in (deaf, None)]
    assert kept == pytest.approx([0, 1], abs=0.25)


def test_kernels_are_recovered():
    truth = KernelWave(np.array([1.0, -0.4]), np.array([0.1, 0.4]), np.array([0.0, 2.0]))
    phase, omega = cz.beat_phase(TIMES, BEATS)
    fit = fit_channel_wave(Signal(noisy(np.asarray(truth.at(phase)), 0.05), 250), phase, omega, 2)
    order = np.argsort(fit.centre)
    np.testing.assert_allclose(np.array(fit[:3])[:, order], truth[:3], atol=0.03)
    assert fit.noise == pytest.approx(0.05, rel=0.2)


@pytest.mark.parametrize("unit", [1, 1e-3, -300.0], ids=["pressure", "PPG", "light counts"])
def test_transit_time_follows_each_beat(unit):
    delays = 0.2 + 0.015 * np.sin(BEATS / 2)
    pulses = 75 + waves(np.delete(BEATS + delays, 20), 60, shape=PULSE)
    beats = cz.transit_time(noisy(ECG, 0.03), unit * noisy(pulses, 1.5), fs=250)["beats"]
    assert np.flatnonzero(beats["ptt"].isnull()).tolist() == [20]
    fine = waves([0.0], 1, 10_000, PULSE)
    steepest = np.gradient(fine).argmax()
    foot = (steepest - fine[steepest] / np.gradient(fine)[steepest]) / 10_000
    error = beats["ptt"] - delays - foot
    assert abs(beats["foot"] - beats["r_peak"] - beats["ptt"]).max() < 1e-12
    assert abs(error.mean()) < 0.002
    assert error.std() < 0.002  # half a sample
    assert 0.4 < (error / beats["ptt_sd"]).std() < 1.6
    assert beats["sbp"].median() / unit == pytest.approx(75 + fine.max(), abs=1)
    assert beats["dbp"].median() / unit == pytest.approx(75, abs=1)


@pytest.mark.slow
def test_transit_time_in_noise_covers_and_follows_a_variant():
    def later(pulses, traits, **given):
        pulse_transit(pulses, traits=traits._replace(usual=traits.usual + 0.1), **given)

    delays = 0.2 + 0.008 * np.sin(BEATS / 4)
    signals = noisy(ECG, 0.03), noisy(75 + waves(BEATS + delays, 60, shape=PULSE), 8.0)
    result = cz.transit_time(*signals, fs=250, num_draws=200)
    error, sd = (result["beats"]["ptt"] - delays).values, result["beats"]["ptt_sd"].values
    varied = cz.transit_time(*signals, fs=250, model=later)["beats"]["ptt"]
    np.testing.assert_allclose(varied, result["beats"]["ptt"] + 0.1, atol=1e-6)
    assert error.std() < 0.8 * delays.std()
    assert np.mean(abs(error - error.mean()) < 1.96 * sd) > 0.9
    np.testing.assert_allclose(result["posterior"]["ptt"].std("draw")[0], sd, rtol=0.25)


def test_transit_times_cover_under_slow_motion():
    """Without `jolt_sd`, under three quarters do."""
    delays, covered = 0.2 + 0.008 * np.sin(BEATS / 4), []
    for seed in (1, 2):
        motion = bandpass(noisy(0 * ECG, 1.0, seed=seed), 250, None, 3, 4)
        abp = 75 + waves(BEATS + delays, 60, shape=PULSE) + 4 * motion / motion.std()
        beats = cz.transit_time(noisy(ECG, 0.03), abp, fs=250)["beats"]
        error = beats["ptt"] - delays
        covered.append(abs(error - error.median()) < 1.96 * beats["ptt_sd"])
    assert 0.85 < np.mean(covered) < 0.99


def test_transit_times_that_no_body_has_are_warned_of():
    delays = 0.2 + 0.06 * (np.arange(len(BEATS)) % 2) * (BEATS > 30)
    abp = noisy(75 + waves(BEATS + delays, 60, shape=PULSE), 1.0)
    with pytest.warns(UserWarning, match="jumps by over 30 ms from beat to beat at 0:(29|3[012])–"):
        cz.transit_time(noisy(ECG, 0.03), abp, fs=250)


@pytest.mark.parametrize(
    "lost", [BEATS > 40, np.arange(len(BEATS)) % 2 > 0], ids=["end", "every other"]
)
def test_many_pulses_may_be_absent(lost):
    pressure = (
        75 + waves(BEATS[~lost] + 0.2, 60, shape=PULSE) - 45 * (BEATS[~lost][-1] + 0.9 < TIMES)
    )
    beats = cz.transit_time(noisy(ECG, 0.03), noisy(pressure, 0.5), fs=250)["beats"]
    np.testing.assert_array_equal(beats["ptt"].isnull(), lost)


def test_a_flush_of_the_line_is_no_pulse():
    pressure = np.where(abs(TIMES - 30.75) < 0.75, 300, 75 + waves(BEATS + 0.2, 60, shape=PULSE))
    beats = cz.transit_time(noisy(ECG, 0.03), noisy(pressure, 0.5), fs=250)["beats"]
    assert beats["sbp"].max() < 130 and beats["dbp"].min() > 65
    assert beats["ptt"][abs(BEATS - 30.5) > 2].notnull().all()


@pytest.mark.parametrize("colour", [0.0, 0.98])
def test_noise_has_no_transit_time(colour):
    noise = signal.lfilter([1], [1, -colour], noisy(0 * ECG, 1.0, seed=1))
    with pytest.raises(cz.InputError, match="No beat is followed by a pulse"):
        cz.transit_time(noisy(ECG, 0.03), noise, fs=250)
