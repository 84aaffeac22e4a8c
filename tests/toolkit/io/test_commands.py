import re
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import cardiozoo as cz
from cardiozoo import cli
from cardiozoo.analyses.selection import choose_channels
from cardiozoo.cli.info import info
from cardiozoo.io.writing import write_netcdf
from cardiozoo.results import analysis_result, table


@pytest.fixture
def export(tmp_path):
    rows = "".join(f"{k / 100},{k % 5 if k else ''},{k % 3},0\n" for k in range(200))
    (path := tmp_path / "r.csv").write_text(f"Name,Erika\ntime,II (mV),A1,ABP\n{rows}")
    return str(path)


def test_info_shows_the_rate_and_channels(export, capsys):
    info(export)
    title, _, *rows = capsys.readouterr().out.splitlines()
    assert title.endswith("text, 100 Hz (from the time column), 200 samples, 2 s (0:00:02)")
    assert [row.split() for row in rows] == [
        ["II", "mV", "100", "0", "4", "0.5%", "ECG"],
        ["A1", "100", "0", "2", "0%"],
        ["ABP", "100", "0", "0", "0%", "pulse"],
    ]


def test_info_on_a_saved_result(tmp_path, capsys):
    result = analysis_result("find_beats", {"beats": table({"time": ([1, 2], "s")})}, 100)
    write_netcdf(result, tmp_path / "r.nc")
    info(str(tmp_path / "r.nc"))
    assert "find_beats, schema_version 1\nbeats (beat: 2): time" in capsys.readouterr().out


@pytest.fixture
def choose(tmp_path):
    rows = "".join(f"{k / 100},{k % 7},{k % 5},{k % 3},0\n" for k in range(900))
    (path := tmp_path / "long.csv").write_text(f"time,V1,II,A1,ABP\n{rows}")
    return lambda pulse, notes, **more: choose_channels(
        path, None, "ecg", None, pulse, 1, None, notes, **more
    )


@pytest.mark.parametrize(
    ("pulse", "expected", "is_told"),
    [(None, None, True), ("None", None, False), ("a1", "A1", False)],
)
def test_a_pulse_is_used_if_it_is_alive(choose, pulse, expected, is_told):
    chosen = choose(pulse, notes := [], all_leads=False)
    np.testing.assert_array_equal(chosen.source, np.arange(100, 900) % 5)
    assert getattr(chosen.pulse, "name", None) == expected
    assert any("ABP is flat" in note for note in notes) == is_told


@pytest.mark.parametrize(("pulse", "cause"), [("II", "II is taken"), (None, "ABP is flat")])
def test_a_pulse_that_is_needed_has_a_live_channel_of_its_own(choose, pulse, cause):
    with pytest.raises(cz.InputError, match=cause):
        choose(pulse, [], all_leads=False, needs_pulse=True)


def test_a_rate_that_the_reader_accepts_is_not_checked_again(tmp_path):
    rows = "".join(f"{k / 100},{k % 5},{k % 3}\n" for k in range(900))
    (path := tmp_path / "r.csv").write_text(f"time,II,ABP\n{rows}")
    chosen = choose_channels(path, 101, "ecg", None, None, None, None, [], needs_pulse=True)
    assert chosen.pulse.attrs["fs"] == pytest.approx(chosen.main.attrs["fs"])


@pytest.mark.parametrize(
    ("channel", "pulse", "told"),
    [
        ("II,V", "none", "'II,V' is read as II with its units"),
        ("II", "V", "'V' is read as a pulse, but named as an ECG"),
        ("PLETH", "none", "'PLETH' is read as an ECG, but named as a pulse"),
        ("II", None, "ABP is flat.*try --pulse PLETH"),
    ],
)
def test_a_doubtful_choice_of_channels_is_told(channel, pulse, told):
    wave = ("time", np.arange(900.0) % 5)
    channels = xr.Dataset({"II": wave, "V": wave, "ABP": ("time", np.ones(900)), "PLETH": wave})
    choose_channels(channels, 100, "ecg", channel, pulse, None, None, notes := [], all_leads=False)
    assert len(notes) == 1 and re.search(told, notes[0])


def test_ctrl_c_during_the_imports_gives_no_traceback(monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(cli, "claim_process", lambda: None)
    monkeypatch.setattr(cli.gc, "freeze", lambda: None)
    monkeypatch.setattr(cli, "import_lightly", interrupted)
    monkeypatch.setattr(sys, "argv", ["cardiozoo", "analyze", "r.csv"])
    with pytest.raises(BaseException) as stopped:
        cli.main()
    assert (stopped.type, stopped.value.args) == (SystemExit, (130,))


def test_a_bad_file_gets_one_line_and_no_traceback(tmp_path):
    (tmp_path / "r.acq").write_bytes(bytes(range(200)))
    command = [sys.executable, "-c", "from cardiozoo.cli import main; main()", "beats", "r.acq"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (1, "", 1)
    assert done.stderr.startswith("cardiozoo: r.acq: ")
    assert not (tmp_path / "out").exists()
