"""The two MAM filters on a steady 2 Hz rhythm."""

import ctypes
import subprocess
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from timing import Row, Timed, require, timed

from cardiozoo import inference as ci
from cardiozoo.models import HarmonicSettings, multi_harmonic

STEPS, FS = 6000, 50.0


def rhythm(harmonics: int) -> np.ndarray:
    rng, orders = np.random.default_rng(0), np.arange(1, harmonics + 1)
    angles = 4 * np.pi * np.arange(STEPS)[:, None] / FS * orders + rng.uniform(0, 7, harmonics)
    clean = np.cos(angles).sum(1)
    return clean / clean.std() + 0.3 * rng.normal(size=STEPS)


def by_us(name: str, method: Any, y: np.ndarray, harmonics: int) -> Timed:
    settings = replace(HarmonicSettings.kim(y.var(), FS), harmonics=harmonics)
    return timed(name, lambda: method.run(0, y, settings=settings)["filtered"]["frequency"].values)


def by_c(y: np.ndarray) -> Timed:
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("fast_mam.c"), f"{folder}/fast_mam.so"
        flags = ["-O3", "-march=native", "-shared", "-fPIC"]
        subprocess.run(["cc", *flags, source, "-o", library, "-lm"], check=True)
        track, estimate = ctypes.CDLL(library).track, np.empty(STEPS)
    array = np.ctypeslib.ndpointer(float)
    track.argtypes = array, ctypes.c_int, ctypes.c_double, ctypes.c_double, array
    return timed("a C loop", lambda: track(y, STEPS, FS, y.var(), estimate))._replace(
        result=estimate
    )


def on_track(run: Timed) -> float:
    return float(np.mean(np.abs(run.result[STEPS // 2 :] - 2) < 0.1))


def measure_fast() -> Row:
    y, method = rhythm(5), ci.MAMParticleFilter(multi_harmonic, num_particles=150, variant="fast")
    ours, peer = by_us("ours", method, y, 5), by_c(y)
    finding = f"on track {on_track(ours):.0%} and {on_track(peer):.0%} of the time"
    agreement = require(min(on_track(ours), on_track(peer)) > 0.9, finding)
    return Row("fast MAM-PF, 150 particles, 5 harmonics", STEPS, ours, [peer], agreement)


def measure_optimal() -> Row:
    y, method = (
        rhythm(10),
        ci.MAMParticleFilter(multi_harmonic, num_particles=100, variant="optimal"),
    )
    plain = ci.MarginalizedParticleFilter(multi_harmonic, num_particles=100, pit=False)
    ours, peer = by_us("ours", method, y, 10), by_us("our marginalized filter", plain, y, 10)
    finding = f"on track {on_track(ours):.0%} and {on_track(peer):.0%} of the time"
    agreement = require(on_track(ours) > 0.9, finding)  # the other filter may lose the rhythm
    return Row("optimal MAM-PF, 100 particles, 10 harmonics", STEPS, ours, [peer], agreement)
