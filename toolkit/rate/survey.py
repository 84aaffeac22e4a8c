"""A coarse look at the spectrum, which picks a view and bounds the model's mean frequency.

A rhythm fits the harmonic model at half its rate nearly as well, and a filter that searches the
whole range spreads its particles thin. The bounds cure both.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from cardiozoo.rate.views import TOP_HZ, View

_RATES = np.geomspace(25, 250, 120) / 60  # Hz
_WINDOW_SECONDS, _HOP_SECONDS = 10.0, 2.0
_TEETH = (1, 2, 3, 5)  # half the rate shares only one of the prime harmonics (Camacho 2007)
_GAP_WEIGHT = 0.4  # of power between the teeth, which speaks against double the rate
_MOVE_COST, _JUMP_COST = 2.5, 2.0  # in units of one window's salience; the first per e-fold
_LEEWAY = 1.1
_ABRUPT = 1.25  # a change by this factor from one window to the next starts a new stretch
_FEWEST_WINDOWS = 4  # in a stretch


class Survey(NamedTuple):
    view: View
    limits: np.ndarray  # (samples, 2), Hz
    salience: np.ndarray  # (samples,): how comb-like the spectrum is; about 0.2 for noise
    stretches: list[slice]  # of samples, between abrupt changes of rate
    merit: float


def survey(views: list[View]) -> Survey:
    return max(map(_survey, views), key=lambda found: found.merit)


def _survey(view: View) -> Survey:
    salience, centres = _salience(view)
    path, total = _best_path(salience)
    rates, samples = _RATES[path], np.arange(len(view.values))
    cuts, reach = _abrupt_changes(rates), round(_WINDOW_SECONDS / _HOP_SECONDS) | 1
    edges = [0, *((centres[cut - 1] + centres[cut]) // 2 for cut in cuts), len(samples)]
    stretches = [slice(*pair) for pair in pairwise(edges)]
    limits = np.empty((len(samples), 2))
    for span, part, at in zip(
        stretches, np.split(rates, cuts), np.split(centres, cuts), strict=True
    ):
        low, high = ndimage.minimum_filter1d(part, reach), ndimage.maximum_filter1d(part, reach)
        limits[span, 0] = np.interp(samples[span], at, low / _LEEWAY)
        limits[span, 1] = np.interp(samples[span], at, high * _LEEWAY)
    along = np.interp(samples, centres, salience[np.arange(len(path)), path])
    merit = total / len(path) + np.isfinite(view.values).mean() * view.head_start
    return Survey(view, limits, along, stretches, merit)


def _abrupt_changes(rates: np.ndarray) -> list[int]:
    cuts = [0]
    for cut in 1 + np.flatnonzero(abs(np.diff(np.log(rates))) > np.log(_ABRUPT)):
        if min(cut - cuts[-1], len(rates) - cut) >= _FEWEST_WINDOWS:
            cuts.append(int(cut))
    return cuts[1:]


def _salience(view: View) -> tuple[np.ndarray, np.ndarray]:
    """(windows, rates) likeness of the spectrum to each rate's comb, and the windows' centres."""
    size, hop = round(_WINDOW_SECONDS * view.fs), round(_HOP_SECONDS * view.fs)
    padded = np.pad(np.nan_to_num(view.values), size // 2)
    frames = np.lib.stride_tricks.sliding_window_view(padded, size)[::hop]
    frequencies = np.fft.rfftfreq(4 * size, 1 / view.fs)
    spectra = abs(np.fft.rfft(frames * signal.windows.hann(size), 4 * size))[
        :, frequencies < TOP_HZ
    ]
    cycles = frequencies[frequencies < TOP_HZ] / _RATES[:, None]
    combs = np.cos(2 * np.pi * cycles) * sum(
        np.select([abs(cycles - k) < 0.25, abs(cycles - k) < 0.75], [1, _GAP_WEIGHT]) / k
        for k in _TEETH
    )
    combs /= np.linalg.norm(np.maximum(combs, 0), axis=1, keepdims=True)
    spectra /= np.linalg.norm(spectra, axis=1, keepdims=True) + 1e-12
    return spectra @ combs.T, hop * np.arange(len(frames))


def _best_path(salience: np.ndarray) -> tuple[np.ndarray, float]:
    costs = np.minimum(_MOVE_COST * abs(np.log(_RATES / _RATES[:, None])), _JUMP_COST)
    totals, origins = salience[0], []
    for window in salience[1:]:
        origins.append((options := totals - costs).argmax(1))
        totals = options.max(1) + window
    path = [totals.argmax()]
    for origin in reversed(origins):
        path.append(origin[path[-1]])
    return np.array(path[::-1]), float(totals.max())
