"""Everything that `adaptive_ecg` needs to know of a recording, estimated from the recording."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from cardiozoo.beats.pulses import Pulses
from cardiozoo.beats.shapes import MOST_SHAPES, Complexes
from cardiozoo.denoising import shape_fit
from cardiozoo.denoising.levels import BandPowers, locked_surplus, split_hum
from cardiozoo.denoising.shape_fit import Train, Whitener
from cardiozoo.dsp import bandpass, bridge_gaps, moving_mean
from cardiozoo.models.adaptive import ABP_BANDS, ECG_BANDS, ChannelFit, Course, Shapes
from cardiozoo.models.parts import Bands
from cardiozoo.polarity import upright
from cardiozoo.signals import Signal

_NO_SHAPES = Shapes(np.zeros((MOST_SHAPES, shape_fit.POINTS)), 0.0, 1.0)
_LEAST_NOISE = 1e-5  # variance, as a share of the channel's


class _DetailRule(NamedTuple):
    """When power in one of an ECG's bands is the heart's own."""

    follows: float  # noise in this band, at most, per unit of noise in the band below
    least: float  # share of the beats' variance that is always allowed as detail
    before: float  # s: within this span about a beat ...
    after: float
    window: float  # ... power over this many seconds ...
    margin: float  # ... beyond this multiple of the usual marks an odd beat


_DETAIL = (_DetailRule(2.0, 0.015, 0.3, 0.5, 0.25, 4), _DetailRule(0.7, 0.004, 0.12, 0.16, 0.06, 5))


class Explained(NamedTuple):
    """A channel less its beats."""

    shapes: Shapes
    train: Train
    beats: np.ndarray  # their sum
    residual: np.ndarray  # zero in gaps
    gain_sd: float
    shift_sd: float


def fit_ecg(ecg: Signal, complexes: Complexes) -> ChannelFit:
    fs, known = ecg.fs, np.isfinite(ecg.values)
    offset = float(np.median(ecg.values[known])) if known.any() else 0.0
    mains, x, hum = split_hum(bridge_gaps(ecg.values) - offset, fs)
    train = Train(complexes.times, complexes.kinds.clip(0), (complexes.kinds >= 0).astype(float))
    period = _period(train)
    knots = shape_fit.spline_knots(
        min(0.35, period / 2), min(0.8, period), max(0.004, 1 / fs), 0.07
    )
    fit = _explain(x, known, fs, train, knots, resize=False)
    powers = BandPowers.of(fit.residual, Bands(ECG_BANDS, fs), (0.45, 5.0, 28.0, 70.0))
    lag, kind = _nearest_beat(ecg.times, complexes)
    unlike = (kind < 0) & (lag > -0.2) & (lag < 0.5)
    quiet = known * np.where((np.abs(lag) < 0.07) | unlike, 0.05, 1.0)
    variances = powers.source_variances(quiet, fs)
    detail, noise = _apportion(variances, fit.beats.var())
    # A pause may hold fibrillation, flutter or missed beats, which must not be filtered away.
    beatless = moving_mean(_in_pause(ecg.times, complexes.times, period), 0.2 * fs).clip(0, 1)
    detail, noise[1:] = detail + beatless * noise[1:], (1 - beatless) * noise[1:]
    for k, rule in enumerate(_DETAIL, 1):
        in_beat = ((lag > -rule.before) & (lag < rule.after)).astype(float)
        odd = powers.surplus(k, variances, rule.window * fs, rule.margin)
        odd = np.where(unlike, 2 * powers.surplus(k, variances, 1.5 * rule.window * fs, 0.5), odd)
        odd *= moving_mean(in_beat, 0.05 * fs).clip(0)
        detail[k - 1] += np.maximum(odd, locked_surplus(powers, k, variances, lag, kind, fs))
    detail += _gaps(known, fs) * x.var() / 2
    white = variances[3] + _LEAST_NOISE * x.var()
    levels = np.sqrt(detail.T), np.sqrt(noise.T + _LEAST_NOISE * x.var()), np.sqrt(white), hum
    course = Course(*fit.train.near(ecg.times, fit.shapes.start), *levels)
    level = offset + float(np.mean((x - fit.beats)[known]))
    # A steady rhythm leaves the shapes' level undecided, and segments must agree on it.
    rest = float(np.median(fit.beats[np.abs(lag) < period])) if len(train.times) else 0.0
    return ChannelFit(fit.shapes, course, level, fit.gain_sd, fit.shift_sd, mains, rest)


def fit_pulse(pulse: Signal, beats: np.ndarray) -> ChannelFit:
    """Pulses are timed at their steepest rise, and sized one by one."""
    fs, known, x = pulse.fs, np.isfinite(pulse.values), bridge_gaps(pulse.values)
    times = beats + (Pulses(upright(pulse)[0]).delay(beats) if len(beats) else 0)
    train = Train(times, np.zeros(len(times), int), np.ones(len(times)))
    period = _period(train)
    knots = shape_fit.spline_knots(0.15, min(2.0, 1.7 * period), max(0.012, 1 / fs), 0.15)
    fit = _explain(x - x.mean(), known, fs, train, knots, resize=True)
    powers = BandPowers.of(fit.residual, Bands(ABP_BANDS, fs), (0.6, 9.0, 50.0))
    variances = powers.source_variances(known.astype(float), fs)
    detail = variances[:2] + np.array([[1e-3], [1e-4]]) * fit.beats.var()
    detail[1] += powers.surplus(1, variances, 0.3 * fs, 3) + _gaps(known, fs) * x.var()
    white = np.sqrt(variances[2] + _LEAST_NOISE * x.var())
    levels = np.sqrt(detail.T), np.zeros((len(x), 0)), white, np.zeros(len(x))
    course = Course(*fit.train.near(pulse.times, fit.shapes.start), *levels)
    return ChannelFit(
        fit.shapes, course, float(np.mean((x - fit.beats)[known])), fit.gain_sd, fit.shift_sd
    )


def unknown_channel(whole: Signal, length: int, noisy: bool) -> ChannelFit:
    """For a stretch with no data: no beats, and the spread that the rest of the recording has."""
    sample = whole.values[np.isfinite(whole.values)][:1_000_000]
    spread, zeros = np.full(length, sample.std()), np.zeros(length)
    train = Train(np.zeros(0), np.zeros(0, int), np.zeros(0))
    noise = np.zeros((length, len(ECG_BANDS) if noisy else 0))
    course = Course(*train.near(zeros, 0.0), np.column_stack([spread, zeros]), noise, spread, zeros)
    return ChannelFit(_NO_SHAPES, course, float(sample.mean()))


def _explain(
    x: np.ndarray, known: np.ndarray, fs: float, train: Train, knots: np.ndarray, resize: bool
) -> Explained:
    """Fit the shapes and each beat's time in turn; with `resize`, odd beats' amplitudes too."""
    times, floor = np.arange(len(x)) / fs, _LEAST_NOISE * x.var()
    if not train.sizes.any() or not x.any():
        return Explained(_NO_SHAPES, train, 0 * x, (x - x[known].mean()) * known, 0.0, 0.0)

    def left_by(beats: np.ndarray) -> np.ndarray:
        return (x - beats - np.mean((x - beats)[known])) * known

    steady = x - bandpass(x, fs, None, 0.15)
    whiten = Whitener(np.array([1.0, -np.exp(-6 / fs)]), known * 10 / x.std())
    for _ in range(2):
        shapes = shape_fit.fit_shapes(steady, fs, train, knots, whiten)
        residual = left_by(shape_fit.synthesize(shapes, train, times))
        whiten = Whitener.of(residual - bandpass(residual, fs, None, 0.15), known, fs, floor)
        moved = shape_fit.departures(residual, fs, shapes, train, whiten)
        gain_sd = shape_fit.spread(moved.gain, moved.gain_noise, 0.02)
        shift_sd = shape_fit.spread(moved.shift, moved.shift_noise, 0.001)
        trust = shift_sd**2 / (shift_sd**2 + moved.shift_noise)
        train = train._replace(times=train.times + np.clip(trust * moved.shift, -0.02, 0.02))
        if resize:
            odd = np.abs(moved.gain) > 2.5 * np.sqrt(gain_sd**2 + moved.gain_noise)
            train = train._replace(sizes=np.clip(train.sizes + odd * moved.gain, 0, 3))
    beats = shape_fit.synthesize(shapes, train, times)
    # R peaks come aligned, so they keep the whole error of that alignment.
    shift_sd = float(np.sqrt(np.median((trust if resize else 1) * moved.shift_noise)))
    return Explained(shapes, train, beats, left_by(beats), gain_sd, shift_sd)


def _apportion(variances: np.ndarray, of_beats: float) -> tuple[np.ndarray, np.ndarray]:
    """Each band's variance as the heart's detail, and as noise.

    Artefacts come with wander and in bursts. What is steady and has no wander to match is kept.
    """
    noise, detail = variances[:3].copy(), np.zeros_like(variances[1:3])
    for k, rule in enumerate(_DETAIL, 1):
        artefact = min(1.0, rule.follows * noise[k - 1].mean() / (variances[k].mean() + 1e-300))
        steady = np.minimum(variances[k], 2 * np.median(variances[k]))
        detail[k - 1] = np.maximum(
            (1 - artefact) * steady, np.minimum(steady, rule.least * of_beats)
        )
        noise[k] -= detail[k - 1]
    # A slow burst that the wander of the moment cannot account for may be a run of odd beats.
    burst = np.maximum(noise[1] - 4 * noise[0] - 4 * np.median(noise[1]), 0)
    kept = np.minimum(burst, noise[1:])
    detail, noise[1:] = detail + kept, noise[1:] - kept
    # Detail too small to measure in this much white noise is not therefore absent.
    unseen = min(0.006 * of_beats, 0.03 * np.median(variances[3]))
    return np.maximum(detail + 1e-4 * of_beats, unseen), noise


def _period(train: Train) -> float:
    return float(np.median(np.diff(train.times))) if len(train.times) > 1 else 1.0


def _nearest_beat(times: np.ndarray, complexes: Complexes) -> tuple[np.ndarray, np.ndarray]:
    """Seconds from the beat that each time belongs to, and that beat's kind."""
    if not len(beats := complexes.times):
        return np.full(len(times), 1e6), np.zeros(len(times), int)
    index = np.searchsorted(beats[:-1] + 0.65 * np.diff(beats), times)
    return times - beats[index], complexes.kinds[index]


def _in_pause(times: np.ndarray, beats: np.ndarray, period: float) -> np.ndarray:
    edges = np.concatenate([[0.0], beats, [times[-1] + 1e-3]])
    is_long = np.diff(edges) > 2.5 * period
    return is_long[np.searchsorted(beats, times)].astype(float)


def _gaps(known: np.ndarray, fs: float) -> np.ndarray:
    """1 in gaps long enough to hide a beat."""
    return ndimage.binary_opening(~known, np.ones(round(0.06 * fs))).astype(float)
