import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cardiozoo as cz
from cardiozoo.io.clock import fit_clock


def stamped(form, times, fs, rng):
    k = np.arange(len(times))
    return {
        "exact": times,
        "rounded": np.round(times, 3),
        "coarse": np.floor(times * 100) / 100,
        "jittered": times + rng.normal(0, 0.1 / fs, len(k)),
        "shaken": times + rng.normal(0, 1 / fs, len(k)),
        "packets": times[k - k % 10],
        "bursts": times[k - k % 10 + 9] + 1e-5 * (k % 10),
    }[form]


@settings(max_examples=120)
@given(
    st.sampled_from(["exact", "rounded", "coarse", "jittered", "shaken", "packets", "bursts"]),
    st.sampled_from([55, 128, 250, 360, 512, 700, 900, 1000, 1024, 2000]),
    st.sampled_from([0, 1, 3]),
    st.integers(0, 999),
)
def test_rate_and_gaps_from_imperfect_stamps(form, fs, count, seed):
    rng = np.random.default_rng(seed)
    gap_rows = np.sort(rng.choice(np.arange(500, 5600, 500), count, replace=False))
    missing = rng.integers(fs // 2, 30 * fs, count)
    samples = np.arange(6000)
    for row, size in zip(gap_rows, missing, strict=True):
        samples[row:] += size
    clock = fit_clock(1.7e9 + stamped(form, samples / fs, fs, rng)).in_units(1)
    sharp = form not in ("coarse", "shaken")
    assert not clock.fault
    assert clock.rate == pytest.approx(fs, rel=0 if sharp else 2e-3)
    np.testing.assert_array_equal(clock.gap_rows, gap_rows)
    blurred = form == "rounded" and fs > 500  # two stamps may then be off by over half a period
    np.testing.assert_allclose(clock.missing, missing, atol=blurred, rtol=0 if sharp else 0.02)


@pytest.mark.parametrize("form", ["exact", "rounded", "jittered"])
@pytest.mark.parametrize("fs", [250, 360, 512])
def test_single_lost_samples_are_found(form, fs):
    rng = np.random.default_rng(0)
    lost = np.sort(rng.choice(np.arange(10, 4990, 7), 200 if form == "exact" else 12, False))
    times = np.delete(stamped(form, np.arange(5000) / fs, fs, rng), lost)
    clock = fit_clock(times).in_units(1)
    assert clock.rate == fs
    np.testing.assert_array_equal(clock.gap_rows, lost - np.arange(len(lost)))
    assert set(clock.missing) == {1}


def test_a_fractional_rate_is_kept():
    assert fit_clock(np.round(np.arange(30_000) / 511.94, 3)).rate == 511.94


def test_stamps_in_whole_seconds():
    assert fit_clock(np.floor(0.37 + np.arange(5000) / 130)).in_units(1).rate == 130


@pytest.mark.parametrize(
    ("times", "cause"),
    [
        (np.cumsum(np.repeat([0.004, 0.005], 3000)), "unevenly spaced.*--fs"),
        (np.tile(np.arange(3000) / 250, 2), "jumps back at data row 3001.*--fs"),
        (np.zeros(100), "hardly advances.*--fs"),
        (np.append(np.arange(100), 1e9 + np.arange(100)) / 250, "gap of 1,111.1 hours"),
        (np.append(np.arange(100), 6e7 + np.arange(100)) / 1000, "50,000,000 missing samples"),
    ],
)
def test_unusable_times_are_refused(tmp_path, times, cause):
    np.savez(tmp_path / "r.npz", time_s=times, ecg=np.sin(np.arange(len(times))))
    with pytest.raises(cz.InputError, match=cause):
        cz.read(tmp_path / "r.npz")


@pytest.mark.parametrize(
    "stamps",
    [
        ["59:59.98", "59:59.99", "00:00.00", "00:00.01"],
        ["59:59.98", "59:59.99", "1:00:00.00", "1:00:00.01"],
        ["12:59:59.98 PM", "12:59:59.99 PM", "1:00:00.00 PM", "1:00:00.01 PM"],
        [
            "1/2/2024 23:59:59:98",
            "1/2/2024 23:59:59:99",
            "2/2/2024 0:00:00:00",
            "2/2/2024 0:00:00:01",
        ],
        [f"2024-03-31T0{t}" for t in ("1:59:59.98+01:00", "1:59:59.99+01:00", "3:00:00+02:00")],
        [f"[10:44:18.5{k}9 04/05/2704]" for k in range(4)],
        [f"2704-05-04 10:44:18.5{k}9" for k in range(4)],
        [f"5 Mar 2024 10:44:18.5{k}9" for k in range(4)],
        [f"0 days 00:00:00.0{k}" for k in range(4)],
    ],
)
def test_clock_times(tmp_path, stamps):
    (tmp_path / "r.csv").write_text("".join(f"{stamp},0.5\n" for stamp in stamps))
    recording = cz.read(tmp_path / "r.csv")
    assert (recording.fs, recording.sizes["time"]) == (100, len(stamps))
