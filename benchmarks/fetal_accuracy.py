"""Fetal beats by tutorials/fetal.py, beside the proposals that start its model.

    python benchmarks/fetal_accuracy.py DIR

DIR holds `fetal`: records of set A of the PhysioNet Challenge 2013, with their `fqrs` marks.
"""

import runpy
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import wfdb
from databases import f1, held_out

FETAL = runpy.run_path(str(Path(__file__).parents[1] / "tutorials" / "fetal.py"))
TOLERANCE, EDGE = 0.05, 0.5  # s


def scores(path: str) -> dict[str, float]:
    record = wfdb.rdrecord(path)
    leads, fs = record.p_signal, record.fs
    marks = wfdb.rdann(path, "fqrs").sample / fs
    marks = marks[(marks > EDGE) & (marks < len(leads) / fs - EDGE)]

    def score(beats: np.ndarray) -> float:
        is_within = (beats > marks[0] - TOLERANCE) & (beats < marks[-1] + TOLERANCE)
        return f1(marks, beats[is_within], TOLERANCE)

    given, rest = FETAL["fit_mother"](leads, fs)
    proposed = FETAL["propose"](rest, given["noise"]) / FETAL["FS"]
    start = time.process_time()
    decided = FETAL["fetal_beats"](leads, fs)
    seconds = time.process_time() - start
    return {"proposals": score(proposed), "model": score(decided), "CPU s": seconds}


if __name__ == "__main__":
    folder = Path(sys.argv[1]) / "fetal"
    paths = [str(header.with_suffix("")) for header in sorted(folder.glob("*.hea"))]
    if not paths:
        sys.exit(f"{folder} holds no records.")
    table = pd.DataFrame([scores(path) for path in paths], [Path(path).name for path in paths])
    is_held_out = np.isin(paths, held_out(folder))
    print(table.assign(held_out=is_held_out).round(3))
    groups = {"held out": table[is_held_out], "tuned on": table[~is_held_out], "all": table}
    summary = {name: rows.agg(["mean", "median", "min"]) for name, rows in groups.items()}
    print(pd.concat(summary).round(3))
