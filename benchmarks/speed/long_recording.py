"""Time and peak memory of each command on a day at 250 Hz, and on a tenth of it.

The recording is the bundled one over and over, with its amplitude drifting and noise added.
"""

import argparse
import tempfile

import numpy as np
import wfdb
from command import CARDIOZOO, process
from scipy import signal

import cardiozoo as cz

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("commands", nargs="*", default=["beats", "delineate", "rate", "denoise"])
parser.add_argument("--hours", type=float, default=24)
options = parser.parse_args()
with tempfile.TemporaryDirectory() as folder:
    piece = signal.resample_poly(cz.example_recording()["MLII"].values, 25, 36)
    ecg = np.resize(piece, round(options.hours * 3600 * 250))
    ecg = ecg * np.linspace(1, 0.5, len(ecg)) + 0.02 * np.random.default_rng(0).normal(
        size=len(ecg)
    )
    wfdb.wrsamp("day", 250, ["mV"], ["II"], p_signal=ecg[:, None], fmt=["16"], write_dir=folder)
    print(
        f"| command | a tenth: s | {options.hours:g} h: s | ratio | peak GiB |\n" + "|---" * 5 + "|"
    )
    for name in options.commands:
        call = [*CARDIOZOO, name, f"{folder}/day", "--out", folder, "--overwrite", "--stop"]
        _, tenth, whole = (process([*call, str(options.hours * s)]) for s in (10, 360, 3600))
        cells = f"{tenth[0]:.0f} | {whole[0]:.0f} | {whole[0] / tenth[0]:.1f} | {whole[1]:.2f}"
        print(f"| `{name}` | {cells} |", flush=True)
