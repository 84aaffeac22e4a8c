"""Mends a start whose template holds two beats, or half of one.

In steady bigeminy a pair of beats repeats better than one beat does, so it wins the first search.
A strong dicrotic wave can pass for a beat of its own.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cardiozoo.analyses.beats.propose.upstrokes import find_upstrokes
from cardiozoo.analyses.common import dsp
from cardiozoo.analyses.common.signals import Signal
from cardiozoo.analyses.mechanical.propose.sensors import Sensor
from cardiozoo.analyses.mechanical.propose.starting import SHORTEST_PERIOD, Start, start_of
from cardiozoo.analyses.mechanical.propose.trains import FINE, TrainFitter

_COMPLEX_SECONDS, _LULL_SECONDS = 0.3, 0.12
_ECHO_LIKENESS, _ECHO_GAIN = 0.85, 0.3
_SYSTOLE = 0.42  # s: a wave that comes sooner may be the same beat's
_SURE = 2.0  # log odds
_SAME_SECONDS = 0.1


def one_beat_each(start: Start, x: np.ndarray, fs: float, sensor: Sensor) -> Start:
    """`x` is a preprocessed channel. A chest's second sound is like its first, so it is left."""
    if sensor.sounds:
        return start
    fitter = TrainFitter(np.where(start.hidden, np.nan, start.y), fs, len(start.template))
    places = _upstrokes(start, x, fs) if sensor.times_rise else _echoes(start, fitter.fine, fs)
    if places is None or np.quantile(np.diff(places), 0.25) < _SYSTOLE * fs:
        return start
    train = fitter.settle((FINE * places).round().astype(int), round(_SAME_SECONDS / 2 * FINE * fs))
    return start_of(train, start.y, start.hidden, start.saving, fs)


def _upstrokes(start: Start, x: np.ndarray, fs: float) -> np.ndarray | None:
    """In samples, if they are plain to see, and half as many again or that much further apart."""
    if not np.nansum(abs(x)) > 0:
        return None
    found = find_upstrokes(Signal(x, fs))
    times, sure = found.times[found.log_odds > 0], (found.log_odds > _SURE).sum()
    is_paired = sure > 1.5 * len(start.places)
    is_halved = (
        sure > 0.45 * len(start.places) and np.quantile(np.diff(times), 0.1) > 1.5 * start.period
    )
    return fs * times if is_paired or is_halved else None


def _echoes(start: Start, fine: np.ndarray, fs: float) -> np.ndarray | None:
    """In samples, if the mean cycle's main complex comes again after a lull. Ringing has none."""
    rate = FINE * fs
    width, shortest, period = (
        round(own * rate) for own in (_COMPLEX_SECONDS, SHORTEST_PERIOD, start.period)
    )
    if period <= 2 * shortest:
        return None
    power = dsp.moving_mean(start.template**2, _COMPLEX_SECONDS * fs)
    firsts = FINE * (start.places + power.argmax()) - width // 2
    cycle = dsp.windows(fine, firsts, np.arange(period + width)).mean(0)
    pieces = sliding_window_view(cycle, width)[: period - shortest + 1]
    sizes = np.linalg.norm(pieces, axis=1) + 1e-12
    match = pieces @ pieces[0] / sizes[0]
    lag = shortest + int(match[shortest:].argmax())
    loudness = dsp.moving_mean(cycle**2, _LULL_SECONDS * rate)[width // 2 :]
    lull = max(loudness[:lag].min(), loudness[lag:period].min())
    is_echo = match[lag] > max(_ECHO_LIKENESS * sizes[lag], _ECHO_GAIN * sizes[0])
    if not is_echo or lull > loudness[lag] / 3:
        return None
    places = np.sort(np.append(firsts, firsts + lag))
    return places[np.diff(places, prepend=-np.inf) > shortest / 2] / FINE
