"""Beats that were too faint to be found alone, but that their learned shape and the rhythm show."""

import numpy as np
from scipy import signal
from scipy.special import expit

from cardiozoo.analyses.beats.infer.sequence import verdict_on_found
from cardiozoo.analyses.beats.summarize.shapes import Complexes
from cardiozoo.analyses.common.dsp import refine_peaks
from cardiozoo.analyses.denoising.propose.shape_fit import Whitener, each_beat
from cardiozoo.models.adaptive import Shapes

_APART = 0.6  # periods from the nearest beat
_SPAN = (-0.15, 0.4)  # s of the usual shape that are matched
_SEARCH = 2.0  # nats that the best place gains by chance
_TEMPER = 0.6  # noise is not quite normal


def with_faint_beats(
    beats: Complexes, shapes: Shapes, residual: np.ndarray, known: np.ndarray, fs: float
) -> Complexes | None:
    """None if there are no more. `beat_sequence` judges the peaks of a matched filter."""
    period, times = beats.period, np.arange(len(residual)) / fs
    edges = np.r_[-np.inf, beats.times, np.inf]
    after = np.searchsorted(edges, times)
    is_free = known & (np.minimum(times - edges[after - 1], edges[after] - times) > _APART * period)
    if not is_free.any():
        return None
    whiten = Whitener.of(residual, known, fs, 1e-5 * residual.var() + 1e-300)
    lags = np.arange(round(_SPAN[0] * fs), round(min(_SPAN[1], 0.6 * period) * fs))
    shape = signal.lfilter(whiten.taps, 1, each_beat(shapes, lags / fs, np.zeros(1, int)))
    shape[: len(whiten.taps)] = 0

    def along(x: np.ndarray, kernel: np.ndarray) -> np.ndarray:
        return signal.correlate(np.pad(x, (-lags[0], lags[-1])), kernel, "valid")

    odds = along(whiten.weights * whiten(residual), shape) - along(whiten.weights**2, shape**2) / 2
    peaks = signal.find_peaks(np.where(is_free, odds, -np.inf), -3, distance=period * fs / 4 + 1)[0]
    if not len(peaks):
        return None
    added = (
        refine_peaks(odds, peaks) / fs,
        0 * peaks,
        expit(_TEMPER * odds[peaks] - _SEARCH),
        0.0 * peaks,
    )
    order = np.argsort(np.append(beats.times, added[0]))
    both = Complexes(*(np.append(*pair)[order] for pair in zip(beats, added, strict=True)))
    chances = verdict_on_found(both.times, both.probability, np.zeros(len(order), int)).probability
    is_new = order >= len(beats.times)
    both = both._replace(probability=np.where(is_new, chances, both.probability))
    is_kept = ~is_new | (chances > 0.5)
    return Complexes(*(own[is_kept] for own in both)) if is_kept.sum() > len(beats.times) else None
