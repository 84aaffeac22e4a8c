from itertools import combinations

import numpy as np
import pytest
import xarray as xr
from drawn_bed import FS, ON_THE_SIDE, beat_times, draw_bed, errors
from hypothesis import given, settings
from hypothesis import strategies as st

import cardiozoo as cz
from cardiozoo.analyses.common import dsp
from cardiozoo.analyses.common.signals import Signal
from cardiozoo.analyses.mechanical import analysis
from cardiozoo.analyses.mechanical.plot import plot_mechanical
from cardiozoo.analyses.mechanical.propose.sensors import SENSORS, preprocess
from cardiozoo.analyses.mechanical.propose.spacing import log_prior, spaced_peaks
from cardiozoo.analyses.mechanical.propose.starting import starting_values
from cardiozoo.models import kernel_ecg
from cardiozoo.models.beat_train import adaptive_beats

TIMES = beat_times(40)
BED = draw_bed(TIMES, 40)
CLOCK = np.arange(len(BED)) / FS


def find(x, fs=FS, kind="bcg", **options):
    return cz.find_beats(x, fs=fs, kind=kind, **options)


def assert_finds(result, truth, unsure=(0, 0), tolerance=0.02):
    """Outside `unsure`, the beats are the true ones."""
    found, truth = (
        t[(t < unsure[0]) | (t > unsure[1])] for t in (result["beats"]["time"].values, truth)
    )
    np.testing.assert_allclose(found, truth, atol=tolerance)


def share(result, causes, start, stop):
    """How much of a span the stretches with these causes cover."""
    rows, t = result["stretches"], np.linspace(start, stop, 200)[:, None]
    inside = (t >= rows["start"].values) & (t <= rows["stop"].values)
    return (inside & np.isin(rows["cause"].values, causes)).any(1).mean()


def test_beats_are_timed_between_samples_with_a_fair_sd():
    result = find(draw_bed(TIMES, 40, noise=0.2))
    assert_finds(result, TIMES)
    beats = result["beats"]
    error = errors(TIMES, beats["time"].values)
    assert error.std() < 0.004  # the model's samples are 0.031 s apart
    assert 0.5 < error.std() / beats["time_sd"].values.mean() < 2
    assert beats["probability"].min() > 0.9
    np.testing.assert_allclose(beats["interval"][1:], np.diff(TIMES), atol=0.02)
    shape = result["episodes"]["mean_beat"][0]
    np.testing.assert_allclose(shape.interp(lag=[-0.08, 0, 0.08]), [-0.7, 1, -0.8], atol=0.15)


def test_the_waveform_is_as_sure_as_a_mean_of_its_beats_but_for_a_lobe_that_varies():
    heights = 0.4 * np.random.default_rng(2).normal(size=len(TIMES))
    lobe = np.exp(-0.5 * ((CLOCK[:, None] - TIMES - 0.16) / 0.027) ** 2) @ heights
    steady, varying = (find(x)["episodes"].isel(episode=0) for x in (BED, BED + lobe))
    np.testing.assert_allclose(steady["waveform_sd"], len(TIMES) ** -0.5, rtol=0.2)
    sd, highest = varying["waveform_sd"].values, varying["waveform"].values.argmax()
    assert 0.031 * (sd.argmax() - highest) == pytest.approx(0.16, abs=0.04)
    assert sd.max() > 4 * np.median(sd)


@pytest.mark.parametrize(("fs", "gain", "offset"), [(30.0, 1e-6, 0), (226.0, 1e4, 2**20)])
def test_rate_units_offset_and_mains_do_not_matter(fs, gain, offset):
    x = draw_bed(TIMES, 40, fs=fs)
    hum = 3 * np.sin(2 * np.pi * 50 * np.arange(len(x)) / fs) * (fs > 100)
    assert_finds(find(gain * (x + hum) + offset, fs), TIMES)


def test_a_short_burst_is_bridged_and_flagged():
    burst = (CLOCK > 20) & (CLOCK < 21.5)
    result = find(BED + burst * np.random.default_rng(1).normal(0, 15, len(BED)))
    assert_finds(result, TIMES, tolerance=0.15)
    assert share(result, ["clutter", "disturbed"], 20, 21.5) > 0.9
    assert share(result, ["clutter", "disturbed", "untracked"], 0, 19) == 0
    times, obscured = result["beats"]["time"].values, result["beats"]["obscured"].values > 0.5
    assert obscured.any() and np.abs(times[obscured] - 20.75).max() < 1.5
    assert result["beats"]["time_sd"][obscured].max() > 3 * result["beats"]["time_sd"].median()


@pytest.mark.slow
def test_lock_is_regained_after_turning_over():
    times = beat_times(70)
    before, after = draw_bed(times, 70), 0.4 * draw_bed(times, 70, shape=ON_THE_SIDE)
    t = np.arange(len(before)) / FS
    x = np.where(t < 40, before, after)
    result = find(x + ((t > 36) & (t < 44)) * np.random.default_rng(1).normal(0, 15, len(t)))
    assert_finds(result, times, unsure=(35, 45.5))
    beats = result["beats"].to_dataset()
    assert not ((beats["time"] > 36.5) & (beats["time"] < 43.5)).any()
    assert share(result, ["untracked"], 36, 44) > 0.8
    assert np.isnan(beats["interval"][beats["time"] > 43][0])


@pytest.mark.parametrize("pause", [(18, 21), (15, 21), (22, 40)])
def test_no_beat_is_invented_where_the_heart_is_silent(pause):
    times = TIMES[(pause[0] > TIMES) | (pause[1] < TIMES)]
    assert_finds(find(draw_bed(times, 40)), times)


@pytest.mark.parametrize(("every", "first", "noise"), [(4, 0, 0.1), (2, 12, 0.3)])
def test_beats_may_drop_out_in_a_pattern(every, first, noise):
    count = np.arange(len(TIMES))
    times = TIMES[(count % every != every - 1) | (count < first)]
    assert_finds(find(draw_bed(times, 40, noise=noise)), times)


@pytest.mark.parametrize("filler", [np.nan, np.inf, 0.0])
def test_a_gap_holds_no_beats(filler):
    result = find(np.where((CLOCK > 15) & (CLOCK < 19), filler, BED))
    assert_finds(result, TIMES, unsure=(14.5, 19.8))
    assert not ((result["beats"]["time"] > 15.2) & (result["beats"]["time"] < 18.8)).any()
    assert share(result, ["untracked"], 15, 19) > 0.95


def test_segments_leave_no_seams(monkeypatch):
    monkeypatch.setattr(analysis, "_SEGMENT_SECONDS", 14.0)
    result = find(BED)
    assert result["episodes"].sizes["episode"] == 3
    assert_finds(result, TIMES)
    assert np.isfinite(result["beats"]["interval"][1:]).all()


@pytest.mark.parametrize("gain", [120, -3e4])
def test_an_irregular_pulse_is_timed_at_its_rise(gain):
    times = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.1, 48))
    age = np.maximum(np.arange(round((times[-1] + 0.5) * FS))[:, None] / FS - times, 0)
    x = ((1 - np.exp(-((age / 0.08) ** 2))) * np.exp(-age / 0.3)).sum(1)
    result = find(
        80 + gain * (x + np.random.default_rng(1).normal(0, 1 / 60, len(x))), kind="pulse"
    )
    assert_finds(result, times + 0.05)
    assert result.attrs["upright_prob"] == pytest.approx(float(gain > 0), abs=0.01)


@pytest.mark.parametrize("kind", ["bcg", "pulse"])
def test_both_beats_of_bigeminy_are_found(kind):
    usual = beat_times(39.5, period=1.5)
    times = np.sort(np.append(usual, usual + 0.5))
    if kind == "bcg":
        x = draw_bed(usual, 40) + 0.7 * draw_bed(usual + 0.5, 40, seed=1)
    else:
        age = np.maximum(CLOCK[:, None] - times + 0.05, 0)
        shapes = (1 - np.exp(-((age / 0.08) ** 2))) * np.exp(-age / 0.3)
        x = shapes @ np.resize([1, 0.7], len(times)) + 0.02 * NOISE
    assert_finds(find(x, kind=kind), times)


def test_a_bed_that_rings_has_one_beat_a_cycle():
    ringing = 0.88 ** np.arange(10) * (-1) ** np.arange(10), 0.08
    times = beat_times(40, period=1.1)
    assert_finds(find(draw_bed(times, 40, shape=ringing)), times, unsure=(39, 40))


def test_the_cells_of_a_bed_time_its_beats_together():
    """Four cells with noises of their own halve the error. One of them is shaken for a while."""
    clean, rng = draw_bed(TIMES, 40, noise=0.0), np.random.default_rng(0)
    cells = np.column_stack([sign * np.roll(clean, k) for k, sign in enumerate([1, -1, 1, -1])])
    cells += rng.normal(0, 0.4, cells.shape)
    alone = find(cells[:, 0])["beats"]
    cells[:, 1] += ((CLOCK > 20) & (CLOCK < 24)) * rng.normal(0, 20, len(CLOCK))
    assert_finds(result := find(cells), TIMES)
    assert_finds(find(np.column_stack([rng.normal(size=len(clean)), cells[:, 0]])), TIMES)
    together = result["beats"]
    assert together["time_sd"].median() / alone["time_sd"].median() == pytest.approx(0.5, abs=0.12)
    assert (
        errors(TIMES, together["time"].values).std()
        < 0.75 * errors(TIMES, alone["time"].values).std()
    )


def test_a_machine_that_knocks_on_one_cell_is_not_the_heart():
    lags = (CLOCK * 1.4 % 1 - 0.5) / 1.4
    knocks = np.exp(-0.5 * (lags / 0.05) ** 2) * np.cos(2 * np.pi * 8 * lags)
    cells = np.column_stack([draw_bed(TIMES, 40, noise=0.0)] * 3)
    cells += np.random.default_rng(0).normal(0, 0.2, cells.shape)
    cells[:, 2] += 4 * knocks
    assert_finds(find(cells), TIMES)


NOISE = np.random.default_rng(2).normal(size=len(BED))
EMPTY_BEDS = {
    "white": NOISE,
    "breathing": draw_bed([], 40),
    "resonance": dsp.bandpass(NOISE, FS, 5, 7),
    "fan": 0.3 * NOISE + np.sin(2 * np.pi * 7.3 * CLOCK),
    "footsteps": NOISE * np.exp(1.5 * np.sin(0.5 * CLOCK)),
}


@pytest.mark.parametrize("name", EMPTY_BEDS)
def test_an_empty_bed_gives_no_beats(name):
    result = find(EMPTY_BEDS[name])
    assert result["beats"].sizes["beat"] == 0
    assert share(result, ["untracked"], 0, 40) == 1


@pytest.mark.parametrize("x", [BED[:1500], NOISE[:1500]], ids=["beats", "none"])
def test_a_result_is_saved_and_drawn(x, tmp_path):
    result = find(x)
    result.to_netcdf(tmp_path / "beats.nc", engine="h5netcdf")
    with xr.open_datatree(tmp_path / "beats.nc") as saved:
        xr.testing.assert_equal(saved["beats"].to_dataset(), result["beats"].to_dataset())
    figure = plot_mechanical(xr.DataArray(x, {"time": CLOCK[:1500]}, name="bed"), result)
    assert len(figure.axes[2].lines) == 1 + result["beats"].sizes["beat"]


@pytest.mark.slow
def test_a_variant_is_given_the_signal_and_decides():
    """One that is blind for the second half finds the first half's beats, and no sure one after."""

    def half_blind(y, template, period, gain_sd, noise, fs):
        y = np.where(np.arange(len(y)) < 20 * fs, y, np.nan)
        adaptive_beats(y, template=template, period=period, gain_sd=gain_sd, noise=noise, fs=fs)

    result = find(BED, model=half_blind)
    assert_finds(result, TIMES, unsure=(18, 41))
    beats = result["beats"].dataset
    assert not ((beats["time"] > 22) & (beats["time_sd"] < 0.01)).any()


@pytest.mark.parametrize(
    ("x", "options", "cause"),
    [
        ([], {}, "empty"),
        (np.ones(4000), {}, "flat"),
        (BED[:350], {}, "too short"),
        (BED, {"fs": 10.0}, "sampling rate"),
        (BED, {"kind": "emg"}, "kind"),
        (BED, {"model": kernel_ecg}, "cannot find beats"),
    ],
)
def test_unusable_input_is_named(x, options, cause):
    with pytest.raises(cz.InputError, match=cause):
        find(x, **options)


@pytest.mark.parametrize(
    ("kind", "period", "spacing"), [("bcg", 0.45, 0.06), ("bcg", 1.6, 0.08), ("scg", 0.7, 0.03)]
)
def test_starting_values_find_the_period(kind, period, spacing):
    shape = (0.3, -0.7, 1.0, -0.8, 0.4), spacing
    x = draw_bed(beat_times(40, period=period), 40, noise=0.3, shape=shape, fs=200.0)
    passed = preprocess(Signal(x, 200.0), SENSORS[kind])
    start = starting_values(passed.values, passed.fs, SENSORS[kind].taps)
    assert start.period == pytest.approx(period, rel=0.04)


@settings(max_examples=8)
@given(st.integers(0, 1000))
def test_the_spaced_peaks_are_the_best(seed):
    """With 8 places a period, each is a candidate, and intervals run from 4 to 14."""
    score = np.random.default_rng(seed).normal(0, 3, 20)
    usual = log_prior(8, 8, 0.1)

    def worth(chain):
        steps = np.diff(chain)
        if steps.min() < 4 or steps.max() > 14 or chain[0] > 13:
            return -np.inf
        return score[list(chain)].sum() + (log_prior(steps, 8, 0.1) - usual).sum()

    best = max(worth(chain) for n in range(2, 6) for chain in combinations(range(20), n))
    assert worth(spaced_peaks(score, 8, 0.1)) == pytest.approx(best)
