"""How well two seeds agree on the real bed recordings, which have no reference."""

import argparse
import os
from pathlib import Path

import numpy as np
import xarray as xr
from result_files import recorded

import cardiozoo as cz
from cardiozoo.analyses.mechanical.plot import plot_mechanical

FS, TOLERANCE = 226.0, 0.075


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=os.environ.get("CARDIOZOO_DATA", "."))
    parser.add_argument("--plots", type=Path, help="a folder for one figure a recording")
    args = parser.parse_args()
    print("| recording | beats | rate (bpm) | untracked (s) | F1 of two seeds | median gap (ms) |")
    print("| --- | --- | --- | --- | --- | --- |")
    for path in sorted((args.data / "bed").glob("*.csv")):
        x = np.genfromtxt(path)
        result, other = (cz.find_beats(x, fs=FS, kind="bcg", seed=seed) for seed in (0, 1))
        gaps = np.abs(result["beats"]["time"].values[:, None] - other["beats"]["time"].values)
        agreement = (
            2 * min((gaps.min(axis) <= TOLERANCE).sum() for axis in (0, 1)) / sum(gaps.shape)
        )
        rate, rows = 60 / np.nanmedian(result["beats"]["interval"]), result["stretches"]
        lost = float((rows["stop"] - rows["start"])[rows["cause"] == "untracked"].sum())
        figures = f"{rate:.0f} | {lost:.0f} | {agreement:.3f} | {1000 * np.median(gaps.min(1)):.1f}"
        print(f"| {path.stem} | {len(gaps)} | {figures} |")
        if args.plots:
            channel = xr.DataArray(x, {"time": np.arange(len(x)) / FS}, name=path.stem)
            plot_mechanical(channel, result).savefig(args.plots / f"{path.stem}.png")


if __name__ == "__main__":
    with recorded("mechanical_beds", "Beds with no reference"):
        main()
