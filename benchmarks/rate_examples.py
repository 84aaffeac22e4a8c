"""Simulated pulses at rest, in running and under gestures, with their true rates."""

from typing import Any

import numpy as np
from scipy import fft, ndimage, signal

FS, SECONDS = 25.0, 304
TIMES = np.arange(round(SECONDS * FS)) / FS


class Wrist:
    """One recording's random choices. Sizes are shares of the pulse's at rest."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng = rng
        self.activity = rng.choice(["rest", "running", "gestures"], p=[0.25, 0.4, 0.35])
        changes = np.cumsum(rng.uniform(20, 100, 16)) - 10
        self.spell = np.searchsorted(changes, TIMES)
        efforts = rng.uniform(0.4, 1, 17) * (rng.random(17) > 0.15)
        efforts[0] *= rng.random() < 0.3
        self.effort = efforts[self.spell] * (self.activity != "rest")

    def recording(self) -> tuple[np.ndarray, np.ndarray]:
        """The signal, and its rate in bpm as a mean over 4 s."""
        bpm = self.rate()
        return self.spoiled(self._pulse(bpm)), ndimage.uniform_filter1d(bpm, round(4 * FS))

    def spoiled(self, pulse: np.ndarray) -> np.ndarray:
        rng = self.rng
        x = pulse + self._spread(-3.2, 1.0) * rng.normal(size=len(TIMES))
        x += self._spread(-2.0, 0.8) * self._coloured()
        if self.activity == "running":
            x += self._spread(0.4, 0.9) * self._gait()
        if self.activity == "gestures":
            x += self._spread(0.7, 0.8) * self._smooth(self.effort, 2) * self._gestures()
        if rng.random() < 0.7:  # a sensor that is knocked, or slips
            bursts = (self.wander(rng.uniform(1, 10)) - rng.uniform(-0.5, 1.5)).clip(0)
            x += self._spread(0.3, 1.0) * bursts * self._coloured()
        if rng.random() < 0.15:
            x = np.tanh(x / (limit := rng.uniform(1, 3) * x.std())) * limit
        return x

    def rate(self) -> np.ndarray:
        rng = self.rng
        if self.activity == "rest":
            course = np.exp(rng.normal(np.log(78), 0.42)).clip(28, 235)
        else:
            gain = rng.uniform(*{"running": (40, 115), "gestures": (0, 100)}[self.activity])
            kept = np.exp(-1 / (rng.uniform(15, 60) * FS))
            lagged = signal.lfilter([1 - kept], [1, -kept], self.effort, zi=self.effort[:1])[0]
            course = np.minimum(rng.uniform(52, 110) + gain * lagged, rng.uniform(165, 200))
        # A racing heart is a steady one.
        swing = self._spread(-3.4, 0.5) * np.minimum(90 / course, 1.2) ** 2
        breath = np.sin(
            2 * np.pi * self._cycles(rng.uniform(9, 30) * np.exp(0.15 * self.wander(8)))
        )
        slow = self._smooth(self.wander(rng.uniform(5, 40)), 3) + 0.5 * self.wander(3)
        bpm = course * np.exp(swing * (slow + rng.uniform(0, 1.2) * breath))
        if rng.random() < 0.12:  # early beats, or fibrillation
            upsets = rng.normal(0, rng.uniform(0.05, 0.25), 2000) * (
                rng.random(2000) < rng.random()
            )
            bpm *= np.exp(upsets[self._cycles(bpm).astype(int)])
        return bpm.clip(25, 250)

    def _pulse(self, bpm: np.ndarray) -> np.ndarray:
        rng, orders = self.rng, np.arange(1, 7)[:, None]
        # A quick pulse is rounder. A few have a fundamental weaker than the harmonic above.
        falls = rng.uniform(0.9, 2.6) * (bpm / 90) ** 0.6
        sizes = orders**-falls * np.exp(rng.normal(0, 0.35, (6, 1)))
        sizes[1:] *= rng.choice([1, 0, 2.5], p=[0.89, 0.04, 0.07])
        turns = rng.uniform(0, 1.6, (6, 1)) * (orders > 1)
        waves = sizes * np.sin(2 * np.pi * orders * self._cycles(bpm) - turns)
        pulse = (waves * (orders * bpm < 28 * FS)).sum(0)
        gain = self._spread(-1.9, 0.5) * self.wander(1.5) + self._spread(-1.5, 0.5) * self.wander(
            30
        )
        gain += rng.normal(0.1, 0.45) * self._smooth(self.effort, 20)
        return pulse / pulse.std() * np.exp(gain)

    def _gait(self) -> np.ndarray:
        """The arm swings once in two footfalls."""
        rng, is_moving = self.rng, self.effort > 0
        strides = (
            rng.normal(68, 5) + rng.uniform(10, 26) * self.effort + rng.normal(0, 3, 17)[self.spell]
        )
        strides *= np.where(rng.random(17) < 0.15, rng.uniform(0.65, 0.85, 17), 1)[self.spell]
        strides = self._smooth(strides, rng.uniform(1, 6))
        strides *= np.exp(self._spread(-4.5, 0.4) * (self.wander(8) + 1.5 * self.wander(0.5)))
        total, unsteady = 0.25 * self._spread(0, 0.7) * self._coloured(), self._spread(-1.6, 0.4)
        for order, size in enumerate([-0.3, 0.1, -1.3, -1.3, -2.2, -2.2], 1):
            by_spell = self._smooth(rng.normal(0, 0.4, 17)[self.spell], 3)
            gain = rng.normal(size, 0.7) + by_spell + unsteady * (self.wander(20) + self.wander(1))
            phase = 2 * np.pi * order * self._cycles(strides) + unsteady * self.wander(2)
            total += np.exp(gain) * np.sin(phase + rng.uniform(0, 7))
        return total * self._smooth(is_moving * (0.4 + self.effort), 2)

    def _gestures(self) -> np.ndarray:
        """Broad noise, and repeated movements that keep their pace for a few seconds only."""
        rng, total = self.rng, self._coloured() * self._spread(-0.3, 0.5)
        for _ in range(rng.integers(4)):
            pace = self._spread(np.log(95), 0.55) * np.exp(rng.normal(0, 0.15, 17)[self.spell])
            pace *= np.exp(self._spread(-2.5, 0.6) * self.wander(rng.uniform(0.5, 6)))
            phase = 2 * np.pi * self._cycles(pace)
            wave = np.sin(phase) + self._spread(-1, 0.8) * np.sin(2 * phase + 1)
            is_on = (self.wander(rng.uniform(3, 40)) + rng.normal(0.3, 0.4)).clip(0, 1.5)
            total += self._spread(-0.1, 0.5) * is_on * np.exp(0.4 * self.wander(1)) * wave
        return total * np.exp(self._spread(-0.9, 0.4) * self.wander(2))

    def _coloured(self) -> np.ndarray:
        octaves = np.log2(fft.rfftfreq(len(TIMES), 1 / FS).clip(0.2))
        gain = 2 ** (
            -self.rng.uniform(0.3, 2)
            * np.logaddexp2(0, 2 * (octaves - self.rng.normal(0.3, 1)))
            / 2
        )
        for _ in range(2):
            bump = np.exp(
                -0.5 * ((octaves - self.rng.normal(0.7, 0.9)) / self.rng.uniform(0.15, 0.7)) ** 2
            )
            gain *= np.exp(self.rng.normal(0.3, 0.6) * bump)
        noise = fft.irfft(fft.rfft(self.rng.normal(size=len(TIMES))) * gain, len(TIMES))
        return noise / noise.std()

    def wander(self, seconds: float) -> np.ndarray:
        kept, noise = np.exp(-1 / (seconds * FS)), self.rng.normal(size=len(TIMES))
        return signal.lfilter([np.sqrt(1 - kept**2)], [1, -kept], noise, zi=noise[-1:])[0]

    def _spread(self, log_median: float, log_sd: float) -> float:
        return float(np.exp(self.rng.normal(log_median, log_sd)))

    @staticmethod
    def _smooth(x: Any, seconds: float) -> np.ndarray:
        return ndimage.uniform_filter1d(1.0 * x, round(seconds * FS))

    @staticmethod
    def _cycles(bpm: np.ndarray) -> np.ndarray:
        return np.cumsum(bpm) / (60 * FS)
