import runpy
from pathlib import Path

import numpy as np
import pytest
from synthetic import beat_times, noisy, waves

import cardiozoo as cz
from cardiozoo import inference as ci
from cardiozoo.models import KernelWave

VARIANTS = runpy.run_path(str(Path(__file__).parents[1] / "tutorials" / "variants.py"))
ECG = waves(beat_times(40), 40)


def error(x, truth, model=None):
    return np.std(cz.denoise(x, fs=250, model=model)["smoothed"]["ecg"].values - truth)


@pytest.mark.slow
def test_breathing_helps_when_the_amplitude_swings():
    truth = ECG * (1 + 0.14 * np.sin(2 * np.pi * 0.25 * np.arange(len(ECG)) / 250))
    x = noisy(truth, 0.15)
    assert error(x, truth, VARIANTS["breathing"]) < 0.95 * error(x, truth)


@pytest.mark.slow
def test_heavy_tails_help_when_there_are_spikes():
    x = noisy(ECG, 0.02)
    x[::150] += 0.5 * np.random.default_rng(0).choice([-1, 1], len(x[::150]))
    assert error(x, ECG, VARIANTS["heavy_tails"]) < 0.5 * error(x, ECG)


def test_a_second_lead_sharpens_the_phase():
    shapes = [KernelWave(*np.array([[1.0], [0.4], [centre]]), noise=0.1) for centre in (0.0, 2.5)]
    phase = np.cumsum(7 / 250 + 0.01 * np.random.default_rng(1).normal(size=3000))
    both = np.column_stack([noisy(np.asarray(w.at(phase)), 0.1, k) for k, w in enumerate(shapes)])

    def miss(leads):
        result = ci.KalmanSmoother(VARIANTS["two_leads"]).run(0, leads, shapes, 7.0, 250.0)
        return np.std(np.angle(np.exp(1j * (result["smoothed"]["phase"].values - phase))))

    assert miss(both) < 0.8 * miss(both * [1, np.nan])
