import os
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from synthetic import beat_times, noisy, waves

import cardiozoo as cz

RATES = range(50, 110, 10)


@pytest.fixture
def cohort(tmp_path):
    (folder := tmp_path / "cohort").mkdir()
    for bpm in RATES:
        np.savez(folder / f"s{bpm}.npz", ECG=noisy(waves(beat_times(300, bpm), 300), 0.05))
    (folder / "broken.csv").write_text("ECG\n" + "0\n" * 2000)
    return folder


def start(cohort, *options):
    command = [sys.executable, "-c", "from cardiozoo.cli import main; main()", "batch", str(cohort)]
    command += ["--only-beats", "--fs", "250", "--out", str(cohort.parent / "out"), *options]
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    return subprocess.Popen(command, text=True, start_new_session=True, **streams)


def wait_for_a_record(cohort):
    deadline = time.monotonic() + 300
    while not (done := list((cohort.parent / "out").glob("*/summary.json"))):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return done


def assert_complete(cohort, run):
    output = run.communicate(timeout=300)[0]
    assert run.returncode == 1, output
    out = cohort.parent / "out"
    table = pd.read_csv(out / "cohort.csv", index_col="record")
    assert "flat" in table["message"]["broken.csv"]
    for bpm in RATES:
        expected = beat_times(300, bpm)
        assert table["beats"][f"s{bpm}.npz"] == len(expected)
        found = cz.load(out / f"s{bpm}.npz" / "beats.nc")["beats"]["time"]
        np.testing.assert_allclose(found, expected, atol=0.005)


@pytest.mark.slow
def test_a_worker_killed_midway_loses_no_record(cohort):
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        processes = client.run(os.getpid)
        run = start(cohort, "--scheduler", cluster.scheduler_address)
        assert len(wait_for_a_record(cohort)) < len(RATES)
        busy = max(client.processing().items(), key=lambda item: len(item[1]))[0]
        os.kill(processes[busy], signal.SIGKILL)
        assert_complete(cohort, run)


@pytest.mark.slow
def test_a_killed_run_resumes_without_redoing_records(cohort):
    run = start(cohort, "--workers", "1")
    wait_for_a_record(cohort)
    os.killpg(run.pid, signal.SIGKILL)
    run.communicate()
    stamps = {path: path.stat().st_mtime_ns for path in wait_for_a_record(cohort)}
    assert len(stamps) < len(RATES)
    assert_complete(cohort, start(cohort, "--workers", "1"))
    assert {path: path.stat().st_mtime_ns for path in stamps} == stamps
    assert "other options" in start(cohort, "--seed", "1").communicate()[0]
