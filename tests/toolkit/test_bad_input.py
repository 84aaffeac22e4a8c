"""Every analysis, on bad input: a right answer, or an `InputError` that names the cause."""

import numpy as np
import pandas as pd
import pytest
from synthetic import NORMAL, PULSE, beat_times, noisy, waves

import cardiozoo as cz

FS, SECONDS = 250, 24
TIME = np.arange(FS * SECONDS) / FS
BEATS = beat_times(SECONDS)
BED = [(-0.18, 0.03, 0.3), (-0.09, 0.03, -0.7), (0, 0.03, 1), (0.09, 0.03, -0.8), (0.2, 0.04, 0.3)]
CHEST = [(-0.025, 0.007, -0.7), (0, 0.007, 1), (0.025, 0.007, -0.6), (0.3, 0.008, 0.3)]
NOISE = noisy(0 * TIME, 1)
LAG = 0.15  # from the R peak to the start of the pulse's shape


def recorded(shape, beats=BEATS):
    x = waves(beats + LAG * (shape is PULSE), SECONDS, FS, shape)
    x = noisy(x / max(size for *_, size in shape), 0.01)
    x.flags.writeable = False  # no analysis may change its input
    return x


def check_beats(found, beats, slack, any_lag=False):
    """No beat is invented, and none is lost but at the edge of the data."""
    assert len(found) and np.isfinite(found).all()
    if any_lag:  # the kinds differ in the landmark that they report
        found = found - np.median(found - beats[np.abs(found[:, None] - 0.1 - beats).argmin(1)])
    apart = np.abs(found[:, None] - beats)
    assert (apart.min(1) < slack).all(), f"invented: {found[apart.min(1) >= slack]}"
    assert (apart.min(0) < slack).sum() >= len(beats) - 3


def beats_of(kind):
    def run(x, fs, beats, second):
        found = cz.find_beats(x, fs=fs, kind=kind)["beats"]["time"].values
        check_beats(found, beats, 0.02 if kind == "ecg" else 0.05, any_lag=kind != "ecg")

    return run


def denoise(x, fs, beats, second):
    smoothed = cz.denoise(x, fs=fs)["smoothed"]
    known = np.isfinite(np.asarray(x, float))
    clean, sd = smoothed["ecg"].values, smoothed["ecg_sd"].values
    assert np.isfinite(clean[known]).all() and (sd[known] > 0).all()
    # In the input's sign and units, which a regression on the true waves finds, hum or not.
    truth, given = waves(beats, SECONDS)[known], np.asarray(x, float)[known]
    expected = np.polyfit(truth, given, 1)[0] * truth
    assert np.std(clean[known] - expected) < 0.25 * expected.std()  # clipped peaks stay clipped


def transit_time(x, fs, beats, second):
    table = cz.transit_time(x, second, fs=fs)["beats"]
    check_beats(table["r_peak"].values, beats, 0.02)
    ptt = table["ptt"].dropna("beat")
    assert len(ptt) >= len(beats) - 4
    np.testing.assert_allclose(ptt, LAG + 0.025, atol=0.03)


def delineate(x, fs, beats, second):
    table = cz.delineate(x, fs=fs)["beats"]
    check_beats(table["r_peak"].values, beats, 0.02)
    for point, lag in (("p_peak", -0.17), ("t_peak", 0.25)):
        check_beats(table[point].dropna("beat").values - lag, beats, 0.04)


def track_rate(x, fs, beats, second):
    """Right among the beats, and elsewhere right or openly unsure."""
    rate = cz.track_rate(x, fs=fs)["rate"].to_dataset()
    near = np.abs(rate["time"].values[:, None] - beats).min(1) < 0.4
    assert np.mean(np.abs(rate["bpm"].values[near] - 70) < 7) > 0.85
    assert not (np.abs(rate["bpm"] - 70) > 7 + 4 * rate["bpm_sd"]).any()
    silent = np.abs(rate["time"].values[:, None] - beats).min(1) > 2.5
    assert not (rate["bpm_sd"].values[silent] < 2).any()


ANALYSES = {
    "ecg_beats": (beats_of("ecg"), NORMAL),
    "pulse_beats": (beats_of("pulse"), PULSE),
    "bcg_beats": (beats_of("bcg"), BED),
    "scg_beats": (beats_of("scg"), CHEST),
    "denoise": (denoise, NORMAL),
    "transit_time": (transit_time, NORMAL),
    "delineate": (delineate, NORMAL),
    "track_rate": (track_rate, NORMAL),
}


def with_holes(x):
    """NaN and infinity at the start, in the middle and at the end."""
    x = np.where((TIME < 0.2) | (np.abs(TIME - 12) < 0.1) | (TIME > SECONDS - 0.1), np.nan, x)
    x[[0, round(FS * (BEATS[5] + 0.55)), -1]] = np.inf, -np.inf, np.inf
    return x


# name: (what happens to the signal, the beats)
SPOILED = {
    "holes": (with_holes, BEATS),
    "clipped": (lambda x: np.minimum(x, 0.6 * x.max()), BEATS),
    "adc_counts_as_list": (lambda x: list(np.round(8e6 + 400 * x).astype(np.int32)), BEATS),
    "microvolts_as_series": (lambda x: pd.Series(1000 * x, TIME + 5), BEATS),
    "hum": (lambda x: x + 2 * np.sin(2 * np.pi * 50 * TIME), BEATS),
    "asystole": (lambda x: x, BEATS[(BEATS < 9) | (BEATS > 16)]),
    "beats_on_the_edges": (lambda x: x, np.linspace(0, TIME[-1], 29)),
}
# name: (the signal for a shape, its rate, the message)
UNUSABLE = {
    "empty": (lambda shape: [], FS, "empty"),
    "flat": (lambda shape: np.full(len(TIME), 512), FS, "flat"),
    "all_nan": (lambda shape: TIME * np.nan, FS, "NaN"),
    "three_beats": (lambda shape: recorded(shape)[: round(2.7 * FS)], FS, "(?i)few|short"),
    "rate_in_khz": (recorded, 0.25, "sampling rate"),
    "rate_too_high": (recorded, 1e7, "sampling rate"),
    "rate_nan": (recorded, np.nan, "sampling rate"),
    "no_rate": (recorded, None, "fs="),
}


def spoiled_case(spoiling, name):
    """The chest shares most of its code with the bed, and all analyses convert input alike."""
    repeats = name == "scg_beats" or (spoiling == "microvolts_as_series" and name != "ecg_beats")
    marks = [pytest.mark.slow] if repeats else []
    return pytest.param(*ANALYSES[name], *SPOILED[spoiling], id=f"{spoiling}-{name}", marks=marks)


@pytest.mark.parametrize(
    ("run", "shape", "spoil", "beats"),
    [spoiled_case(spoiling, name) for spoiling in SPOILED for name in ANALYSES],
)
def test_spoiled_input_gets_a_right_answer(run, shape, spoil, beats):
    run(spoil(recorded(shape, beats)), FS, beats, 80 + 40 * recorded(PULSE, beats))


@pytest.mark.parametrize(("run", "shape"), ANALYSES.values(), ids=list(ANALYSES))
@pytest.mark.parametrize(("make", "fs", "cause"), UNUSABLE.values(), ids=list(UNUSABLE))
def test_unusable_input_is_refused_with_its_cause(run, shape, make, fs, cause):
    x = make(shape)
    with pytest.raises(cz.InputError, match=cause):
        run(x, fs, BEATS, recorded(PULSE)[: len(x)])


@pytest.mark.parametrize("kind", ["pulse", "bcg", "scg"])
def test_pure_noise_has_no_mechanical_beats(kind):
    """An empty bed is no mistake, so it is not refused."""
    result = cz.find_beats(NOISE, fs=FS, kind=kind)
    assert result["beats"].sizes["beat"] == 0
    stretches = result["stretches"].to_dataset().to_dataframe()
    assert stretches[["start", "stop", "cause"]].values.tolist() == [[0, SECONDS, "untracked"]]


@pytest.mark.parametrize("name", [n for n in ANALYSES if n == "ecg_beats" or "beats" not in n])
def test_pure_noise_is_refused(name):
    with pytest.raises(cz.InputError, match="noise"):
        ANALYSES[name][0](NOISE, FS, BEATS, recorded(PULSE))


@pytest.mark.parametrize("analysis", ["denoise", "transit_time"])
def test_channels_of_different_lengths(analysis):
    with pytest.raises(cz.InputError, match="differ in length"):
        getattr(cz, analysis)(recorded(NORMAL), recorded(PULSE)[:-9], fs=FS)
