"""ECG leads as the network sees them: at its rate, filtered, and in units of a typical beat."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from cardiozoo.analyses.beats.propose.network import FS
from cardiozoo.analyses.common.dsp import bandpass, bridge_gaps, resample
from cardiozoo.analyses.common.signals import Signal

# Of the median, the upper quartile and the upper tenth, or P waves would look large in a pause.
_LOWEST_LEVEL = np.array([0.65, 0.35, 0.1])
HIDING_GAP = 0.05  # s, in an adult; a shorter one hides no beat, and is bridged
_GLITCH = 3.0  # times the range of the other samples
_LOWEST_FS_FOR_GLITCHES = 200.0  # below it, an R wave may be one sample wide


class Leads(NamedTuple):
    """Arrays are (lead, sample). Slowed down by the time scale, they are sampled at about `FS`."""

    values: np.ndarray
    level: np.ndarray  # a typical beat's size there
    present: np.ndarray
    signs: np.ndarray  # (lead,) −1 for one that was turned over
    fs: float  # in the recording's own time


def prepare(leads: Sequence[Signal], scale: float = 1.0) -> Leads | None:
    """None if no lead has data."""
    rows = [resample(_without_glitches(own), own.fs, FS * scale) for own in leads if own.has_data]
    if not rows:
        return None
    raw, fs = np.array([values for values, _ in rows]), rows[0][1]
    x = np.array([bridge_gaps(own) for own in raw])
    x = (x - np.median(x, 1, keepdims=True)) / x.std(1, keepdims=True)
    x = bandpass(_without_mains(x, fs), FS, 1.0, None)
    is_gap = ndimage.binary_opening(np.isnan(raw), np.ones((1, int(HIDING_GAP * FS) + 1)))
    present = ndimage.minimum_filter1d(~is_gap, 5)
    band = bandpass(x, FS, 5.0, 30.0)
    # Turned so that the larger deflections point up, no result rests on the polarity.
    signs = np.where((band**2 * band).sum(1, keepdims=True) < 0, -1, 1)
    level = np.array([_level(own, known) for own, known in zip(band, present, strict=True)])
    return Leads(signs * x, level, present, signs[:, 0], fs)


def _without_glitches(lead: Signal) -> np.ndarray:
    """A lone sample that dwarfs all the rest is a fault in transmission, or a pacing spike."""
    x = lead.values
    if lead.fs < _LOWEST_FS_FOR_GLITCHES:
        return x
    middle = np.clip(x[1:-1], np.minimum(x[:-2], x[2:]), np.maximum(x[:-2], x[2:]))
    if not len(known := middle[::3][np.isfinite(middle[::3])]):
        return x
    is_glitch = np.abs(x[1:-1] - middle) > _GLITCH * np.ptp(np.quantile(known, [0.005, 0.995]))
    return np.r_[x[0], np.where(is_glitch, middle, x[1:-1]), x[-1]]


def _without_mains(x: np.ndarray, fs: float) -> np.ndarray:
    notches = [np.hstack(signal.iirnotch(hum, 8, fs)) for hum in (50, 60)]
    return signal.sosfiltfilt(notches, x)


def _level(band: np.ndarray, present: np.ndarray) -> np.ndarray:
    second = round(FS)
    tops = ndimage.maximum_filter1d(np.abs(band), 2 * second)[::second]
    places = np.flatnonzero(present[::second]) if present[::second].any() else np.arange(len(tops))
    level = ndimage.median_filter(tops[places], 9, mode="mirror")
    level = np.maximum(
        level, np.max(_LOWEST_LEVEL * np.quantile(tops[places], [0.5, 0.75, 0.9])) + 1e-9
    )
    return np.interp(np.arange(len(band)) / second, places, level)
