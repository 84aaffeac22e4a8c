"""Chooses, among candidate beats, the sequence that best fits the evidence and a rhythm."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

REFRACTORY = 0.2  # s
_LONGEST = 3.0  # s; any longer interval is a pause, at a fixed cost
_PAUSE = -4.0
_RATIOS = np.linspace(-3, 3, 241)  # log of an interval over the usual one there


@dataclass(frozen=True)
class Rhythm:
    """The usual interval over time, and the log odds of departures from it."""

    times: np.ndarray
    intervals: np.ndarray
    log_odds: np.ndarray  # over _RATIOS

    @classmethod
    def unknown(cls) -> "Rhythm":
        """Any rate; only very short intervals are doubted."""
        intervals = np.exp(_RATIOS)
        return cls(np.zeros(1), np.ones(1), np.interp(intervals, [REFRACTORY, 0.36], [-3.0, 0.0]))

    @classmethod
    def learned_from(cls, beats: np.ndarray, worst: float = _PAUSE) -> "Rhythm":
        """No interval has lower log odds than `worst`."""
        if len(beats) < 6:
            return cls.unknown()
        intervals = np.diff(beats)
        # Pairs are averaged so that bigeminy has one usual interval, not two.
        pairs = (intervals + np.append(intervals[1:], intervals[-2])) / 2
        usual = ndimage.median_filter(pairs, 11, mode="mirror")
        step = _RATIOS[1] - _RATIOS[0]
        edges = np.append(_RATIOS - step / 2, _RATIOS[-1] + step / 2)
        counts = np.histogram(np.log(intervals / usual), edges)[0]
        seen = ndimage.gaussian_filter1d(counts / step / len(intervals), 0.05 / step)
        anything = np.exp(-0.5 * (_RATIOS / 0.6) ** 2) / 1.5
        return cls(beats[1:], usual, np.maximum(np.log(0.9 * seen + 0.1 * anything), worst))

    def score(self, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
        gaps = np.maximum(later - earlier, 1e-6)
        ratios = np.log(gaps / np.interp(later, self.times, self.intervals))
        return np.where(gaps < REFRACTORY, -np.inf, np.interp(ratios, _RATIOS, self.log_odds))


def best_sequence(times: np.ndarray, evidence: np.ndarray, rhythm: Rhythm) -> np.ndarray:
    """Indices of the chosen candidates, by the Viterbi algorithm. `times` must ascend."""
    count = len(times)
    if not count:
        return np.zeros(0, int)
    reach = int((np.arange(count) - np.searchsorted(times, times - _LONGEST)).max()) + 1
    before = np.arange(count)[:, None] + np.arange(-reach, 0)
    links = rhythm.score(times[np.maximum(before, 0)], times[:, None])
    totals, parents = np.full(reach + count, -np.inf), np.full(count, -1)
    best_far, far = 0.0, -1  # the best sequence that ends out of reach; at first the empty one
    for i in range(count):
        options = totals[i : i + reach] + links[i]
        k = options.argmax()
        restart = best_far + (_PAUSE if times[i] > _LONGEST / 2 else 0.0)
        totals[reach + i] = evidence[i] + max(options[k], restart)
        parents[i] = before[i, k] if options[k] > restart else far
        if totals[i] > best_far:
            best_far, far = totals[i], i - reach
    chosen, last = [], int(totals.argmax()) - reach if totals.max() > 0 else -1
    while last >= 0:
        chosen.append(last)
        last = parents[last]
    return np.array(chosen[::-1], int)


def regularity(beats: np.ndarray) -> float:
    """Higher for a steadier rhythm; missed and false beats both lower it."""
    if len(beats) < 3:
        return -np.inf
    return -float(np.minimum(np.abs(np.diff(np.log(np.diff(beats)))), 0.5).mean())
