"""Whole processes: `cardiozoo delineate` against NeuroKit2's `ecg_process`."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

from timing import require

Run = tuple[float, float, list[str]]
TURNS = 5
CARDIOZOO = [sys.executable, "-c", "from cardiozoo.cli import main; main()"]
PEER = """
import sys, neurokit2, wfdb
record = wfdb.rdrecord(sys.argv[1], channels=[0])
print(len(neurokit2.ecg_process(record.p_signal[:, 0], record.fs)[1]["ECG_R_Peaks"]))
"""
HELP = """
import sys, cardiozoo.cli
cardiozoo.cli.app(["--help"], standalone_mode=False)
print("jax" in sys.modules)
"""
# A child's peak memory starts from its parent's, so a small process stands in between.
LAUNCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def process(command: list[str], **environment: str) -> Run:
    """Seconds, peak GiB (on Linux) and the words that it printed."""
    own = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    start = time.perf_counter()
    launch = [sys.executable, "-c", LAUNCHER, *command]
    words = subprocess.check_output(launch, env=own | environment, text=True).split()
    return time.perf_counter() - start, int(words[-1]) / 2**20, words[:-1]


def _median(runs: Sequence[Run]) -> Run:
    return sorted(runs)[len(runs) // 2]


def report(record: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        ours = [*CARDIOZOO, "delineate", str(record), "--out", folder, "--overwrite"]
        theirs = [sys.executable, "-c", PEER, str(record)]
        cold = process(ours, XDG_CACHE_HOME=folder)
        turns = [(process(theirs), process(ours, XDG_CACHE_HOME=folder)) for _ in range(TURNS)]
        peer, warm = map(_median, zip(*turns, strict=True))
        runs = {
            "NeuroKit2 `ecg_process`": peer,
            "`cardiozoo delineate`, cold": cold,
            "`cardiozoo delineate`, warm": warm,
        }
        strip = [*CARDIOZOO, "analyze", str(record), "--stop=10", "--out", folder, "--overwrite"]
        first, *later = (process(strip, XDG_CACHE_HOME=folder) for _ in range(1 + TURNS))
    counts = [int(words[0]) for _, _, words in runs.values()]
    require(max(counts) - min(counts) < 0.01 * min(counts), f"{counts} beats")
    print(
        "| whole process, 30 minutes of ECG | s | peak GiB | beats | our speed |\n"
        + "|---" * 5
        + "|"
    )
    peer_seconds = next(iter(runs.values()))[0]
    for (name, (seconds, memory, _)), count in zip(runs.items(), counts, strict=True):
        print(
            f"| {name} | {seconds:.1f} | {memory:.2f} | {count} | {peer_seconds / seconds:.1f}× |"
        )
    print(f"\n`analyze` on 10 s takes {first[0]:.1f} s at first, then {_median(later)[0]:.1f} s.")
    seconds, _, words = process([sys.executable, "-c", HELP])
    print(f"\n`cardiozoo --help` takes {seconds:.1f} s; JAX imported: {words[-1]}.")
