import os

import pytest
from cohort_stand_in import write_cohort

from cardiozoo.cohort.finding import find_recordings
from cardiozoo.cohort.markers import Marker
from cardiozoo.cohort.tables import summarize_left_out


def search(folder):
    found = find_recordings(folder, folder / "out")
    return [path.relative_to(folder).as_posix() for path in found.recordings], found.left_out


def test_linked_folders_are_searched_once_and_loops_end(tmp_path):
    write_cohort(tmp_path, dict.fromkeys(["in/z/a.csv", "ward/b.csv", "in/out/c.csv", "d.csv"], ""))
    links = {"in/linked": "ward", "in/alias": "in/z", "ward/back": "in", "in/z/up": "."}
    for link, target in (links | {"in/results": "in/out", "in/circle": "in/circle"}).items():
        (tmp_path / link).symlink_to(tmp_path / target)
    assert search(tmp_path / "in") == (
        ["linked/b.csv", "z/a.csv"],
        {
            "alias": "another way to a folder that is searched",
            "linked/back": "another way to a folder that is searched",
            "z/up": "a link to a folder above the cohort",
            "results": "a link into --out",
            "circle": "a broken link",
        },
    )


def test_each_file_is_a_recording_or_a_part_of_one_or_is_told(tmp_path):
    header = "r 1 250 500\nr.dat 16\n"
    files = {"r.hea": header, "r.dat": "", "r.csv": "II\n1\n", "r.atr": "", "night.rec": ""}
    write_cohort(tmp_path, files | {".old/a.csv": "", "earlier/a.csv/beats.csv": ""})
    Marker({}, {"status": "done"}).write(tmp_path / "earlier/a.csv/summary.json")
    recordings, left_out = search(tmp_path)
    assert sorted([*recordings, *left_out]) == [
        ".old",
        "earlier/a.csv",
        "night.rec",
        "r.atr",
        "r.csv",
        "r.hea",
    ]
    assert "r.hea" in recordings
    assert (left_out[".old"], left_out["earlier/a.csv"]) == ("hidden", "results of batch")


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="there are no named pipes")
def test_a_pipe_is_not_opened(tmp_path):
    os.mkfifo(tmp_path / "live.txt")
    assert search(tmp_path) == ([], {"live.txt": "not a regular file"})


def test_many_files_of_one_ending_do_not_hide_another():
    left_out = dict.fromkeys([*(f"{n}.atr" for n in range(100, 200)), "z.scp"], "unknown")
    assert list(summarize_left_out(left_out)) == [
        "Left out, unknown: 100.atr, z.scp, 101.atr, 102.atr, 103.atr and 96 more"
    ]
