import itertools

import numpy as np
import pytest
import wfdb
from hypothesis import given
from hypothesis import strategies as st
from synthetic import NORMAL, PULSE, VENTRICULAR, beat_times, noisy, waves

import cardiozoo as cz
from cardiozoo.beats.rhythm import Rhythm, best_sequence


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
    ],
    ids=["tall T", "wide", "paced"],
)
def test_hard_shapes(shape):
    beats = beat_times(30)
    np.testing.assert_allclose(found(noisy(waves(beats, 30, shape=shape), 0.03)), beats, atol=0.06)


@given(scale=st.floats(-6, 6), sign=st.sampled_from([-1, 1]), offset=st.floats(-1e4, 1e4))
def test_scale_offset_and_polarity_leave_beats_in_place(scale, sign, offset):
    x = noisy(waves(beat_times(12), 12), 0.05)
    np.testing.assert_allclose(found(sign * 10**scale * (x + offset)), found(x), atol=1e-4)


def test_ectopic_beats_and_a_run_of_them():
    normal = beat_times(60)
    odd = np.r_[normal[10] - 0.3, normal[40] + 0.4 * np.arange(6)]
    normal = np.delete(normal, [10, 40, 41, 42])
    x = noisy(waves(normal, 60) + waves(odd, 60, shape=VENTRICULAR), 0.02)
    np.testing.assert_allclose(found(x), np.sort(np.r_[normal, odd]), atol=0.03)


def test_asystole_and_a_gap_get_no_beats():
    beats = beat_times(90)
    beats = beats[((beats < 20) | (beats > 40)) & ((beats < 59.5) | (beats > 70.5))]
    x = noisy(waves(beats, 90), 0.03)
    x[60 * 250 : 70 * 250] = np.nan
    table = cz.find_beats(x, fs=250)["beats"]
    np.testing.assert_allclose(table["time"], beats, atol=0.005)
    assert np.flatnonzero(table["interval"].isnull()).tolist() == [0, np.searchsorted(beats, 60)]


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


@given(seed=st.integers(0, 10**6))
def test_best_sequence_equals_brute_force(seed):
    rng, rhythm = np.random.default_rng(seed), Rhythm.unknown()
    times, evidence = np.sort(rng.uniform(0, 1.4, 7)), rng.normal(1, 2, 7)

    def total(chosen):
        chosen = list(chosen)
        return evidence[chosen].sum() + rhythm.score(times[chosen[:-1]], times[chosen[1:]]).sum()

    subsets = (c for size in range(8) for c in itertools.combinations(range(7), size))
    assert total(best_sequence(times, evidence, rhythm)) == pytest.approx(max(map(total, subsets)))


def test_the_cardiologists_beats_in_a_real_record(data):
    record = str(data / "mitdb" / "119")
    marks = wfdb.rdann(record, "atr")
    expected = marks.sample[np.isin(marks.symbol, ["N", "V"])] / 360
    np.testing.assert_allclose(found(cz.read(record)["MLII"], None), expected, atol=0.1)
