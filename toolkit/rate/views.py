"""Slow versions of a signal in which a few harmonics can describe its rhythm."""

from typing import NamedTuple

import numpy as np

from cardiozoo import dsp
from cardiozoo.signals import Signal

VIEW_FS = 25.0
TOP_HZ = 10.0
_WORKING_FS = 125.0
_QRS_BANDS = ((6.0, 15.0), (12.0, 25.0), (20.0, 45.0))  # a wide complex shows in the lowest only
_GAIN_SECONDS = 3.0
_LEAKAGE = 3e-4  # of the signal's size: what the filters let through of hum or breathing alone
_RIPPLE = 0.1  # of an envelope's height: what a steady tone leaves on it
_FAST_SHARE = 0.01  # of the power, in the middle band: ECGs have more and pulses less


class View(NamedTuple):
    name: str
    values: np.ndarray  # of unit variance all along, so that no burst of noise dominates
    scale: np.ndarray  # takes them back to the signal's units
    fs: float
    head_start: float  # when views are compared


def views_of(signal: Signal, kind: str | None) -> list[View]:
    """The waveform, for a pulse, and envelopes of the QRS complex, for an ECG; or both."""
    centre = np.nanmedian(signal.values)
    offsets = abs(signal.values - centre)
    unit = np.median(offsets[offsets > 0])
    x, fs = dsp.resample((signal.values - centre) / unit, signal.fs, min(signal.fs, _WORKING_FS))
    missing, x = np.isnan(x), dsp.bandpass(dsp.bridge_gaps(x), fs, 0.5, None)
    bands = [band for band in _QRS_BANDS if band[0] < 0.3 * fs] if kind != "pulse" else []

    def view(name: str, values: np.ndarray, head_start: float = 0.0) -> View:
        slow, slow_fs = dsp.resample(np.where(missing, np.nan, values), fs, VIEW_FS)
        even, scale = _level(slow, slow_fs)
        return View(name, even, scale * unit, slow_fs, head_start)

    views = []
    for low, high in bands:
        envelope = dsp.bandpass(abs(dsp.bandpass(x, fs, low, high, 3)), fs, None, 0.8 * TOP_HZ)
        views.append(view(f"envelope of {low:g}-{high:g} Hz", envelope))
    if kind != "ecg" or not views:
        # The gentle high-pass lifts the harmonics above motion, which is strongest near 1 Hz.
        waveform = dsp.bandpass(dsp.bandpass(x, fs, None, TOP_HZ), fs, 2.0, None, order=1)
        views.append(view("waveform", waveform, _smoothness(x, fs) if views else 0.0))
    return views


def _level(values: np.ndarray, fs: float) -> tuple[np.ndarray, np.ndarray]:
    """The swings of `values` at unit variance, and their size. Mere leakage becomes zero."""
    known, filled = np.isfinite(values), dsp.bridge_gaps(values)
    swings = known * dsp.bandpass(filled, fs, 0.4, None)
    power, share, mean = (
        dsp.moving_mean(v, _GAIN_SECONDS * fs) for v in (swings**2, 1.0 * known, filled)
    )
    size = np.sqrt(power / np.maximum(share, 1e-3))
    is_real = size > _LEAKAGE + _RIPPLE * abs(mean)
    return np.where(known, is_real * swings / np.maximum(size, _LEAKAGE), np.nan), size


def _smoothness(x: np.ndarray, fs: float) -> float:
    """A head start for the waveform. A signal with little fast power is no ECG, and a rhythm in
    its envelopes is more likely to be a stray one."""
    fast = dsp.bandpass(x, fs, *_QRS_BANDS[1], 3) if fs > 2.5 * _QRS_BANDS[1][0] else 0 * x
    decades = -np.log10(fast.var() / (x.var() + 1e-30) / _FAST_SHARE + 1e-12)
    return float(np.clip(decades, 0.03, 0.2))
