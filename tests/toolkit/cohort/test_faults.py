"""`batch` on a cluster within this process, with a stand-in for the analysis."""

import os
import socket
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import cohort_stand_in
import dask
import pandas as pd
import pytest
import typer
from cohort_stand_in import write_cohort
from distributed import LocalCluster

import cardiozoo as cz
from cardiozoo.cli.batch import batch
from cardiozoo.cohort import dispatch, records, workers

IN_PROCESS = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "n_workers": 1}
IN_PROCESS |= {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}


@pytest.fixture(scope="module")
def address():
    with LocalCluster(threads_per_worker=4, memory_limit=0, **IN_PROCESS) as cluster:
        yield cluster.scheduler_address


@pytest.fixture
def run(tmp_path, address, monkeypatch):
    monkeypatch.setattr(records, "analyse", cohort_stand_in.analyse)

    def run(deeds=(), **options):
        folder = write_cohort(tmp_path / "in", dict(deeds))
        batch(folder, **{"out": tmp_path / "out", "scheduler": address} | options)
        return pd.read_csv(tmp_path / "out" / "cohort.csv", index_col="record")

    return run


def test_a_worker_with_threads_does_one_record_at_a_time(run):
    table = run({f"{n}.csv": "count company" for n in range(4)})
    assert table["beats"].tolist() == [1] * 4


def test_a_failure_is_listed_and_only_it_is_tried_again(run, tmp_path):
    with pytest.raises(typer.Exit):
        run({"a.csv": "first", "b.csv": "fail"})
    assert "b.csv,failed,,ZeroDivisionError: in b.csv" in (tmp_path / "out/cohort.csv").read_text()
    assert run({"a.csv": "", "b.csv": "mended"})["beats"].tolist() == [5, 6]
    with pytest.raises(cz.InputError, match="other options"):
        run(seed=1)
    assert run(seed=1, overwrite=True)["beats"].tolist() == [0, 6]


def test_a_record_with_a_damaged_marker_is_done_again(run, tmp_path):
    markers = ["", "\0\0\0", '{"settings": {"only_be', "[]", '{"settings": {}, "row": {}}']
    write_cohort(tmp_path / "out", {f"{n}.csv/summary.json": m for n, m in enumerate(markers)})
    assert run({f"{n}.csv": "abc" for n in range(5)})["beats"].tolist() == [3] * 5


def test_a_marker_of_the_first_release_counts(run, tmp_path):
    marker = (
        '{"settings": {"only_beats": false, "kind": null, "fs": null, "channel": null, "pulse": '
        'null, "model": null, "seed": 0}, "row": {"record": "a.csv", "status": "done", "beats": '
        '12.0, "message": ""}}'
    )
    write_cohort(tmp_path / "out", {"a.csv/summary.json": marker})
    assert run({"a.csv": "fail"})["beats"].tolist() == [12]


def test_overwrite_keeps_the_markers_until_a_worker_is_ready(run, tmp_path):
    run({"a.csv": ""})
    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "0.1s"}):
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(cz.InputError, match="No Dask scheduler answers"):
            run(overwrite=True, scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
    with pytest.raises(cz.InputError, match="no model file"):
        run(overwrite=True, model="mistyped.py:model")
    assert (tmp_path / "out/a.csv/summary.json").exists()


@contextmanager
def unprivileged():
    if is_root := os.geteuid() == 0:
        os.seteuid(65534)
    try:
        yield
    finally:
        if is_root:
            os.seteuid(0)


@pytest.mark.skipif(os.name != "posix", reason="it needs POSIX permissions")
def test_a_read_only_out_is_refused_before_any_work(capsys):
    with tempfile.TemporaryDirectory() as locked:  # others may not enter pytest's folders
        write_cohort(Path(locked, "in"), {"a.csv": ""})
        os.chmod(locked, 0o555)
        with unprivileged(), pytest.raises(cz.InputError, match=f"{locked} is not a folder that"):
            batch(Path(locked, "in"), out=Path(locked, "out"))
    assert capsys.readouterr().out == ""


def test_a_full_disk_stops_the_run(run, capsys):
    with pytest.raises(OSError, match="No space"):
        run({"a.csv": "fill the disk"})
    assert "Run it again to resume" in capsys.readouterr().err


def test_what_is_left_out_is_told(run, tmp_path, capsys):
    run({"a.csv": "", "b.xyz": ""})
    assert "Left out, not taken for a recording: b.xyz" in capsys.readouterr().out
    assert (tmp_path / "out/left_out.txt").read_text() == "b.xyz\tnot taken for a recording\n"
    (tmp_path / "in/b.xyz").unlink()
    run()
    assert not (tmp_path / "out/left_out.txt").exists()


def test_a_cluster_whose_workers_are_paused_is_given_up(run, monkeypatch):
    monkeypatch.setattr(dispatch, "_LOOK_SECONDS", 0.05)
    with LocalCluster(memory_limit="1MiB", silence_logs=50, **IN_PROCESS) as cluster:
        while cluster.workers[0].status.name != "paused":
            time.sleep(0.01)
        with pytest.raises(cz.InputError, match=r"paused 1 of 1 workers .* limit is 1 MiB"):
            run({"a.csv": ""}, scheduler=cluster.scheduler_address)


def test_no_more_workers_start_than_fit_in_memory(monkeypatch):
    monkeypatch.setattr(workers, "CPU_COUNT", 8)
    monkeypatch.setattr(workers, "MEMORY_LIMIT", 8 * 680 * 2**20)
    assert workers.usual_workers() == 5
