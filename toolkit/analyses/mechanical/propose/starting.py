"""Starting values for the model: the scale, the period and the template.

A few candidate periods each grow a template. The one that describes the signal in the fewest nats
wins, and there is a heartbeat only if that is clearly fewer than coloured noise alone takes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from cardiozoo.analyses.common import dsp
from cardiozoo.analyses.mechanical.propose.sensors import loud, whiten
from cardiozoo.analyses.mechanical.propose.trains import FINE, Train, TrainFitter, usual_interval

SHORTEST_PERIOD, LONGEST_PERIOD = 0.28, 2.0
FEWEST_BEATS = 4
_FAINTEST = 5.0  # a template's least energy, in noise variances; a fainter one times no beat
_LEAST_GAIN_SD = 0.15
CLEAR = 10.0  # nats from a beat
_BLOCK = 96  # samples over which the noise's level is taken to be steady


class Start(NamedTuple):
    y: np.ndarray  # the whitened signal, in units of its noise
    template: np.ndarray
    period: float
    period_sd: float
    stray: float
    gain_sd: float
    hidden: np.ndarray  # the samples that were too loud to learn from, or missing
    places: np.ndarray  # of the rough beats, in samples
    support: np.ndarray  # nats in favour of each
    saving: float  # nats, over coloured noise alone


def starting_values(
    x: np.ndarray, fs: float, taps: int, periods: Sequence[float] = ()
) -> Start | None:
    """`x` is preprocessed, and the template has `taps` samples. None if nothing repeats.
    `periods` spares the search for candidates."""
    if np.isfinite(x).sum() < 3 * fs or not np.nanstd(x) > 0:
        return None
    # The loud parts are usually movement. But if the rest is an empty bed, they are the beats.
    most, least = (_hidden(x, fs, typical) for typical in (0.3, 0.9))
    start = _learn(x, most, fs, taps, periods)
    if start is None and np.mean(most & ~least) > 0.05:
        start = _learn(x, least, fs, taps, periods)
    if start is None and (pause := _silent(x, fs)).any():
        start = _learn(x, pause | _hidden(np.where(pause, np.nan, x), fs, 0.9), fs, taps, periods)
    return start


def _silent(x: np.ndarray, fs: float) -> np.ndarray:
    """Stretches longer than any interval that are far quieter than the rest: they hold no beat."""
    size, span = np.abs(np.nan_to_num(x)), round(LONGEST_PERIOD * fs) | 1
    tops = ndimage.maximum_filter1d(size, span)
    return ndimage.maximum_filter1d(tops < 0.2 * np.median(tops), span) & np.isfinite(x)


def _hidden(x: np.ndarray, fs: float, typical: float) -> np.ndarray:
    hidden = loud(x, fs, typical)
    return hidden | loud(whiten(x, np.where(hidden, np.nan, x)), fs, typical)


def _learn(
    x: np.ndarray, hidden: np.ndarray, fs: float, taps: int, periods: Sequence[float]
) -> Start | None:
    if (~hidden).sum() < 3 * fs:
        return None
    quiet = np.where(hidden, np.nan, x)
    plain, as_recorded = whiten(quiet, quiet), TrainFitter(quiet, fs, taps)

    def rewhitened(train: Train, turns: int) -> tuple[float, Train, np.ndarray]:
        """With the beats taken out, the noise's own colour shows."""
        y = whiten(x, as_recorded.fit(train.starts).residual)
        train = TrainFitter(np.where(hidden, np.nan, y), fs, taps).refine(train.starts, turns)
        return _saving(plain, train), train, y

    fitter = TrainFitter(plain, fs, taps)
    trains = [
        fitter.refine(fitter.seed(period), 2) for period in periods or candidate_periods(plain, fs)
    ]
    options = [rewhitened(train, 1) for train in trains]
    options = [option for option in options if _is_heartbeat(option[1], fs)]
    if not options:
        return None
    train = max(options, key=lambda option: option[0])[1]
    for _ in range(2):
        saving, train, y = rewhitened(train, 2)
    if not _is_heartbeat(train, fs) or saving < 10 + 0.25 * len(train.starts):
        return None
    return start_of(train, y, hidden, saving, fs)


def start_of(train: Train, y: np.ndarray, hidden: np.ndarray, saving: float, fs: float) -> Start:
    noise, intervals = _noise_that_matters(train), np.diff(train.starts) / (FINE * fs)
    template, period = train.template[::FINE] / noise, usual_interval(intervals)
    period_sd, stray = _steadiness(intervals, train.nats, period)
    spread = 1.48 * np.nanmedian(np.abs(train.gains - np.nanmedian(train.gains)))
    gain_sd = float(np.sqrt(max(spread**2 - 1 / (template @ template), _LEAST_GAIN_SD**2)))
    evidence = hidden, train.starts / FINE, train.nats - train.costs
    return Start(y / noise, template, period, period_sd, stray, gain_sd, *evidence, saving)


def _steadiness(intervals: np.ndarray, nats: np.ndarray, period: float) -> tuple[float, float]:
    """The sd of an interval and the share of stray ones, from the clearer half of the beats."""
    clarity = np.minimum.reduce([nats[:-2], nats[1:-1], nats[2:]])
    steps = np.abs(np.diff(intervals))[clarity >= min(np.median(clarity), CLEAR)]
    sd = float(np.clip(1.5 * np.median(steps), 0.02 * period, 0.25 * period))
    return sd, float(np.clip(((steps > 4 * sd).sum() / 2 + 0.3) / (len(steps) + 10), 0.005, 0.4))


def _noise_that_matters(train: Train) -> float:
    """Its sd along the template's slope, which times a beat. Whitening leaves some colour."""
    slope, known = np.gradient(train.template)[::FINE], np.isfinite(train.residual)
    along = np.convolve(np.nan_to_num(train.residual), slope / np.linalg.norm(slope), "same")
    # Each beat's own time and size were fitted, which took two of the noise's dimensions.
    fitted = min(2 * len(train.starts) / known.sum(), 0.5)
    return float(np.sqrt(along @ along / known.sum() / (1 - fitted)))


def candidate_periods(y: np.ndarray, fs: float) -> list[float]:
    """The lags at which the signal, or its envelope, most resembles itself."""
    y = np.nan_to_num(y)
    envelope = dsp.bandpass(np.abs(signal.hilbert(y)), fs, 0.4, 4.0)
    lags = np.arange(round(min(LONGEST_PERIOD * fs, len(y) / 3)) + 2)
    found: list[float] = []
    for series in (y, envelope):
        likeness = signal.correlate(series, series, method="fft")[len(y) - 1 + lags]
        peaks = signal.find_peaks(likeness)[0]
        peaks = peaks[peaks >= SHORTEST_PERIOD * fs]
        best = peaks[np.argsort(-likeness[peaks] / np.sqrt(peaks))[:3]]
        found += list(dsp.refine_peaks(likeness, best) / fs)
    distinct: list[float] = []
    for period in [*found, *(p / 2 for p in found[:1] if p > 2 * SHORTEST_PERIOD), 0.8]:
        if all(abs(np.log(period / other)) > 0.12 for other in distinct):
            distinct.append(float(period))
    return distinct


def _saving(plain: np.ndarray, train: Train) -> float:
    """Both whitening filters have a leading tap of one, so their outputs' variances compare.

    They are compared block by block, or a template could gain by fitting the loudest seconds.
    """
    edges = np.arange(0, max(len(plain) - _BLOCK, 1), _BLOCK)
    seen, before, after = (
        np.add.reduceat(np.nan_to_num(a), edges)
        for a in (np.isfinite(plain) * 1.0, plain**2, train.residual**2)
    )
    usable = (before > 0) & (after > 0)
    fit = seen[usable] @ np.log(before[usable] / after[usable]) / 2
    taps = min(np.median(np.diff(train.starts)), len(train.template)) / FINE
    return float(fit - train.costs.sum() - taps * (1 + np.log(len(train.starts))) / 2)


def _is_heartbeat(train: Train, fs: float) -> bool:
    period = np.median(np.diff(train.starts)) / (FINE * fs)
    return bool(
        np.isfinite(train.gains).sum() >= FEWEST_BEATS
        and 0.9 * SHORTEST_PERIOD < period < 1.1 * LONGEST_PERIOD
        and train.template @ train.template > _FAINTEST * FINE * np.nanvar(train.residual)
        and not _is_hum(train.template[: round(period * FINE * fs)])
    )


def _is_hum(template: np.ndarray) -> bool:
    """Whether one steady tone of several cycles, such as a fan's, makes up most of it."""
    power = np.abs(np.fft.rfft(template, 8 * len(template))) ** 2
    share = 2 * power.max() / len(template) / (template @ template)
    return bool(share > 0.85 and power.argmax() / 8 > 2.5)
