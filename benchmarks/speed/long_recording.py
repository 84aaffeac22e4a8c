"""Time and peak memory of commands on a day of ECG and pressure, and on a tenth of it.

    python benchmarks/speed/long_recording.py RECORD [COMMAND...] [--hours H]

The recording is the first 280 s of RECORD's channels II and ABP, over and over, with noise added.
"""

import argparse
import tempfile

import numpy as np
import wfdb
from command import CARDIOZOO, process

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("record")
parser.add_argument("commands", nargs="*", default=["analyze"])
parser.add_argument("--hours", type=float, default=24)
options = parser.parse_args()
names = ["II", "ABP"]
record = wfdb.rdrecord(options.record, channel_names=names)
piece, length = np.nan_to_num(record.p_signal[: round(280 * record.fs)]), options.hours * 3600
x = np.column_stack([np.resize(own, round(length * record.fs)) for own in piece.T])
x += np.random.default_rng(0).normal(size=x.shape) * [0.02, 0.3]
with tempfile.TemporaryDirectory() as folder:
    wfdb.wrsamp("day", record.fs, ["mV", "mmHg"], names, x, fmt=["16", "16"], write_dir=folder)
    print("| command | hours | s | peak GiB |\n|---|---|---|---|")
    for name in options.commands:
        call = [*CARDIOZOO, name, f"{folder}/day", "--out", folder, "--overwrite", "--stop"]
        process([*call, "240"])  # compiles
        for seconds in (length / 10, length):
            spent, memory, _ = process([*call, str(seconds)])
            print(f"| `{name}` | {seconds / 3600:g} | {spent:.0f} | {memory:.2f} |", flush=True)
