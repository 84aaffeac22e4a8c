"""The kind of a channel that has no telling name."""

import numpy as np
import pytest
import xarray as xr

from cardiozoo.analyses.selection import choose_channels

FS = 250
TIME = np.arange(20 * FS) / FS
PHASE = TIME % 0.8
NOISE = np.random.default_rng(0).normal(size=len(TIME))


def wave(at, width):
    return np.exp(-0.5 * ((PHASE - at) / width) ** 2)


NARROW = wave(0.2, 0.01) + 0.3 * wave(0.45, 0.04)
SIGNALS = {
    "wide complexes": ("ecg", wave(0.2, 0.025) - 0.5 * wave(0.26, 0.02) - 0.6 * wave(0.5, 0.06)),
    "muscle noise": ("ecg", NARROW + 0.4 * NOISE),
    "a lurch": ("ecg", NARROW + 8 * np.sin(9 * TIME) * (abs(TIME - 10) < 2)),
    "a pulse": ("pulse", wave(0.3, 0.07) + 0.4 * wave(0.55, 0.08) + 0.02 * NOISE),
    "a bed": ("bcg", wave(0.4, 0.15) * np.sin(2 * np.pi * 6 * PHASE) + 0.02 * NOISE),
}


@pytest.mark.parametrize("name", SIGNALS)
def test_the_looks_tell_the_kind(name):
    (kind, values), notes = SIGNALS[name], []
    recording = xr.Dataset({"channel 1": ("time", values)})
    assert choose_channels(recording, FS, None, None, None, None, None, notes).kind == kind
    assert "--kind" in notes[0]
