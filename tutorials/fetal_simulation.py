"""Simulated abdominal leads, for fetal.ipynb and the tests."""

import numpy as np
from scipy import signal

import cardiozoo as cz
from cardiozoo.models import KernelWave

# P, Q, R, S and T
WIDTH, CENTRE = np.array([[0.18, 0.07, 0.09, 0.08, 0.35], [-1.25, -0.2, 0.0, 0.22, 1.9]])
AMPLITUDE = np.array([0.1, -0.15, 1.0, -0.3, 0.2])


def simulate(
    seconds: float = 30.0,
    fs: float = 500.0,
    fetal_size: float = 0.1,
    seed: int = 0,
    fetal_period: float = 0.42,
) -> tuple[np.ndarray, np.ndarray]:
    """Four leads in which the mother's R wave is about 1, and the fetal R peaks in seconds.

    She breathes, her muscles make bursts of noise, the mains hum, and one lead drops out.
    """
    rng, times = np.random.default_rng(seed), np.arange(round(seconds * fs)) / fs

    def heart(period: float, sizes: list[float]) -> tuple[np.ndarray, np.ndarray]:
        count = np.arange(round(1.2 * seconds / period) + 2)
        cycles = period * (1 + 0.08 * np.sin(count / 9) + 0.01 * rng.normal(size=len(count)))
        beats = cycles.cumsum() - 0.3 * period
        phase, _ = cz.beat_phase(times, beats, stretch=False)
        amplitudes = np.outer(sizes, AMPLITUDE) * rng.uniform(0.6, 1.4, (len(sizes), 5))
        waves = [KernelWave(amplitude, WIDTH, CENTRE).at(phase) for amplitude in amplitudes]
        return np.column_stack(waves), beats[beats < seconds]

    mother, _ = heart(0.75, [1.0, 0.7, -0.8, 1.1])
    fetus, beats = heart(fetal_period, [1.0, -0.8, 0.5, 0.2])
    breath = 1 + 0.1 * np.sin(2 * np.pi * 0.27 * times[:, None] + rng.uniform(0, 2, 4))
    muscle = signal.lfilter([1.0], [1.0, -0.5], rng.normal(size=mother.shape), axis=0)
    bursts = 1 + 3 * (np.sin(0.9 * times[:, None] + rng.uniform(0, 3, 4)) > 0.6)
    mains = 0.03 * np.sin(2 * np.pi * 50 * times[:, None])
    leads = breath * mother + fetal_size * fetus + 0.03 * bursts * muscle + mains
    leads[(times > 4) & (times < 4.5), 1] = np.nan
    return leads, beats
