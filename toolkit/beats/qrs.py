"""Finds QRS complexes in a few minutes of ECG.

A first guess from energy teaches the recording's own shapes, noise spectrum and rhythm. Matched
filters then weigh each candidate against the noise around it, and the guess is renewed.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from cardiozoo.beats.pulses import LONGEST_DELAY, Pulses
from cardiozoo.beats.rhythm import Rhythm, best_sequence, regularity
from cardiozoo.beats.shapes import Shapes, group_beats
from cardiozoo.dsp import (
    bandpass,
    bridge_gaps,
    local_quantile,
    moving_mean,
    refine_peaks,
    resample,
    whitening_filter,
    windows,
)
from cardiozoo.signals import Signal

_WORKING_FS = 250.0
_FAINT = 7.0  # below this clarity, a second search is made with whole beats as templates
_DOUBT = 2.0  # log odds against a candidate, since artefacts outnumber beats
_SMALLEST_UNLIKE = 0.22  # of a typical beat's amplitude
_ABOVE_CLUTTER = 2.8


class Complexes(NamedTuple):
    times: np.ndarray  # s
    kinds: np.ndarray  # beats of one shape share a number; -1 is a beat like no other
    clarity: float  # how far the typical beat stands out of the noise, in standard deviations


class _Candidates(NamedTuple):
    places: np.ndarray  # samples
    evidence: np.ndarray  # log odds


def find_qrs(ecg: Signal, pulses: Pulses | None = None) -> Complexes:
    raw, fs = resample(ecg.values, ecg.fs, _WORKING_FS)
    known = ndimage.minimum_filter1d(np.isfinite(raw), 5)
    x = _without_mains(bridge_gaps(raw), fs)
    x = bandpass((x - np.median(x)) / x.std(), fs, 1.0, 45.0)
    found = [_search(x, fs, known, pulses, _first_guess(x, fs, known, 8.0), faint=False)]
    if found[0].clarity < _FAINT:
        found.append(_search(x, fs, known, pulses, _first_guess(x, fs, known, 3.0), faint=True))
    if found[0].clarity < 2 * _FAINT and pulses and len(guess := _from_pulses(x, fs, pulses)):
        found.append(_search(x, fs, known, pulses, guess, faint=found[0].clarity < _FAINT))
    return max(found, key=lambda complexes: regularity(complexes.times))


def _search(
    x: np.ndarray,
    fs: float,
    known: np.ndarray,
    pulses: Pulses | None,
    places: np.ndarray,
    faint: bool,
) -> Complexes:
    """Renew a guess. For `faint` beats the templates span the T wave too, for its energy."""
    offsets, clarity = np.arange(-round(0.1 * fs), round((0.36 if faint else 0.14) * fs) + 1), 0.0
    for _ in range(3 if faint else 2):
        if len(places) < 2:
            break
        noise = _without_mean_beat(x, places, offsets) if faint else _without_qrs(x, fs, places)
        z = _whiten(x, noise, fs)
        shapes = _group(z, fs, places, offsets)
        matched, clarity = _matched(z, fs, shapes, offsets, 0.0 if faint else _DOUBT)
        pool = _Candidates(*map(np.concatenate, zip(*matched, _unlike(x, fs, shapes), strict=True)))
        # A clear beat needs neither a pulse nor a place in the rhythm to be believed.
        need = min(1.0, 2 * _FAINT / max(clarity, 1.0))
        if pulses is not None:
            odds = pulses.log_odds(pool.places / fs, places / fs)
            pool = pool._replace(evidence=pool.evidence + np.where(odds < 0, need**2 * odds, odds))
        places = _choose(pool, fs, known, Rhythm.learned_from(places / fs, -1 - 3 * need**2))
    if len(places) < 2:
        return Complexes(places / fs, np.full(len(places), -1), 0.0)
    shapes = _group(z, fs, places, offsets)
    return Complexes(_r_peaks(x, z, fs, shapes, offsets) / fs, shapes.kinds, clarity)


def _without_mains(x: np.ndarray, fs: float) -> np.ndarray:
    for hum in (50.0, 60.0):
        if hum < 0.49 * fs:
            x = signal.filtfilt(*signal.iirnotch(hum, 8, fs), x)
    return x


def _envelope(x: np.ndarray, fs: float, low: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Short-time amplitude in the QRS band, its peaks, and a typical beat's amplitude at each."""
    power = moving_mean(moving_mean(bandpass(x, fs, low, 10 + 2 * low) ** 2, 0.08 * fs), 0.04 * fs)
    envelope = np.sqrt(np.maximum(power, 1e-30))
    peaks = signal.find_peaks(np.pad(envelope, 1), distance=0.1 * fs)[0] - 1
    tops = ndimage.maximum_filter1d(envelope, round(2 * fs))[:: round(fs)]
    # The floor keeps the level from sinking to the noise in a long pause.
    level = np.maximum(
        ndimage.median_filter(tops, 11, mode="mirror"), 0.4 * np.quantile(tops, 0.75)
    )
    return envelope, peaks, np.interp(peaks / round(fs), np.arange(len(tops)), level)


def _first_guess(x: np.ndarray, fs: float, known: np.ndarray, low: float) -> np.ndarray:
    envelope, peaks, level = _envelope(x, fs, low)
    floor = local_quantile(envelope, fs, 2.0, 0.25)[peaks]
    threshold = np.clip(2.5 * floor, 0.35 * level, 0.7 * level)
    pool = _Candidates(peaks, np.minimum(6 * np.log(envelope[peaks] / threshold), 4))
    places = _choose(pool, fs, known, Rhythm.unknown())
    return _choose(pool, fs, known, Rhythm.learned_from(places / fs))


def _from_pulses(x: np.ndarray, fs: float, pulses: Pulses) -> np.ndarray:
    """A guess from the pulses, moved back to where the ECG that is locked to them is sharpest."""
    upstrokes, lags = np.round(pulses.upstrokes() * fs), np.arange(-round(LONGEST_DELAY * fs), 0)
    if len(upstrokes) < 4:
        return np.zeros(0, int)
    mean = windows(bandpass(x, fs, 5.0, 25.0), upstrokes, lags).mean(0)
    places = (upstrokes + lags[moving_mean(mean**2, 0.06 * fs).argmax()]).astype(int)
    return places[(places >= 0) & (places < len(x))]


def _choose(pool: _Candidates, fs: float, known: np.ndarray, rhythm: Rhythm) -> np.ndarray:
    usable = np.flatnonzero(known[pool.places] & (pool.evidence > -6))
    order = usable[np.argsort(pool.places[usable], kind="stable")]
    return pool.places[order][best_sequence(pool.places[order] / fs, pool.evidence[order], rhythm)]


def _between(length: int, places: np.ndarray, before: float, after: float) -> np.ndarray:
    """Which samples lie outside every beat's window."""
    outside = np.ones(length, bool)
    outside[np.clip(places[:, None] + np.arange(-int(before), int(after) + 1), 0, length - 1)] = (
        False
    )
    return outside


def _without_qrs(x: np.ndarray, fs: float, places: np.ndarray) -> np.ndarray:
    return x * moving_mean(_between(len(x), places, 0.08 * fs, 0.08 * fs).astype(float), 0.06 * fs)


def _without_mean_beat(x: np.ndarray, places: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    rest, mean = x.copy(), windows(x, places, offsets).mean(0)
    where = np.clip(places[:, None] + offsets, 0, len(x) - 1)
    rest[where] -= mean * signal.windows.tukey(len(offsets), 0.3)
    return rest


def _whiten(x: np.ndarray, noise: np.ndarray, fs: float) -> np.ndarray:
    loudness = np.sqrt(moving_mean(x**2, 2 * fs))
    rest = noise / np.maximum(loudness / (np.median(loudness) + 1e-3), 1)
    taps = whitening_filter(rest, 20, 0.02 * x.var())
    response = np.abs(np.fft.rfft(taps, 128))  # the same gain with no delay
    kernel = np.fft.fftshift(np.fft.irfft(response))[1:] * signal.windows.hann(127)
    return bandpass(ndimage.convolve1d(x, kernel), fs, 2.0, 40.0)


def _noise_power(z: np.ndarray, fs: float, places: np.ndarray, seconds: float) -> np.ndarray:
    outside = _between(len(z), places, 0.09 * fs, 0.09 * fs).astype(float)
    return moving_mean(z**2 * outside, seconds * fs) / (moving_mean(outside, seconds * fs) + 0.01)


def _group(z: np.ndarray, fs: float, places: np.ndarray, offsets: np.ndarray) -> Shapes:
    # Artefacts come in bursts, and one that lands on a beat must not make it a new shape.
    bursts = 0.55 * ndimage.maximum_filter1d(_noise_power(z, fs, places, 0.24), round(0.5 * fs))
    noise = np.maximum(_noise_power(z, fs, places, 1.2), local_quantile(bursts, fs, 6.0, 0.75))[
        places
    ]
    shapes = group_beats(z, places, offsets, noise, round(0.04 * fs))
    return shapes._replace(centres=np.clip(shapes.centres, 0, len(z) - 1))


def _matched(
    z: np.ndarray, fs: float, shapes: Shapes, offsets: np.ndarray, doubt: float
) -> tuple[list[_Candidates], float]:
    around = _noise_power(z, fs, shapes.centres, 1.5)
    found, clarities = [], []
    for kind, shape in enumerate(shapes.templates):
        members = shapes.centres[shapes.kinds == kind]
        if not len(members) or (kind and _intrudes(shapes, kind)):
            continue
        template = shape * signal.windows.tukey(len(offsets), 0.4)
        size = template @ shape
        padded = np.pad(z, (-offsets[0], offsets[-1]))
        gain = np.correlate(padded, template) / size
        peaks = signal.find_peaks(np.pad(gain, 1), height=0.15, distance=0.06 * fs)[0] - 1
        own = ((windows(z, peaks, offsets) - gain[peaks, None] * shape) ** 2).mean(1)
        # Whitening is never perfect, so the filter's response to noise is measured, not derived.
        outside = _between(len(z), shapes.centres, 0.12 * fs, 0.12 * fs)
        response = (
            np.mean(gain[outside] ** 2) / np.mean(z[outside] ** 2) if outside.any() else 1 / size
        )
        variance = response * (own + around[peaks]) / 2
        usual = np.interp(peaks, members, ndimage.median_filter(gain[members], 15, mode="mirror"))
        usual = np.maximum(usual, 0.4)
        beat = _student(gain[peaks] - usual, variance + (0.25 * usual) ** 2, 8)
        clutter = _student(gain[peaks], variance + 0.1**2, 5)
        share = len(members) / len(shapes.centres)
        found.append(_Candidates(peaks, beat - clutter + np.log(share) - doubt))
        clarities.append(np.median(gain[members] / np.sqrt(response * around[members] + 1e-30)))
    return found, float(clarities[0]) if clarities else 0.0


def _intrudes(shapes: Shapes, kind: int) -> bool:
    """Whether a shape often falls inside undisturbed intervals, as artefacts do."""
    main = np.flatnonzero(shapes.kinds == 0)
    spans = np.diff(shapes.centres[main])
    direct = spans[np.diff(main) == 1]
    if len(direct) < max(3, 0.1 * len(shapes.kinds)):
        return False
    around = np.searchsorted(main, np.flatnonzero(shapes.kinds == kind)).clip(1, len(spans)) - 1
    return bool(np.mean(spans[around] < 1.25 * np.median(direct)) > 0.35)


def _student(deviation: np.ndarray, variance: np.ndarray, freedom: float) -> np.ndarray:
    return -0.5 * (np.log(variance) + (freedom + 1) * np.log1p(deviation**2 / variance / freedom))


def _unlike(x: np.ndarray, fs: float, shapes: Shapes) -> _Candidates:
    """Candidates of any shape: what is left by the known beats, if it stands far above the rest."""
    rest, whole_beat = x, np.arange(-round(0.25 * fs), round(0.5 * fs))
    if (usual := shapes.centres[shapes.kinds == 0]).size:
        rest = _without_mean_beat(x, usual, whole_beat)
    envelope, peaks, _ = _envelope(rest, fs, 5.0)
    whole, beat_peaks, levels = _envelope(x, fs, 5.0)
    between = envelope * _between(len(x), shapes.centres, 0.14 * fs, 0.14 * fs)
    tops = ndimage.maximum_filter1d(between, round(0.5 * fs))
    # A run of odd beats is its own clutter, so a calm recording is judged by its calm.
    clutter = np.minimum(
        local_quantile(tops, fs, 4.0, 0.7), 1.5 * local_quantile(tops, fs, 30.0, 0.7)
    )
    span = round(0.4 * fs) | 1
    just_before = ndimage.maximum_filter1d(whole, span, origin=span // 2)  # this may be its T wave
    threshold = np.max(
        [
            _SMALLEST_UNLIKE * np.interp(peaks, beat_peaks, levels),
            _ABOVE_CLUTTER * clutter[peaks],
            0.4 * just_before[peaks],
        ],
        axis=0,
    )
    size = np.minimum(envelope, whole)[peaks]
    return _Candidates(peaks, np.minimum(5 * np.log(size / threshold), 5))


def _r_peaks(
    x: np.ndarray, z: np.ndarray, fs: float, shapes: Shapes, offsets: np.ndarray
) -> np.ndarray:
    """Each beat aligned between samples, then moved to its shape's main peak."""
    peaks, near = shapes.centres.astype(float), np.arange(-0.08 * fs, 0.08 * fs, 0.25)
    for kind, template in enumerate(shapes.templates):
        members = shapes.kinds == kind
        if members.any():
            match = np.correlate(np.pad(z, (-offsets[0], offsets[-1])), template)
            peaks[members] = refine_peaks(match, shapes.centres[members])
    fine = signal.resample_poly(x, 4, 1)
    baseline = np.median(windows(x, peaks, np.arange(-0.25 * fs, 0.2 * fs)), axis=1, keepdims=True)
    beats = windows(fine, 4 * peaks, 4 * near) - baseline
    for kind in np.unique(shapes.kinds[shapes.kinds >= 0]):
        beats[shapes.kinds == kind] = beats[shapes.kinds == kind].mean(0)
    # An R wave is preferred to a deeper S wave, as cardiologists mark them.
    upright = beats.max(1) > 0.5 * -beats.min(1)
    peaks += near[np.where(upright, beats.argmax(1), beats.argmin(1))]
    return np.clip(peaks, 0, len(x) - 1)
