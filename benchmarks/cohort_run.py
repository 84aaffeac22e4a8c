"""Ten-second strips through `cardiozoo batch`, which is killed midway and then resumed.

    python benchmarks/cohort_run.py [STRIPS] [--workers 2] [--only-beats] [--cold]

The strips are cut from the bundled recording, each with its own speed, gain, noise and wander.
"""

import argparse
import csv
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import cardiozoo as cz

BATCH = [sys.executable, "-c", "from cardiozoo.cli import main; main()", "batch"]
SECONDS, FS = 10, 360
KILLED_AT = 0.4  # as a share of the strips


def write_strips(folder: Path, count: int) -> list[str]:
    ecg, rng = cz.example_recording()["MLII"], np.random.default_rng(0)
    times, names = np.arange(SECONDS * FS) / FS, []
    for number in range(count):
        read_at = rng.uniform(0, 285) + rng.uniform(0.65, 1.2) * times
        strip = rng.uniform(0.5, 2) * np.interp(read_at, ecg["time"], ecg)
        strip += rng.uniform(0, 0.3) * np.sin(rng.uniform(0.5, 3) * times)
        strip += rng.normal(0, rng.uniform(0.005, 0.05), len(times))
        names.append(f"ward{number // 100:02}/strip{number:04}.npz")
        (folder / names[-1]).parent.mkdir(parents=True, exist_ok=True)
        np.savez(folder / names[-1], ECG=strip, fs=FS)
    return names


def run_batch(arguments: list[str], kill_at: int | None = None) -> tuple[float, list[float]]:
    """The seconds that it ran, and those at which it finished each record."""
    start, finished = time.perf_counter(), []
    command = [*BATCH, *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, process_group=0) as run:
        try:
            for line in run.stdout:
                if line.startswith("["):
                    finished.append(time.perf_counter() - start)
                if len(finished) == kill_at:
                    break
            else:
                run.wait()
        finally:
            if run.poll() is None:
                os.killpg(run.pid, signal.SIGKILL)  # the command and its workers
    return time.perf_counter() - start, finished


def markers_in(out: Path) -> dict[Path, int]:
    return {path: path.stat().st_mtime_ns for path in out.glob("*/*/summary.json")}


def faults_in(out: Path, names: list[str], only_beats: bool) -> list[str]:
    with (out / "cohort.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    if [row["record"] for row in rows] != names:
        return ["cohort.csv does not list each strip once."]
    stem = "beats" if only_beats else "report"
    suffixes = ("nc", "csv") if only_beats else ("nc", "csv", "ann", "html")
    files, faults = {"summary.json", *(f"{stem}.{suffix}" for suffix in suffixes)}, []
    for row in rows:
        folder = out / row["record"]
        if row["message"].startswith("Too few beats"):  # the recording has a few lost seconds
            print(f"{row['record']} was refused: {row['message']}")
        elif row["status"] != "done":
            faults.append(f"{row['record']} failed: {row['message']}")
        elif {path.name for path in folder.iterdir() if path.stat().st_size} != files:
            faults.append(f"{row['record']} has the files {sorted(os.listdir(folder))}.")
        elif len((folder / f"{stem}.csv").read_bytes().splitlines()) - 1 != float(row["beats"]):
            faults.append(f"{row['record']} has another count of beats than its row.")
    return faults


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("strips", nargs="?", type=int, default=1000)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--only-beats", action="store_true")
    parser.add_argument("--cold", action="store_true", help="start with no compiled code")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        strips, out = Path(scratch, "strips"), Path(scratch, "out")
        if options.cold:
            os.environ["XDG_CACHE_HOME"] = str(Path(scratch, "cache"))
        names = write_strips(strips, options.strips)
        arguments = [str(strips), "--out", str(out), "--workers", str(options.workers)]
        arguments += ["--only-beats"] * options.only_beats
        first, _ = run_batch(arguments, kill_at=max(round(KILLED_AT * len(names)), 1))
        kept = markers_in(out)
        second, finished = run_batch(arguments)
        faults = faults_in(out, names, options.only_beats)
        if not 0 < len(kept) < len(names):
            faults.append("The kill did not fall midway. Use more strips.")
        if kept.items() - markers_in(out).items() or len(kept) + len(finished) != len(names):
            faults.append("Finished records were done again.")
    if faults:
        sys.exit("\n".join(faults))
    warm = finished[len(finished) // 4 :]
    print(f"{len(names)} strips on {options.workers} workers: none lost, none repeated.")
    print(f"Killed after {len(kept)} in {first:.0f} s; the rest took {second:.0f} s.")
    print(f"{len(names) / (first + second):.2f} records a second, both starts included.")
    if len(warm) > 1:
        print(f"{(len(warm) - 1) / (warm[-1] - warm[0]):.2f} records a second in warm workers.")


if __name__ == "__main__":
    main()
