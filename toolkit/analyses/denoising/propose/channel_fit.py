"""Everything that `adaptive_ecg` needs to know of a recording, estimated from the recording."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from cardiozoo.analyses.beats.propose.pulses import Pulses
from cardiozoo.analyses.beats.summarize.shapes import MOST_SHAPES, Complexes
from cardiozoo.analyses.common.dsp import bandpass, bridge_gaps
from cardiozoo.analyses.common.polarity import upright
from cardiozoo.analyses.common.signals import Signal
from cardiozoo.analyses.common.variants import Model
from cardiozoo.analyses.denoising.infer.sources import (
    Residual,
    infer_detail,
    infer_pulse_detail,
    measure,
    noise_beside,
)
from cardiozoo.analyses.denoising.propose import shape_fit
from cardiozoo.analyses.denoising.propose.cues import frame_times
from cardiozoo.analyses.denoising.propose.faint import with_faint_beats
from cardiozoo.analyses.denoising.propose.levels import BandPowers, split_hum
from cardiozoo.analyses.denoising.propose.shape_fit import Train, Whitener
from cardiozoo.models.adaptive import ABP_BANDS, ECG_BANDS, ChannelFit, Course, Shapes
from cardiozoo.models.detail_levels import detail_levels
from cardiozoo.models.parts import Bands

_NO_SHAPES = Shapes(np.zeros((MOST_SHAPES, shape_fit.POINTS)), 0.0, 1.0)
_LEAST_NOISE = 1e-5  # variance, as a share of the channel's


class Explained(NamedTuple):
    """A channel less its beats."""

    shapes: Shapes
    train: Train
    beats: np.ndarray  # their sum
    residual: np.ndarray  # zero in gaps
    gain_sd: float
    shift_sd: float


class Parted(NamedTuple):
    """An ECG as beats, hum and the rest, in slowed time."""

    fit: Explained
    unit: float  # the beats' sd
    residual: Residual | None  # if there are beats
    level: float
    mains: float
    hum: np.ndarray


def part_ecg(ecg: Signal, complexes: Complexes, slowed: float = 1.0) -> Parted:
    fs, known = ecg.fs / slowed, np.isfinite(ecg.values)
    offset = float(np.median(ecg.values[known]))
    mains, x, hum = split_hum(bridge_gaps(ecg.values) - offset, ecg.fs)
    beats = complexes._replace(times=slowed * complexes.times)
    train, period = _train_of(beats, known, fs), beats.period
    knots = shape_fit.spline_knots(
        min(0.35, period / 2), min(0.8, period), max(0.004, 1 / fs), 0.07
    )
    fit = _explain(x, known, fs, train, knots, resize=False)
    if fit.beats.any() and (more := with_faint_beats(beats, fit.shapes, fit.residual, known, fs)):
        beats = more
        fit = _explain(x, known, fs, _train_of(beats, known, fs), knots, resize=False)
    level = offset + float(np.mean((x - fit.beats)[known]))
    if not fit.beats.any():
        return Parted(fit, 0.0, None, level, mains, hum)
    # As if the beats had no pause between them.
    unit = float(fit.beats.std() * np.sqrt(max(len(x) / fs / period / fit.train.sizes.sum(), 1)))
    residual = measure(fit.residual / unit, fit.beats / unit, known, fs, beats)
    return Parted(fit, unit, residual, level, mains, hum)


def _train_of(beats: Complexes, known: np.ndarray, fs: float) -> Train:
    # A beat that fits no shape may still be a usual one under an artefact.
    sizes = beats.probability - (beats.kinds < 0) * beats.odd
    # Another lead may show a beat that lies in a gap of this one.
    sizes *= ~_gaps(known, fs).take((beats.times * fs).astype(int), mode="clip")
    return Train(beats.times, beats.kinds.clip(0), sizes.clip(0))


def fit_ecg(
    ecg: Signal, complexes: Complexes, levels: Model = detail_levels, slowed: float = 1.0
) -> ChannelFit:
    fit, unit, residual, level, mains, hum = part_ecg(ecg, complexes, slowed)
    fs, times, power = ecg.fs / slowed, slowed * ecg.times, fit.residual.var() + unit**2
    if residual is None:  # it may be fibrillation, which must not be filtered away
        detail, noise = np.full((3, len(times)), power), np.zeros((4, len(times)))
        noise[0] = power
    else:
        frames = frame_times(len(times), fs)
        detail = infer_detail(
            residual, _in_pause(frames, fit.train.times, slowed * complexes.period), levels
        )
        noise = noise_beside(detail, residual.measured, residual.hiss, residual.mixing)
        detail, noise = (
            unit**2 * np.array([np.interp(times, frames, band) for band in own.T])
            for own in (detail, noise)
        )
    detail[:2] += _gaps(np.isfinite(ecg.values), fs) * power / 2
    noise = np.sqrt(noise + _LEAST_NOISE * power)
    near = fit.train.near(times, fit.shapes.start)
    course = Course(*near, np.sqrt(detail[:2].T), noise[:3].T, noise[3], hum, np.sqrt(detail[2]))
    # A steady rhythm leaves the shapes' level undecided, and segments must agree on it.
    beating = fit.beats[near[0][:, 0] < slowed * complexes.period]
    rest = float(np.median(beating)) if len(beating) else 0.0
    return ChannelFit(fit.shapes, course, level, fit.gain_sd, fit.shift_sd, mains, rest, slowed)


def fit_pulse(pulse: Signal, beats: np.ndarray) -> ChannelFit:
    """Pulses are timed at their steepest rise, and sized one by one."""
    fs, known, x = pulse.fs, np.isfinite(pulse.values), bridge_gaps(pulse.values)
    times = beats + (Pulses(upright(pulse)[0]).delay(beats) if len(beats) else 0)
    train = Train(times, np.zeros(len(times), int), np.ones(len(times)))
    period = float(np.median(np.diff(beats))) if len(beats) > 1 else 1.0
    knots = shape_fit.spline_knots(0.15, min(2.0, 1.7 * period), max(0.012, 1 / fs), 0.15)
    fit = _explain(x - x.mean(), known, fs, train, knots, resize=True)
    bands = Bands(ABP_BANDS, fs)
    unit = float(fit.beats.var() or x.var())
    powers = BandPowers.of(
        fit.residual / np.sqrt(unit),
        fs,
        (0.6, 9.0, 50.0),
        lambda f: np.c_[bands.spectrum(f), np.ones(len(f))],
    )
    white = powers.source_variances(known.astype(float), fs)[2] + _LEAST_NOISE
    frames = frame_times(len(x), fs)
    detail = unit * np.array(
        [np.interp(pulse.times, frames, band) for band in infer_pulse_detail(powers, white, fs).T]
    )
    detail[1] += _gaps(known, fs) * x.var()
    white = np.sqrt(unit * white)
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
    detail = np.column_stack([spread, zeros])
    course = Course(*train.near(zeros, 0.0), detail, noise, spread, zeros, zeros if noisy else None)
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


def _in_pause(times: np.ndarray, beats: np.ndarray, period: float) -> np.ndarray:
    """Where the next beat's P wave is due, and no beat has come or is about to."""
    edges = np.r_[-np.inf, beats, np.inf]
    after = np.searchsorted(edges, times)
    return (times - edges[after - 1] > 0.7 * period) & (edges[after] - times > 0.6 * period)


def _gaps(known: np.ndarray, fs: float) -> np.ndarray:
    """True in gaps long enough to hide a beat."""
    return ndimage.binary_opening(~known, np.ones(round(0.06 * fs)))
