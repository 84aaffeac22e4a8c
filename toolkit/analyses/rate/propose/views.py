"""Slow versions of a signal in which a few harmonics can describe its rhythm."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from cardiozoo.analyses.common import dsp
from cardiozoo.analyses.common.signals import Signal

VIEW_FS = 25.0
TOP_HZ = 10.0
WAVEFORM = "waveform"
_WORKING_FS = 125.0
_QRS_BANDS = ((6.0, 15.0), (12.0, 25.0), (20.0, 45.0))  # a wide complex shows in the lowest only
_GAIN_SECONDS = {True: 1.0, False: 3.0}  # for a waveform, and for an envelope
_LEAKAGE = 3e-4  # of the signal's size: what the filters let through of hum or breathing alone
_RIPPLE = 0.1  # of an envelope's height: what a steady tone leaves on it
_FAST_SHARE = 0.01  # of the power, in the middle band: ECGs have more and pulses less
_EXCERPT_SECONDS, _MOST_EXCERPTS = 8.0, 200
_LAGS = (-4, -2, 0, 2, 4)  # samples by which motion may lead or trail what it causes


class View(NamedTuple):
    """Arrays are (channel, sample), at `VIEW_FS`."""

    name: str
    values: np.ndarray  # of unit variance all along, so that no burst of noise dominates
    scale: np.ndarray  # takes them back to the signal's units


def views_of(channels: list[Signal], kind: str | None) -> list[View]:
    """The waveform, for a pulse, and envelopes of the QRS complex, for an ECG; or both."""
    rows: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}
    for channel in channels:
        x, fs, unit, missing = _working(channel)
        bands = [b for b in _QRS_BANDS if b[0] < 0.3 * channel.fs] if kind != "pulse" else []
        versions = {
            f"envelope of {low:g}-{high:g} Hz": abs(dsp.bandpass(x, fs, low, high, 3))
            for low, high in bands
        }
        if kind != "ecg" or not versions:
            versions[WAVEFORM] = _lifted(x, fs)
        for name, values in versions.items():
            slow = np.where(missing, np.nan, _slow(values, fs, len(missing)))
            even, scale = _level(slow, _GAIN_SECONDS[name == WAVEFORM])
            rows.setdefault(name, []).append((even, scale * unit))
    return [View(name, *np.swapaxes(np.array(own), 0, 1)) for name, own in rows.items()]


def lagged_motion(axes: list[Signal]) -> np.ndarray:
    """(axis × lag, sample), filtered as a waveform is. It is zero where it is missing."""
    rows = []
    for axis in axes:
        slow = np.zeros(_length(axis))
        if axis.has_data:
            x, fs, unit, missing = _working(axis)
            missing = ndimage.binary_opening(missing)  # a bridge over a sample or two is sound
            slow = ~missing * unit * _slow(_lifted(x, fs), fs, len(missing))
        padded = np.pad(slow, max(_LAGS))
        rows += [padded[max(_LAGS) + lag :][: len(slow)] for lag in _LAGS]
    return np.array(rows)


def calm_size(channel: Signal) -> float:
    """The waveform's sd in the quietest twentieth of some excerpts from all over the recording."""
    size = min(round(_EXCERPT_SECONDS * channel.fs), len(channel.values))
    frames = channel.values[: len(channel.values) // size * size].reshape(-1, size)
    frames = frames[:: len(frames) // _MOST_EXCERPTS + 1]
    if not len(frames := frames[np.isfinite(frames).all(1)]):
        return np.inf
    passed = dsp.bandpass(frames - frames.mean(1, keepdims=True), channel.fs, 0.5, TOP_HZ)
    return float(np.quantile(_lifted(passed, channel.fs).std(1), 0.05))


def smoothness(channel: Signal) -> float:
    """Decades by which its fast power falls short of an ECG's."""
    x, fs, _, _ = _working(channel)
    fast = dsp.bandpass(x, fs, *_QRS_BANDS[1], 3) if channel.fs > 2.5 * _QRS_BANDS[1][0] else 0 * x
    return float(-np.log10(fast.var() / (x.var() + 1e-30) / _FAST_SHARE + 1e-12))


def _length(channel: Signal) -> int:
    return int((len(channel.values) - 1) / channel.fs * VIEW_FS + 1e-9) + 1


def _working(channel: Signal) -> tuple[np.ndarray, float, float, np.ndarray]:
    """High-passed, with its rate and its unit; and which of a view's samples are missing."""
    centre = np.nanmedian(channel.values)
    offsets = abs(channel.values - centre)
    unit = float(np.median(offsets[offsets > 0]))
    x, fs = dsp.resample((channel.values - centre) / unit, channel.fs, _WORKING_FS)
    sources = (np.arange(_length(channel)) * channel.fs / VIEW_FS).round().astype(int)
    missing = np.isnan(channel.values.take(sources, mode="clip"))
    return dsp.bandpass(dsp.bridge_gaps(x), fs, 0.5, None), fs, unit, missing


def _lifted(x: np.ndarray, fs: float) -> np.ndarray:
    """The gentle high-pass lifts the harmonics above motion, which is strongest below them."""
    return dsp.bandpass(x, fs, 1.0, None, order=1)


def _slow(x: np.ndarray, fs: float, length: int) -> np.ndarray:
    smooth = dsp.bandpass(x, fs, None, TOP_HZ, 3)
    return np.interp(np.arange(length) * fs / VIEW_FS, np.arange(len(x)), smooth)


def _level(values: np.ndarray, seconds: float) -> tuple[np.ndarray, np.ndarray]:
    """The swings of `values` at unit variance, and their size. Mere leakage becomes zero."""
    known, filled = np.isfinite(values), dsp.bridge_gaps(values)
    swings = known * dsp.bandpass(filled, VIEW_FS, 0.4, None, 4)
    power, share = (dsp.moving_mean(v, seconds * VIEW_FS) for v in (swings**2, 1.0 * known))
    size = np.sqrt(power / np.maximum(share, 1e-3))
    lasting, mean = (dsp.moving_mean(v, 3 * VIEW_FS) for v in (size, filled))
    size = np.maximum(size, np.maximum(lasting / 3, _LEAKAGE))
    is_real = lasting > _LEAKAGE + _RIPPLE * abs(mean)
    return np.where(known, is_real * swings / size, np.nan), size
