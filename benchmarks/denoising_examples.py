"""Noisy ECGs with their clean originals, as the denoiser's network and its loss see them."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import wfdb
from databases import is_held_out
from scipy import signal

from cardiozoo.analyses.beats.infer.ecg import find_ecg_beats
from cardiozoo.analyses.beats.summarize.shapes import complexes_in
from cardiozoo.analyses.common.dsp import Segment, bandpass, bridge_gaps
from cardiozoo.analyses.common.signals import Signal
from cardiozoo.analyses.denoising.infer.sources import spectra
from cardiozoo.analyses.denoising.propose.channel_fit import part_ecg
from cardiozoo.analyses.denoising.propose.cues import FRAME_FS, SLICES, framed
from cardiozoo.analyses.denoising.propose.levels import BandPowers, split_hum
from cardiozoo.errors import InputError

SHARES = {"icu": 0.35, "mitdb": 0.3, "svdb": 0.13, "qtdb": 0.22}
SECONDS = 40
_NOISE_FS, _NOISE_CHANNEL = 360, 1  # the first channel is left for tests
_KINDS = {"em": 0.24, "jolts": 0.18, "ma": 0.1, "bw": 0.03, "white": 0.35, "power law": 0.1}


class Example(NamedTuple):
    """Powers are shares of the beats' variance."""

    features: np.ndarray  # these four are the `Residual`
    measured: np.ndarray
    hiss: np.ndarray
    mixing: np.ndarray
    fine_mixing: np.ndarray  # (slice, source)
    products: np.ndarray  # (3, frame, slice): residual², residual × true detail, and that squared


def examples(data: Path, count: int, seed: int = 0) -> Iterator[Example]:
    """Every third record of each database is left out, and so are the QT Database's MIT-BIH
    ones."""
    rng = np.random.default_rng(seed)
    paths = {name: _training_records(data / name) for name in SHARES}
    noises = {
        kind: wfdb.rdrecord(str(data / "nstdb" / kind), channels=[_NOISE_CHANNEL]).p_signal[:, 0]
        for kind in ("em", "ma", "bw")
    }
    while count:
        own = paths[rng.choice(list(SHARES), p=list(SHARES.values()))]
        clean, fs = _clean(own[rng.integers(len(own))], rng)
        size = clean.std()
        if rng.random() < 0.15:
            clean = _with_lone_beats(clean, fs, rng)
        if rng.random() < 0.12:
            clean = clean + np.ptp(clean) * _atrial_waves(len(clean), fs, rng)
        if rng.random() < 0.12:
            clean = _with_an_arrest(clean, fs, rng)
        noise = sum(_noise(noises, len(clean), fs, rng) * own for own in (1, rng.random() < 0.15))
        if found := _example(clean, clean + size * noise, fs):
            count -= 1
            yield found


def _training_records(folder: Path) -> list[Path]:
    headers = [own for own in sorted(folder.glob("*.hea")) if not is_held_out(folder, own.stem)]
    is_copy = [len(own.stem) == 6 and own.stem[:4] in ("sel1", "sel2") for own in headers]
    return [own.with_suffix("") for own, copy in zip(headers, is_copy, strict=True) if not copy]


def _clean(path: Path, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    record = wfdb.rdrecord(str(path))
    lead = record.sig_name.index("II") if path.parent.name == "icu" else int(rng.random() < 0.3)
    fs = round(record.fs * np.exp(rng.normal(0, 0.08)) / FRAME_FS) * FRAME_FS  # a change of speed
    x = bandpass(bridge_gaps(record.p_signal[:, lead]), record.fs, 0.5, None)
    x, length = split_hum(x, record.fs)[1], round(SECONDS * fs)
    start = rng.integers(len(x) - length)
    return rng.choice([-1, 1]) * x[start : start + length], fs


def _with_lone_beats(x: np.ndarray, fs: float, rng: np.random.Generator) -> np.ndarray:
    """Up to three beats give way to wide ones, too few and too unlike to form a shape."""
    times, steep = np.arange(len(x)) / fs, abs(bandpass(x, fs, 8.0, 25.0))
    height, base = np.ptp(np.quantile(x, [0.002, 0.998])), np.median(x)
    for around in rng.uniform(2, SECONDS - 2, rng.integers(1, 4)):
        lag = times - times[(steep * (abs(times - around) < 0.8)).argmax()]
        x = base + (x - base) * ((abs(lag - 0.08) - 0.28) / 0.05).clip(0, 1)
        lag, width = lag + rng.uniform(0, 0.2), rng.uniform(0.018, 0.04)
        sizes = [1, -rng.uniform(-0.3, 0.8), -rng.uniform(0.15, 0.45)]
        places = [0, rng.choice([-1.8, 1.8]) * width, rng.uniform(0.2, 0.3)]
        waves = np.exp(-0.5 * ((lag[:, None] - places) / [width, 0.7 * width, 0.06]) ** 2)
        x = x + rng.choice([-1, 1]) * height * rng.uniform(0.5, 1.8) * waves @ sizes
    return x


def _atrial_waves(length: int, fs: float, rng: np.random.Generator) -> np.ndarray:
    """Steady flutter, or quicker and less orderly fibrillation, as a share of the beats' height."""
    wobble, swell = (
        own / own.std() for own in bandpass(rng.normal(size=(2, length)), fs, None, 1.0)
    )
    hz, disorder = (
        (rng.uniform(3.7, 5.8), 0.02) if rng.random() < 0.4 else (rng.uniform(4.5, 8.5), 0.15)
    )
    phase = 2 * np.pi * np.cumsum(hz * np.exp(disorder * wobble)) / fs
    sizes = rng.uniform(0.1, 0.5) ** np.arange(3)
    wave = sum(size * np.sin(k * phase + rng.uniform(0, 7)) for k, size in enumerate(sizes, 1))
    return np.exp(rng.uniform(np.log(0.015), np.log(0.12)) + 2 * disorder * swell) * wave


def _with_an_arrest(x: np.ndarray, fs: float, rng: np.random.Generator) -> np.ndarray:
    """Ventricular fibrillation, flutter, or more rarely a flat line."""
    wobble, swell = (
        own / own.std() for own in bandpass(rng.normal(size=(2, len(x))), fs, None, 1.0)
    )
    disorder = rng.uniform(0.05, 1)
    phase = 2 * np.pi * np.cumsum(rng.uniform(2.8, 7) * np.exp(0.2 * disorder * wobble)) / fs
    wave = np.sin(phase) + rng.uniform(0, 0.4) * np.sin(2 * phase + rng.uniform(0, 7))
    wave *= np.exp(0.4 * disorder * swell + rng.normal(0.4, 0.6)) * x.std() * (rng.random() < 0.8)
    share = _spell(len(x), fs, rng.uniform(3, 25), rng)
    return (1 - share) * x + share * (wave + 0.01 * x.std() * rng.normal(size=len(x)))


def _noise(
    recorded: dict[str, np.ndarray], length: int, fs: float, rng: np.random.Generator
) -> np.ndarray:
    """Against a signal of unit variance. Some of it has no wander, and some comes in one spell."""
    kind, x = rng.choice(list(_KINDS), p=list(_KINDS.values())), rng.normal(size=length)
    if kind in recorded:
        needed = round(length / fs * _NOISE_FS * np.exp(rng.normal(0, 0.2)))
        start = rng.integers(len(recorded[kind]) - needed)
        piece = recorded[kind][start : start + needed]
        x = signal.resample(np.r_[piece, piece[::-1]], 2 * length)[:length] * rng.choice([-1, 1])
    if kind == "jolts":
        x = _jolts(length, fs, rng) + rng.uniform(0.05, 0.6) * _noise(recorded, length, fs, rng)
    elif kind != "white":
        slope = -rng.uniform(0.2, 1.1) if kind == "power law" else rng.normal(0, 0.2)
        frequencies = np.fft.rfftfreq(2 * length, 1 / fs).clip(0.05)
        x = np.fft.irfft(np.fft.rfft(np.r_[x, x[::-1]]) * frequencies**slope)[:length]
        x = bandpass(x, fs, rng.uniform(0.3, 1.0) if rng.random() < 0.3 else None, None)
    snr = rng.uniform(-7, 8) if rng.random() < 0.7 else rng.uniform(8, 35)
    x = (x - x.mean()) / x.std() * 10 ** (-snr / 20)
    return x * _spell(length, fs, rng.uniform(2.5, 20), rng) if rng.random() < 0.2 else x


def _jolts(length: int, fs: float, rng: np.random.Generator) -> np.ndarray:
    """An electrode that is tugged again and again: quick rises and slower falls, of unit
    variance."""
    gaps = rng.uniform(0.4, 2.0) * np.exp(rng.normal(0, rng.uniform(0.05, 0.7), 300))
    x, times = np.zeros(length), np.arange(length) / fs
    rise, lasts, fall = np.exp(rng.normal(np.log([0.025, 0.1, 0.12]), 0.5))
    for start in gaps.cumsum()[gaps.cumsum() < times[-1]]:
        age, own = (times - start).clip(0), np.exp(rng.normal(0, 0.4, 4))
        ends = np.exp(-(age - own[0] * lasts).clip(0) / (own[1] * fall))
        x += own[2] * -np.expm1(-((age / (own[3] * rise)) ** 1.5)) * ends
    x = bandpass(x, fs, rng.uniform(0.05, 0.6), None, 1)
    x *= np.exp(
        rng.uniform(0, 0.6) * np.interp(times, np.arange(0, SECONDS + 1, 8), rng.normal(size=6))
    )
    return rng.choice([-1, 1]) * x / x.std()


def _spell(length: int, fs: float, seconds: float, rng: np.random.Generator) -> np.ndarray:
    away = np.abs(np.arange(length) - rng.integers(length)) / fs
    return ((seconds / 2 - away) / 0.2).clip(0, 1)


def _example(clean: np.ndarray, noisy: np.ndarray, fs: float) -> Example | None:
    ecg = Signal(noisy, fs)
    try:
        complexes = complexes_in(Segment(0, len(noisy), 0, len(noisy)), ecg, find_ecg_beats([ecg]))
    except InputError:
        return None
    fit, unit, residual = part_ecg(ecg, complexes)[:3]
    if residual is None:
        return None
    detail = clean - fit.beats
    seen, true = (
        BandPowers.split((own - own.mean()) / unit, fs, SLICES)[0] for own in (fit.residual, detail)
    )
    products = framed(np.array([seen**2, seen * true, true**2]), fs).swapaxes(1, 2)
    mixing = BandPowers.of(fit.residual, fs, SLICES, spectra(fs)).mixing
    return Example(*(own.astype(np.float32) for own in (*residual, mixing, products)))
