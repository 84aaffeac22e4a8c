import subprocess
import sys

import numpy as np
import pytest

import cardiozoo as cz
from cardiozoo.cli.info import info
from cardiozoo.cli.running import read_channels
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


@pytest.mark.parametrize(("pulse", "expected"), [(None, None), ("None", None), ("a1", "A1")])
def test_a_second_channel_is_used_if_named_or_alive(export, pulse, expected):
    ecg, second = read_channels(export, None, 1, None, [], ecg=None, pulse=pulse)
    np.testing.assert_array_equal(ecg, np.arange(100) % 5)
    assert getattr(second, "name", None) == expected


def test_one_channel_cannot_serve_twice(export):
    with pytest.raises(cz.InputError, match="II is taken"):
        read_channels(export, None, None, None, [], need_all=True, ecg=None, pulse="II")


def test_a_bad_file_gets_one_line_and_no_traceback(tmp_path):
    (tmp_path / "r.acq").write_bytes(bytes(range(200)))
    command = [sys.executable, "-c", "from cardiozoo.cli import main; main()", "beats", "r.acq"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (1, "", 1)
    assert done.stderr.startswith("cardiozoo: r.acq: ")
    assert not (tmp_path / "out").exists()
