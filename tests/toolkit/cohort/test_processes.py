"""`batch` as a command with its own workers, and a stand-in for the analysis."""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import cohort_stand_in
import pandas as pd
import pytest
from cohort_stand_in import write_cohort

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux's names and limits")

# Dask takes this limit for the machine's memory, of which a worker that has imported JAX uses more.
COMMAND = """
import resource; resource.setrlimit(resource.RLIMIT_RSS, (100 * 2**20, 100 * 2**20))
import signal; signal.signal(signal.SIGINT, signal.default_int_handler)  # off in a background job
import cohort_stand_in; cohort_stand_in.main()
"""


@contextmanager
def start(folder, deeds, **settings):
    write_cohort(folder / "in", deeds)
    environment = {name: value for name, value in os.environ.items() if "JAX" not in name}
    environment |= {"PYTHONPATH": str(Path(cohort_stand_in.__file__).parent)}
    environment |= {"DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT": "1ms"}  # any restart is slow
    environment |= {"XDG_CACHE_HOME": str(folder)} | settings
    command = [sys.executable, "-c", COMMAND, "batch", "in", "--workers", "1"]
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "cp1252"}
    with subprocess.Popen(command, cwd=folder, env=environment, process_group=0, **streams) as run:
        try:
            yield run
        finally:
            run.kill()


@pytest.fixture(scope="module")
def hard_run(tmp_path_factory):
    """One run with several hardships, as each start of a worker takes seconds."""
    folder = tmp_path_factory.mktemp("hard")
    deeds = {
        "a.csv": "crash",
        "b.csv": "tell the cache",
        "心電図.csv": "",
        "M\udcfcller.csv": "fail",
    }
    with start(folder, deeds, PYTHONIOENCODING="cp1252") as run:
        output, errors = run.communicate(timeout=120)
    assert (run.returncode, errors) == (1, "")
    return folder, output, pd.read_csv(folder / "out" / "cohort.csv", index_col="record")


def test_only_the_record_that_kills_its_worker_is_blamed(hard_run):
    _, _, table = hard_run
    assert table.index[table["message"].str.contains("killing", na=False)].tolist() == ["a.csv"]


def test_workers_go_on_beyond_their_share_of_memory_and_keep_compiled_code(hard_run):
    folder, _, table = hard_run
    assert table["message"]["b.csv"] == str(folder / "cardiozoo")


def test_any_name_is_printed_and_listed(hard_run):
    _, output, table = hard_run
    assert r"\u5fc3\u96fb\u56f3.csv done" in output
    assert table["status"]["心電図.csv"] == "done"
    assert table["message"][r"M\xfcller.csv"] == r"ZeroDivisionError: in M\xfcller.csv"


@pytest.mark.slow
def test_ctrl_c_says_how_to_resume(tmp_path):
    with start(tmp_path, {"a.csv": "linger"}) as run:
        assert "lingering\n" in run.stdout
        os.killpg(run.pid, signal.SIGINT)
        _, errors = run.communicate(timeout=120)  # the pipes close only once the worker has ended
    assert errors.strip() == "Stopped. Finished records are kept. Run it again to resume."
    assert run.returncode == 130
