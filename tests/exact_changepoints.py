"""The posterior of `piecewise_level`, by a recursion over a fine grid of changepoint times."""

import numpy as np
from scipy import stats


def exact_changepoints(y, duration, noise, level_sd=1.0, cells=16):
    """The log evidence, each step's chance of a changepoint, and the last level's mean.

    Sample n is taken at time n + 1, and a renewal process starts at time zero.
    """
    interval, n = stats.invgamma(3, scale=2 * duration), len(y)
    times = np.append(0.0, (np.arange(n * cells) + 0.5) / cells)
    step = times.astype(int)
    count, total, squares = (np.append(0, np.nancumsum(a)) for a in (np.isfinite(y), y, y**2))

    def segment(first, stop):
        k, s, q = (a[stop] - a[first] for a in (count, total, squares))
        precision = np.abs(k) / noise**2 + 1 / level_sd**2
        log_density = -k / 2 * np.log(2 * np.pi * noise**2) - np.log(precision * level_sd**2) / 2
        mean = s / noise**2 / precision
        return np.exp(log_density - np.abs(q) / noise**2 / 2 + mean**2 * precision / 2), mean

    link = interval.pdf(times - times[:, None]) / cells * segment(step[:, None], step)[0]
    last, means = segment(step, n)
    last = last * interval.sf(n - times)
    forward, backward = np.ones(len(times)), last.copy()
    for i in range(1, len(times)):
        forward[i] = forward[:i] @ link[:i, i]
        backward[-1 - i] += link[-1 - i, -i:] @ backward[-i:]
    chances = np.bincount(step[1:], (forward * backward)[1:]) / backward[0]
    return np.log(backward[0]), chances, forward * last @ means / backward[0]


def lagged_chances(y, lag, block, **parameters):
    """Each step's chance of a changepoint given the data to the end of its window."""
    windows = range(0, len(y), block)
    parts = [exact_changepoints(y[: n + lag], **parameters)[1][n : n + block] for n in windows]
    return np.concatenate(parts)


def level_data():
    y = np.repeat([0.8, -0.4, 0.5, -1.2], [9, 7, 12, 9]) + np.random.default_rng(3).normal(
        0, 0.5, 37
    )
    y[[5, 20, 21]] = np.nan
    return y
