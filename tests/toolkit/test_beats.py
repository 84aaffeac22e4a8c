import json
from functools import partial

import numpy as np
import pytest
import wfdb
from hypothesis import given, settings
from hypothesis import strategies as st
from synthetic import NORMAL, PULSE, VENTRICULAR, beat_times, noisy, waves

import cardiozoo as cz
from cardiozoo.models import Rhythm, beat_sequence


def found(x, fs=250, **options):
    return cz.find_beats(x, fs=fs, **options)["beats"]["time"].values


@pytest.mark.parametrize(("bpm", "fs"), [(30, 250), (70, 100), (70, 2000), (140, 360), (220, 500)])
def test_any_rate(bpm, fs):
    beats, squeeze = beat_times(30, bpm), min(1, np.sqrt(70 / bpm))
    shape = [(lag * squeeze if abs(lag) > 0.1 else lag, w, size) for lag, w, size in NORMAL]
    np.testing.assert_allclose(
        found(noisy(waves(beats, 30, fs, shape), 0.03), fs), beats, atol=0.005
    )


@pytest.mark.parametrize(
    "shape",
    [
        [*NORMAL[:4], (0.25, 0.04, 1.4)],
        VENTRICULAR,
        [(-0.05, 0.002, 2.0), *VENTRICULAR],
        [(-0.24, 0.002, 3.0), *NORMAL],
        [(0, 0.012, 1.0)],
    ],
    ids=["tall T", "wide", "paced", "atrium paced", "a lone peak"],
)
def test_hard_shapes(shape):
    beats = beat_times(30)
    np.testing.assert_allclose(found(noisy(waves(beats, 30, shape=shape), 0.03)), beats, atol=0.06)


@settings(max_examples=6)
@given(scale=st.floats(-6, 6), sign=st.sampled_from([-1, 1]), offset=st.floats(-1e4, 1e4))
def test_scale_offset_and_polarity_leave_beats_in_place(scale, sign, offset):
    x = noisy(waves(beat_times(12), 12), 0.05)
    np.testing.assert_allclose(found(sign * 10**scale * (x + offset)), found(x), atol=1e-4)


def test_ectopic_beats_and_a_run_of_them():
    normal = beat_times(60)
    odd = np.r_[normal[10] - 0.3, normal[40] + 0.4 * np.arange(6)]
    normal = np.delete(normal, [10, 40, 41, 42])
    x = noisy(waves(normal, 60) + waves(odd, 60, shape=VENTRICULAR), 0.02)
    table = cz.find_beats(x, fs=250)["beats"]
    np.testing.assert_allclose(table["time"], both := np.sort(np.r_[normal, odd]), atol=0.03)
    assert (table["normal_prob"][np.isin(both, odd)] < 0.25).all()
    assert (table["normal_prob"][np.isin(both, normal)] < 0.9).sum() <= 2


def test_small_beats_between_large_ectopic_ones():
    normal = beat_times(10, 45)
    x = noisy(0.15 * waves(normal, 10) + waves(normal + 0.5, 10, shape=VENTRICULAR), 0.005)
    np.testing.assert_allclose(found(x), np.sort(np.r_[normal, normal + 0.5]), atol=0.03)


def test_asystole_and_a_gap_get_no_beats():
    beats = beat_times(90)
    beats = beats[((beats < 20) | (beats > 40)) & ((beats < 59.5) | (beats > 70.5))]
    x = noisy(waves(beats, 90), 0.03)
    x[60 * 250 : 70 * 250] = np.nan
    table = cz.find_beats(x, fs=250)["beats"]
    np.testing.assert_allclose(table["time"], beats, atol=0.005)
    assert np.flatnonzero(table["interval"].isnull()).tolist() == [0, np.searchsorted(beats, 60)]


def test_p_waves_in_a_standstill_are_no_beats_and_the_pause_is_not_normal():
    atria = beat_times(60)
    beats = np.delete(atria, range(30, 43))
    x = noisy(waves(atria, 60, shape=NORMAL[:1]) + waves(beats, 60, shape=NORMAL[1:]), 0.01)
    table = cz.find_beats(x, fs=250)["beats"]
    np.testing.assert_allclose(table["time"], beats, atol=0.005)
    assert table["normal_prob"][30] < 0.05 < 0.9 < table["normal_prob"][31]


def test_a_spell_of_fibrillation_is_irregular():
    spell = 29.4 + np.random.default_rng(0).lognormal(np.log(0.62), 0.22, 48).cumsum()
    beats = np.r_[beat_times(30), spell, spell[-1] + 0.4 + beat_times(28)]
    table = cz.find_beats(noisy(waves(beats, 90), 0.03), fs=250)["beats"].to_dataset()
    chance = table.swap_dims(beat="time")["irregular_prob"]
    assert chance.sel(time=slice(spell[4], spell[-4])).min() > 0.9
    assert chance.sel(time=slice(25)).max() < 0.1 > chance.sel(time=slice(spell[-1] + 6, 90)).max()


def test_a_sine_is_no_mouse():
    with pytest.raises(cz.InputError, match="No heartbeats"):
        found(np.sin(2 * np.pi * 8 * np.arange(7500) / 250))


def test_pressure_tells_beats_from_artefacts_that_look_like_them():
    beats, rng = beat_times(60), np.random.default_rng(1)
    fakes = beats[rng.random(len(beats)) < 0.4][:-1] + rng.uniform(0.4, 0.45)
    x = noisy(waves(beats, 60) + waves(fakes, 60, shape=NORMAL[1:4]), 0.22)
    pressure = noisy(waves(beats + 0.15, 60, shape=PULSE), 2.0)
    assert len(found(x)) > len(beats) + 10
    assert abs(len(found(x, pulse=pressure)) - len(beats)) <= 2


def test_segments_join_without_a_lost_or_doubled_beat():
    beats = beat_times(700)
    beats += 700 / 3 - beats[np.searchsorted(beats, 700 / 3) - 1]  # a beat on the first seam
    beats = beats[beats < 699.5]
    np.testing.assert_allclose(found(noisy(waves(beats, 700), 0.05)), beats, atol=0.005)


@pytest.mark.parametrize("seed", range(3))
def test_noise_has_no_beats(seed):
    with pytest.raises(cz.InputError, match="No heartbeats"):
        found(noise := np.random.default_rng(seed).normal(size=7500))
    with pytest.raises(cz.InputError, match="No heartbeats"):
        found(noise, pulse=noisy(waves(beat_times(30), 30, shape=PULSE), 1.0, seed=9))


@pytest.mark.parametrize("bpm", [25, 250, 800])
def test_the_time_scale_is_inferred(bpm):
    """The quick hearts are an adult's, played faster."""
    speed = max(bpm / 75, 1)
    beats = beat_times(60, bpm / speed)
    result = cz.find_beats(x := noisy(waves(beats, 60), 0.03), fs=250 * speed)
    np.testing.assert_allclose(speed * result["beats"]["time"], beats, atol=0.005)
    assert result.attrs["time_scale"] == pytest.approx(speed, rel=0.3)
    if speed > 1:
        with pytest.raises(cz.InputError, match="times as quick as an adult's"):
            cz.delineate(x, fs=250 * speed)


def test_lone_samples_at_the_rail_are_no_quick_heart():
    x = noisy(waves(beats := beat_times(12), 12, 500), 0.02)
    x[np.cumsum(np.random.default_rng(0).integers(60, 140, 40))] = 32.767
    np.testing.assert_allclose(found(x, 500), beats, atol=0.005)


def test_a_lead_may_fall_off():
    beats, t = beat_times(60), np.arange(15_000) / 250
    first, second = waves(beats, 60), waves(beats, 60, shape=[(0.01, 0.013, -0.6), NORMAL[4]])
    first = np.where(t < 20, first, np.where(t < 35, noisy(0 * t, 2.0, 5), 0.0))
    second = np.where(t < 12, np.nan, second)
    leads = np.column_stack([noisy(first, 0.02), noisy(second, 0.02, 1), 0 * t])
    result = cz.find_beats(leads, fs=250)
    np.testing.assert_allclose(result["beats"]["time"], beats, atol=0.012)
    assert json.loads(result.attrs["leads"]) == ["0", "1"]
    assert result["beats"]["interval"].count() == len(beats) - 1
    with pytest.raises(cz.InputError, match="Transpose"):
        cz.find_beats(leads.T, fs=250)


def test_the_stated_timing_error_is_the_real_one():
    beats = beat_times(240)
    table = cz.find_beats(noisy(waves(beats, 240), 0.15), fs=250)["beats"]
    errors = (table["time"].values - beats) / table["time_sd"].values
    assert 0.7 < errors.std() < 1.3


def test_a_variant_with_another_rhythm_has_other_beats():
    """Look-alikes lie between some beats. Only the rhythm's prior can tell against them."""
    beats = beat_times(60, 45)
    x = noisy(waves(beats, 60) + waves(extra := beats[3:-1:6] + 0.7, 60), 0.2)
    strict = Rhythm(early=1e-9, early_odd=1e-9, late=1e-9, change=1e-12, spread=0.03)
    np.testing.assert_allclose(
        found(x, model=partial(beat_sequence, rhythm=strict)), beats, atol=0.02
    )
    loose = Rhythm(early=0.2, interpolated=0.5)
    assert len(found(x, model=partial(beat_sequence, rhythm=loose))) >= len(beats) + len(extra) - 2
    with pytest.raises(cz.InputError, match="variant of beat_sequence"):
        found(x, model="kernel_ecg")


def test_draws_agree_with_the_probabilities():
    result = cz.find_beats(noisy(waves(beat_times(60), 60), 0.5), fs=250, num_draws=400)
    kinds, table = result["posterior"]["kind"][0].values, result["candidates"]
    for drawn, chance in ((kinds > 0, table["probability"]), (kinds == 1, table["normal_prob"])):
        assert (chance * (1 - chance)).sum() > 0.3
        assert (
            np.abs(drawn.mean(0) - chance) < 4.5 * np.sqrt(chance * (1 - chance) / 400) + 0.005
        ).all()


def test_the_cardiologists_beats_in_a_real_record(data):
    record = str(data / "mitdb" / "119")
    marks = wfdb.rdann(record, "atr")
    expected = marks.sample[np.isin(marks.symbol, ["N", "V"])] / 360
    np.testing.assert_allclose(found(cz.read(record)["MLII"], None), expected, atol=0.1)


def test_the_spikes_of_a_dual_chamber_pacemaker_are_no_small_heart(data):
    lead = cz.read(data / "icu" / "b722s", stop=30)["II"]
    assert cz.find_beats(lead)["beats"]["interval"].mean() == pytest.approx(0.69, abs=0.03)


@pytest.mark.parametrize("name", ["b722s", "b757l"])
def test_paced_beats_are_timed_at_one_point_in_noise(data, name):
    lead = cz.read(data / "icu" / name, stop=120)["II"].values
    clean, times = found(lead), found(noisy(lead, lead.std() / 2))
    errors = times - clean[abs(times[:, None] - clean).argmin(1)]
    assert np.diff(times).min() > 0.2 and np.mean(abs(errors - np.median(errors)) > 0.01) < 0.03
