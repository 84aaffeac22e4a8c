import numpy as np
import pytest
import typer
import wfdb
from drawn_ecg import drawn_ecg
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

import cardiozoo as cz
from cardiozoo.analyses.delineation import analysis
from cardiozoo.analyses.delineation.propose.wave_fit import bounds_by_shape
from cardiozoo.analyses.delineation.propose.windows import OFFSETS, BeatWindows
from cardiozoo.analyses.delineation.summarize import decoding
from cardiozoo.analyses.delineation.summarize.marks import POINTS, marks_by_beat, read_marks
from cardiozoo.cli.delineate import delineate as command
from cardiozoo.models import atrial_rhythm
from cardiozoo.models.cued_segments import SEGMENTS, cued_segments
from cardiozoo.models.switching_waves import switching_waves


def points(x, fs=250, **options):
    beats = cz.delineate(x, fs=fs, **options)["beats"]
    return np.column_stack([beats[point] for point in POINTS])


def marks_of(times):
    return dict(zip(POINTS, times.T, strict=True))


@pytest.mark.parametrize(
    "shape",
    [
        {},
        {"bpm": 140},
        {"bpm": 40},
        {"p": -0.15, "t": -0.3},
        {"seconds": 10, "fs": 1000},
        {"fs": 100},
        {"noise": 0, "jitter": 0},
        {"bpm": 55, "t_late": lambda beats: 0.2 + 0 * beats},
    ],
)
def test_points_of_a_drawn_ecg(shape):
    x, truth = drawn_ecg(**shape)
    found = points(x, shape.get("fs", 250))
    np.testing.assert_allclose(found, truth, atol=0.02)
    np.testing.assert_allclose(found[:, 4], truth[:, 4], atol=0.002)


def test_a_biphasic_t_wave_is_one_wave_that_peaks_in_a_lobe():
    x, truth = drawn_ecg(t=-0.2, biphasic=0.2)
    found = points(x)
    np.testing.assert_allclose(found[:, [6, 8]], truth[:, [6, 8]], atol=0.03)
    assert (np.abs(x[np.round(found[:, 7] * 250).astype(int)]) > 0.12).all()


@pytest.mark.parametrize(
    ("shape", "absent"), [({"p": 0, "jitter": 0.2}, [0, 1, 2]), ({"t": 0}, [6, 7, 8])]
)
def test_an_absent_wave_is_nan(shape, absent):
    assert (np.isnan(points(drawn_ecg(**shape)[0])) == np.isin(range(9), absent)).all()


def test_a_beat_is_not_overruled_by_its_neighbours():
    lengthening = {"p_late": lambda beats: -0.05 * (np.arange(len(beats)) % 3)}
    x, truth = drawn_ecg(**lengthening)
    tenth = slice(round(250 * truth[9, 0]), round(250 * truth[9, 2]))
    x[tenth], truth[9, :3] = drawn_ecg(p=0)[0][tenth], np.nan
    np.testing.assert_allclose(points(x), truth, atol=0.02)


def test_intervals():
    x, truth = drawn_ecg()
    beats, rr = cz.delineate(x, fs=250)["beats"], np.diff(truth[:, 4], prepend=np.nan)
    np.testing.assert_allclose(beats["rr"], rr, atol=0.002)
    for name, (first, last) in {"pr": (0, 3), "qrs": (3, 5), "qt": (3, 8)}.items():
        np.testing.assert_allclose(beats[name], truth[:, last] - truth[:, first], atol=0.02)
    np.testing.assert_allclose(beats["qtc"], beats["qt"] / rr**0.5, rtol=0.002)
    np.testing.assert_allclose(beats["qtc_fridericia"], beats["qt"] / rr ** (1 / 3), rtol=0.002)


def test_intervals_have_draws_that_agree_with_their_sds():
    result = cz.delineate(drawn_ecg()[0], fs=250, num_draws=400)
    beats, typical, drawn = (result[name] for name in ("beats", "typical", "posterior"))
    for name in ("t_off", "pr", "qt", "qtc"):  # an sd of 400 draws errs by 3.5%
        np.testing.assert_allclose(drawn[name].std("draw")[0], beats[f"{name}_sd"], rtol=0.14)
    for name in ("pr", "qrs", "qtc"):
        own, sd = drawn[f"typical_{name}"].values, typical[f"{name}_sd"].item()
        assert own.mean() == pytest.approx(typical[name].item(), abs=0.25 * sd)
        assert own.std() == pytest.approx(sd, rel=0.12)
        assert sd > 0.7 * beats[f"{name}_sd"].median()  # the reader's habit does not average out
    assert "pr" not in cz.delineate(drawn_ecg(p=0, jitter=0.2)[0], fs=250)["typical"]


def test_each_wave_is_read_in_the_lead_that_shows_it():
    (without_p, truth), without_t = drawn_ecg(p=0), drawn_ecg(t=0)[0]
    leads = np.column_stack([without_p, without_t])
    np.testing.assert_allclose(points(leads), truth, atol=0.025)
    leads = np.column_stack([drawn_ecg()[0]] * 2)
    leads[2000:4000, 0] = np.nan
    np.testing.assert_allclose(points(leads), truth, atol=0.025)


@pytest.mark.parametrize(("bpm", "waves_a_beat"), [(140, 2), (75, 4)])
def test_flutter_has_no_p_wave(bpm, waves_a_beat):
    x, truth = drawn_ecg(bpm=bpm, p=0, jitter=0)
    phase = 2 * np.pi * waves_a_beat * bpm / 60 * (np.arange(len(x)) / 250 - truth[0, 4])
    beats = cz.delineate(x + 0.1 * np.sin(phase) + 0.04 * np.sin(2 * phase), fs=250)["beats"]
    assert beats["p_peak"].isnull().all() and beats["sinus_prob"].max() < 0.5


def test_a_tall_p_wave_close_behind_the_t_wave_is_not_flutter():
    beats = 0.4 * np.arange(51)  # 150 bpm
    lags = np.arange(5000)[:, None, None] / 250 - beats[:, None]
    height, centre, width = np.array(
        [[0.15, -0.125, 0.022], [1.0, 0.0, 0.01], [-0.2, 0.027, 0.009], [0.3, 0.15, 0.028]]
    ).T
    x = (height * np.exp(-0.5 * ((lags - centre) / width) ** 2)).sum((1, 2))
    found = points(x + np.random.default_rng(0).normal(0, 0.015, len(x)))[1:-1]
    np.testing.assert_allclose(found[:, 1] - found[:, 4], -0.125, atol=0.02)


def test_p_waves_end_where_the_rhythm_turns_junctional():
    """In this much noise, the filters alone carry the P wave on."""
    (x, truth), flat = drawn_ecg(noise=0.03), drawn_ecg(p=0, noise=0.03)[0]
    turn = round(250 * truth[12, 0]) - 10
    has_p = np.isfinite(points(np.append(x[:turn], flat[turn:]))[:, 1])
    assert has_p[:12].all() and not has_p[12:].any()


def test_a_missing_sample_at_an_r_peak_loses_no_beat():
    x, truth = drawn_ecg()
    x[np.round(250 * truth[[5, 10], 4]).astype(int)] = np.nan
    rr = cz.delineate(x, fs=250)["beats"]["rr"]
    np.testing.assert_allclose(rr[1:], np.diff(truth[:, 4]), atol=0.004)


def test_the_rhythm_decides_whether_there_is_a_p_wave():
    def never(p_cues):
        chances = "p_in_sinus", "p_if_ectopic", "p_if_apart", "p_otherwise"
        atrial_rhythm(p_cues, **dict.fromkeys(chances, 1e-30))

    assert np.isnan(points(drawn_ecg()[0], model=never)[:, :3]).all()


def test_units_offset_sign_and_hum_do_not_matter():
    x, _ = drawn_ecg()
    plain = points(x)
    for changed in (1e-3 * x, 2048 - 1e3 * x):
        np.testing.assert_allclose(points(changed), plain, atol=1e-5)
    hum = 0.3 * np.sin(2 * np.pi * 60 * np.arange(len(x)) / 250)
    np.testing.assert_allclose(points(x + hum), plain, atol=0.004)


def test_nothing_is_placed_in_a_gap_or_beyond_an_end():
    x, truth = drawn_ecg()
    first, last = round(250 * (truth[0, 4] - 0.08)), round(250 * (truth[-1, 4] + 0.1))
    x[round(250 * (truth[5, 6] - 0.04)) : round(250 * (truth[5, 8] + 0.04))] = np.nan
    truth[0, :3] = truth[5, 6:] = truth[-1, 6:] = np.nan
    np.testing.assert_allclose(points(x[first:last]), truth - first / 250, atol=0.025)


@settings(max_examples=12)
@given(st.integers(45, 200), st.floats(0, 0.25), st.floats(0, 0.12), st.floats(-0.6, 0.6))
def test_points_are_always_in_order(bpm, jitter, noise, t):
    x, _ = drawn_ecg(bpm=bpm, seconds=10, jitter=jitter, noise=noise, t=t)
    beats = cz.delineate(x, fs=250)["beats"]
    found, sd = (np.column_stack([beats[p + suffix] for p in POINTS]) for suffix in ("", "_sd"))
    assert np.isfinite(found[1:-1, 3:6]).all() and len(found) >= 0.8 * bpm / 6
    assert (np.diff(found[np.isfinite(found)]) > 0).all()
    assert ((sd > 0) == np.isfinite(found)).all()


def test_parts_of_a_long_recording_leave_no_seam(monkeypatch):
    x, truth = drawn_ecg(seconds=90)
    options = {"calibration": marks_of(truth[[3, 50, 90]])}
    whole = points(x, **options)
    monkeypatch.setattr(analysis, "_BEATS_AT_ONCE", 30)
    np.testing.assert_allclose(points(x, **options), whole, atol=1e-4)


def test_calibration_adopts_the_readers_habits_and_still_follows_change():
    late = {
        "p_late": lambda beats: -0.08 * (beats > 10),
        "t_late": lambda beats: 0.1 * (beats > 10),
    }
    x, truth = drawn_ecg(**late)
    habit = truth + np.array([-0.02, 0, 0.01, -0.015, 0, 0.02, 0, 0, 0.04])
    marked = [0, 2, 3, 5, 8]
    found = points(x, calibration={POINTS[k]: habit[:6, k] for k in marked})
    np.testing.assert_allclose(found[:, marked], habit[:, marked], atol=0.012)
    np.testing.assert_allclose(found, habit, atol=0.025)


def test_calibration_leaves_unlike_beats_alone():
    x, truth = drawn_ecg()
    x[round(250 * (truth[11, 4] + 0.5)) :] *= -1
    change = points(x, calibration={"t_off": truth[:6, 8] + 0.05})[:, 8] - points(x)[:, 8]
    assert change[:12].min() > 0.04
    np.testing.assert_allclose(change[12:], 0, atol=1e-6)


def test_calibration_reveals_a_wave_that_was_missed():
    x, truth = drawn_ecg(p=0.004)
    assert np.isnan(points(x)[:, 1]).all()
    found = points(x, calibration=marks_of(truth[:10]))
    assert np.mean(np.abs(found[:, 1] - truth[:, 1]) < 0.04) > 0.9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"calibration": [1.0]}, "maps points to times"),
        ({"calibration": {}}, "no mark"),
        ({"calibration": {"u_on": [1.0]}}, "names 'u_on'"),
        ({"calibration": {"t_off": ["soon"]}}, "must hold times"),
        ({"calibration": {"t_off": [750]}}, "not sample numbers"),
        ({"calibration": {"t_on": [0.85], "t_off": [0.65]}}, "out of order"),
        ({"decoding": "best"}, "'smoothed' or 'stepwise'"),
        ({"decoding": "stepwise"}, "seven segments"),
        ({"model": "kernel_ecg"}, "takes `starts`"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(cz.InputError, match=message):
        cz.delineate(drawn_ecg()[0], fs=250, **options)


def test_noise_is_refused():
    with pytest.raises(cz.InputError, match="noise"):
        cz.delineate(np.random.default_rng(0).normal(size=5000), fs=250)


def test_a_variant_that_reads_the_cues_late_marks_late():
    def late(cues, starts):
        cued_segments(np.roll(cues, 2, axis=0), starts)

    x, edges = drawn_ecg()[0], [0, 2, 3, 5, 6, 8]
    shifts = (points(x, model=late) - points(x))[:, edges]
    np.testing.assert_allclose(shifts, 2 / 125, atol=0.001)


def test_posterior_points_are_the_moments_of_the_paths():
    stays = [[0, 3, 2, 2, 1, 1, 2, 2, 3, 2, 2, 0], [0, 1, 3, 2, 2, 2, 1, 1, 2, 4, 2, 0]]
    stays.append([9, 0, 0, 0, 0, 1, 1, 0, 0, 0, 0, 9])  # neither a P nor a T wave
    paths = np.eye(len(SEGMENTS))[[np.repeat(range(len(SEGMENTS)), stay) for stay in stays]]
    found = decoding.posterior_points(
        np.tensordot([0.3, 0.3, 0.4], paths, 1)[None], np.arange(20.0)
    )
    times = np.cumsum(stays, axis=1)[:, 1:10] - 0.5
    expected = times[:2].mean(0)
    expected[3:6] = [0.3, 0.3, 0.4] @ times[:, 3:6]
    np.testing.assert_allclose(found.offset[0], expected)
    np.testing.assert_allclose(found.sd[0, 0] ** 2, 1 + 1 / 12)
    np.testing.assert_allclose(found.presence[0], np.repeat([0.6, 1, 0.6], 3))


def test_the_papers_rule_compares_neighbours_only_and_never_goes_back():
    probability = np.zeros((1, 5, 7))
    probability[0, :, :3] = [[1, 0, 0], [0.3, 0.2, 0.5], [0.1, 0.2, 0.7], [0.9, 0.1, 0], [0, 0, 1]]
    assert decoding.stepwise_path(probability).argmax(-1).tolist() == [[0, 0, 1, 1, 2]]


@pytest.mark.slow
def test_the_papers_model_finds_clean_waves():
    x, truth = drawn_ecg(seconds=8)
    options = {"calibration": marks_of(truth[:4]), "model": switching_waves}
    np.testing.assert_allclose(np.median(points(x, **options) - truth, axis=0), 0, atol=0.025)
    stepwise = np.median(points(x, **options, decoding="stepwise") - truth, axis=0)
    # From the QRS offset on, the rule flips between two readings at the least change in the beats.
    np.testing.assert_allclose(stepwise[:5], 0, atol=0.015)


def test_timed_bounds_follow_the_marked_beats_of_a_like_shape():
    shapes = np.exp(-0.5 * (OFFSETS / np.array([[0.01], [0.04]])) ** 2) * [[1], [-1]]
    narrow, wide, usual = np.linspace(-0.2, 0.4, 9) + np.array([[0.0], [0.05], [0.01]])

    def beats(own):
        return BeatWindows(own, *[None] * 6)

    taught, marks = beats(shapes[[0, 1, 1, 1]]), np.array([narrow, wide, wide, wide])
    edges, unlike = [0, 2, 3, 5, 6, 8], np.sin(300 * OFFSETS)
    found = bounds_by_shape(beats(np.vstack([shapes, unlike])), taught, marks, usual[edges])
    expected = [(narrow + usual) / 2, (3 * wide + usual) / 4, usual]
    np.testing.assert_allclose(found, np.array(expected)[:, edges], atol=1e-6)


def test_command_reads_and_writes_annotations(tmp_path):
    x, truth = drawn_ecg(seconds=25)
    folder = {"write_dir": str(tmp_path)}
    wfdb.wrsamp("drawn", 250, ["mV"], ["II"], p_signal=x[:, None], fmt=["16"], **folder)
    truth[:, 8] += 0.04
    samples = np.round(250 * truth[8:13]).astype(int).ravel()
    wfdb.wrann("drawn", "mine", samples, symbol=list("(p)(N)(t)" * 5), **folder)
    app = typer.Typer()
    app.command()(command)
    arguments = ["--calibration", tmp_path / "drawn.mine", "--start", 4.4, "--out", tmp_path]
    done = CliRunner().invoke(app, list(map(str, [tmp_path / "drawn.hea", *arguments])))
    assert done.exit_code == 0, done.exception
    truth = truth[truth[:, 4] > 4.4]
    written = wfdb.rdann(str(tmp_path / "drawn.waves"), "ann")
    assert "".join(written.symbol) == "(p)(N)(t)" * len(truth)
    np.testing.assert_allclose(written.sample / written.fs, truth.ravel(), atol=0.012)
    read_back = marks_by_beat(read_marks(tmp_path / "drawn.waves.ann", 1.0), truth[:, 4])
    np.testing.assert_allclose(read_back + truth[:, [4]], truth, atol=0.012)
    table = np.genfromtxt(tmp_path / "drawn.waves.csv", delimiter=",", names=True)
    np.testing.assert_allclose(table["t_off"], truth[:, 8] - 4.4, atol=0.012)
    assert (tmp_path / "drawn.waves.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(cz.InputError, match="no annotation file"):
        read_marks(tmp_path / "drawn.yours", 250)


def test_a_marked_record(data):
    path = data / "qtdb" / "sel100"
    found = marks_of(points(wfdb.rdrecord(str(path)).p_signal[:, 0]))
    marks = read_marks(f"{path}.q1c", 250).items()
    errors = [np.nanmin(np.abs(found[point] - times[:, None]), axis=1) for point, times in marks]
    assert np.sqrt(np.mean(np.concatenate(errors) ** 2)) < 0.025
