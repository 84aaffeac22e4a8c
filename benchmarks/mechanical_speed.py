"""How many times faster than real time `find_beats` runs on mechanical signals once compiled.

python benchmarks/mechanical_speed.py [--hours H] [--cells N] [KIND...]
"""

import argparse
import time

import numpy as np

import cardiozoo as cz

FS = 250.0
RINGING = {"bcg": 6.0, "pulse": 2.0, "scg": 18.0}  # Hz


def simulate(frequency: float, seconds: int, cells: int) -> np.ndarray:
    rng, lags = np.random.default_rng(0), np.arange(-100, 100) / FS
    beats = np.cumsum(rng.normal(0.9, 0.03, 2 * seconds))
    pulses = np.bincount((beats * FS).astype(int))[: int(seconds * FS)]
    shape = np.cos(2 * np.pi * frequency * lags) * np.exp(-((lags * frequency) ** 2))
    return np.convolve(pulses, shape, "same")[:, None] + rng.normal(0, 0.2, (len(pulses), cells))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=list(RINGING))
    parser.add_argument("--hours", type=float, default=0.5)
    parser.add_argument("--cells", type=int, default=1)
    options = parser.parse_args()
    seconds = round(3600 * options.hours)
    print("| kind | first call, on 10 s | times real time | minutes for 8 hours |")
    print("| --- | --- | --- | --- |")
    for kind in options.kinds:
        x, spent = simulate(RINGING[kind], seconds, options.cells), []
        for part in (x[: int(10 * FS)], x):
            start = time.perf_counter()
            cz.find_beats(part, fs=FS, kind=kind)
            spent.append(time.perf_counter() - start)
        speed = seconds / spent[1]
        print(f"| `{kind}` | {spent[0]:.1f} s | {speed:.0f} | {480 / speed:.1f} |")


if __name__ == "__main__":
    main()
