"""What each kind of sensor needs, and the preprocessing of Bunch §2."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, signal

from cardiozoo.analyses.common import dsp
from cardiozoo.analyses.common.signals import Signal

_WHITENING_ORDER = 8
_WHITENING_FLOOR = 1e-3  # no band is raised by more than 30 dB
_LOUD = 3.0  # times the height of a typical beat


class Sensor(NamedTuple):
    name: str
    low: float  # Hz
    high: float
    rate: float  # of the model
    taps: int  # samples in the waveform
    lowest_fs: float
    times_rise: bool = False  # a beat's time is its steepest rise, not its highest peak
    sounds: tuple[float, float] | None = None  # Hz; the envelope of this band is a channel too


SENSORS = {
    "bcg": Sensor("ballistocardiogram", 1.0, 14.0, 32.0, 30, 25.0),
    "pulse": Sensor("pulse", 0.5, 14.0, 32.0, 30, 20.0, times_rise=True),
    "scg": Sensor("seismocardiogram", 2.0, 25.0, 56.0, 30, 50.0, sounds=(18.0, 70.0)),
}


def channels_of(raws: list[Signal], sensor: Sensor) -> tuple[np.ndarray, float]:
    """A row for each signal, then one for each one's heart sounds; and their rate."""
    if sensor.sounds and raws[0].fs > 3 * sensor.sounds[0]:
        raws = [*raws, *(_loudness(raw, sensor.sounds) for raw in raws)]
    passed = [preprocess(raw, sensor) for raw in raws]
    return np.array([own.values for own in passed]), passed[0].fs


def _loudness(raw: Signal, band: tuple[float, float]) -> Signal:
    """The valves' sounds keep their place in a beat even when their phase does not."""
    filled = dsp.bridge_gaps(raw.values)
    sounds = dsp.bandpass(filled - np.median(filled), raw.fs, *band, order=3)
    size = np.abs(signal.hilbert(sounds, fft.next_fast_len(len(sounds))))[: len(sounds)]
    return Signal(np.where(np.isnan(raw.values), np.nan, np.sqrt(size)), raw.fs)


def preprocess(raw: Signal, sensor: Sensor) -> Signal:
    """Band-passed without delay, at about the model's rate. Gaps stay NaN."""
    filled = dsp.bridge_gaps(raw.values)
    smooth = dsp.bandpass(filled - np.median(filled), raw.fs, None, sensor.high, order=4)
    slow, fs = dsp.resample(np.where(np.isnan(raw.values), np.nan, smooth), raw.fs, sensor.rate)
    edge = round(2 * fs / sensor.low)  # a point reflection continues breathing without a kink
    extended = np.pad(dsp.bridge_gaps(slow), edge, "reflect", reflect_type="odd")
    passed = dsp.bandpass(extended, fs, sensor.low, None)[edge:-edge]
    return Signal(np.where(np.isnan(slow), np.nan, passed), fs, raw.units)


def whiten(x: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """`x` through the filter that makes `noise` white, as (21) assumes. NaN is missing in both."""
    known = np.nan_to_num(noise)
    taps = dsp.whitening_filter(known, _WHITENING_ORDER, _WHITENING_FLOOR * known.var() + 1e-300)
    return np.where(np.isnan(x), np.nan, signal.lfilter(taps, 1.0, dsp.bridge_gaps(x)))


def loud(x: np.ndarray, fs: float, typical: float) -> np.ndarray:
    """Where `x` is missing, or stands far above its beats: the `typical` quantile of its peaks."""
    power = dsp.moving_mean(np.nan_to_num(x) ** 2, 0.25 * fs)
    tops = ndimage.maximum_filter1d(power, round(1.5 * fs))[np.isfinite(x)]
    above = power > _LOUD**2 * np.quantile(tops, typical)
    return ndimage.maximum_filter1d(above, round(0.2 * fs) | 1) | np.isnan(x)
