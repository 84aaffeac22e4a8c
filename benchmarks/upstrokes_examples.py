"""Simulated pressures and PPGs of any rhythm, beat by beat, under a wrist's or recorded noise."""

import numpy as np
from rate_examples import FS, SECONDS, TIMES, Wrist
from scipy import signal

from cardiozoo.analyses.common.dsp import bandpass

_FINE = 4  # the pulses are drawn so much finer than they are sampled
_AGES = np.arange(-0.3, 2.5, 0.005)  # s from the steepest rise


def recording(rng: np.random.Generator, noises: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The signal, and the times of its upstrokes. `noises` were recorded, at `FS`."""
    wrist = Wrist(rng)
    beats = _beats(wrist.rate(), rng) if rng.random() > 0.2 else _steady_beats(rng)
    x, beats = _pulses(beats, rng)
    if rng.random() < 0.03:
        x, beats = 0 * x, beats[:0]
    x *= np.exp(rng.uniform(0, 0.2) * wrist.wander(1.5) + rng.uniform(0, 0.35) * wrist.wander(30))
    breath = np.sin(2 * np.pi * rng.uniform(0.12, 0.5) * TIMES + 2 * wrist.wander(10))
    x += rng.exponential(0.4) * breath
    if rng.random() < 0.45:
        x = wrist.spoiled(x)
    else:
        x += np.exp(rng.normal(-3.2, 1.3)) * rng.normal(size=len(x))
    if rng.random() < 0.3:
        noise = noises[rng.integers(len(noises))]
        places = rng.uniform(0, len(noise) - 1.5 * len(x)) + rng.uniform(0.7, 1.4) * FS * TIMES
        x += rng.normal(0, 1.1) * np.interp(places, np.arange(len(noise)), noise)
    if rng.random() < 0.3:
        x += rng.normal(0.5, 0.8) * (0.7 + wrist.wander(30)).clip(0, 1.5) * _jolts(rng)
    for start in rng.uniform(0, SECONDS, rng.poisson(0.7)):
        x[abs(TIMES - start) < rng.exponential(2)] = np.nan
    return x, beats


def _beats(course: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Spells of the plain course, fibrillation, early beats, runs, blocks and standstills."""
    kinds = ["plain", "fibrillation", "early", "run", "block", "standstill"]
    upset, times = rng.choice([0.0, 0.3, 0.6, 0.95]), [0.0]
    while times[-1] < SECONDS:
        is_upset = rng.random() < upset
        kind = rng.choice(kinds[1:], p=[0.22, 0.4, 0.2, 0.14, 0.04]) if is_upset else "plain"
        stop, every = times[-1] + rng.uniform(3, 40), rng.choice([2, 2, 2, 3, 7])
        racing, coupling, pause = rng.uniform(0.26, 0.5), rng.uniform(0.5, 0.8), rng.uniform(0, 1)
        scatter = rng.uniform(0.1, 0.28) if kind == "fibrillation" else rng.uniform(0.002, 0.025)
        if kind == "standstill":
            times.append(times[-1] + rng.uniform(2, 10))
            continue
        while times[-1] < min(stop, SECONDS):
            period = 60 / course[int(times[-1] * FS)]
            steps = {"run": [min(racing, period)], "block": [min(2 * period, 2.4)]}.get(
                kind, [period]
            )
            if kind == "early":
                early = max(coupling * period, min(0.43, period))
                steps = [early, period + pause * (period - early)] + [period] * (every - 2)
            for step in steps:
                times.append(times[-1] + max(step * np.exp(rng.normal(0, scatter)), 0.235))
    return np.array(times)


def _steady_beats(rng: np.random.Generator) -> np.ndarray:
    """Lasting bigeminy or trigeminy, and the slow plain rhythms that they must be told from."""
    every = rng.choice([1, 2, 2, 3])
    period = rng.uniform(1.0, 2.0) if every == 1 else rng.uniform(0.62, 1.15)
    steps = period * np.exp(rng.normal(0, rng.uniform(0.005, 0.03), round(SECONDS / period)))
    beats, early = np.cumsum(steps), np.arange(1, len(steps), every)
    if every > 1:
        coupling = max(rng.uniform(0.5, 0.78) * period, 0.44)
        beats[early] = beats[early - 1] + rng.normal(coupling, 0.008, len(early))
    return beats[beats < SECONDS]


def _pulses(beats: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A beat that comes early is smaller and briefer, and may eject nothing. A slow one's dicrotic
    wave can come as late as an early beat would."""
    steps = np.diff(beats, prepend=-0.8)
    filling = (steps / np.quantile(steps, 0.6)).clip(0, 1.5) ** rng.uniform(0, 2.0)
    sizes = filling * np.exp(rng.normal(0, rng.uniform(0.01, 0.1), len(beats)))
    briefness = (steps / 0.8).clip(0, 2.0) ** rng.uniform(0, 0.9)
    kept, fs, shape = sizes > 0.16, _FINE * FS, _shape(rng)
    beats, sizes, briefness = (own[kept, None] for own in (beats, sizes, briefness))
    places = (beats * fs).astype(int) + np.arange(-0.3 * fs, 2.5 * fs).astype(int)
    values = sizes * np.interp((places / fs - beats) / briefness, _AGES, shape, left=0, right=0)
    x = np.bincount(places.clip(0).ravel(), values.ravel(), round(SECONDS * fs))[
        : round(SECONDS * fs)
    ]
    x[0] = x[1]
    x = signal.resample_poly(x - x.mean(), 1, _FINE)
    if rng.random() < 0.4:  # a monitor's filters
        x = signal.lfilter(*signal.butter(1, rng.uniform(0.1, 1.0), "highpass", fs=FS), x)
    if rng.random() < 0.3:
        x = bandpass(x, FS, None, rng.uniform(3, 8))
    return x / x.std(), beats[:, 0]


def _jolts(rng: np.random.Generator) -> np.ndarray:
    """A sensor that is tugged again and again. Each tug looks much like a pulse."""
    times = np.cumsum(rng.uniform(0.6, 2.0) * np.exp(rng.normal(0, rng.uniform(0.03, 0.6), 600)))
    times = times[times < SECONDS - 2, None]
    usual = np.exp(rng.normal(np.log([0.04, 0.1, 0.12, 1.0]), 0.45))
    rise, lasts, fall, size = (usual * np.exp(rng.normal(0, 0.3, (len(times), 4)))).T[..., None]
    places = (times * FS).astype(int) + np.arange(round(1.5 * FS))
    age = (places / FS - times).clip(0)
    values = size * -np.expm1(-((age / rise) ** 2)) * np.exp(-(age - lasts).clip(0) / fall)
    x = np.bincount(places.ravel(), values.ravel(), len(TIMES))
    return (x - x.mean()) / x.std()


def _shape(rng: np.random.Generator) -> np.ndarray:
    """A systolic wave, its reflection, a dicrotic wave, and the run-off beneath them."""

    def bump(centre: float, width: float) -> np.ndarray:
        return np.exp(-0.5 * ((_AGES - centre) / width) ** 2)

    rise = rng.uniform(0.03, 0.095)
    shape = bump(rise, rise)
    shape += max(rng.uniform(-0.2, 0.7), 0) * bump(
        rise + rng.uniform(0.07, 0.16), rng.uniform(0.04, 0.08)
    )
    dicrotic = 0.9 * rng.beta(1.2, 3) if rng.random() < 0.55 else rng.uniform(0.4, 0.85)
    shape += dicrotic * bump(rise + rng.uniform(0.22, 0.4), rng.uniform(0.04, 0.11))
    filled = (1 + np.tanh(_AGES / rise)) / 2 * np.exp(-_AGES.clip(0) / rng.uniform(0.15, 0.6))
    return shape + rng.choice([0.0, 0.0, 0.3, 1.0, 4.0]) * filled
