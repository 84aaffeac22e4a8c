"""Splits a signal into episodes, in each of which one template explains the beats.

After a sleeper turns over, the old template no longer fits, and the rest gets one of its own. What
no template explains, such as an empty bed or long movement, belongs to no episode.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from cardiozoo.mechanical.starting import Start, starting_values

MARGIN = 3.0  # seconds of context round an episode
_SHORTEST = 8.0  # seconds: a shorter stretch is left to its neighbours' filter
_SEARCHED = 50.0  # seconds: a longer stretch without a heartbeat is searched again, in halves
_TURNING = 4.0  # seconds of movement after which the beat is learned afresh
_SWITCH = 15.0  # nats that it takes to believe that the template starts or stops to fit
_MOST_SUPPORT = 8.0  # nats from one beat, so that a lucky match in noise counts for little


class Episode(NamedTuple):
    first: int  # the samples whose beats it reports
    last: int
    offset: int  # the sample at which `start.y` begins
    start: Start


def find_episodes(x: np.ndarray, fs: float, taps: int, first: int, last: int) -> list[Episode]:
    """The episodes within `x[first:last]`, in order."""
    offset = max(first - round(MARGIN * fs), 0)
    start = starting_values(x[offset : last + round(MARGIN * fs)], fs, taps)
    if start is None:
        edges = [first, (first + last) // 2, last] if last - first > _SEARCHED * fs else []
    else:
        fits = _likeliest_runs(np.minimum(start.support, _MOST_SUPPORT))
        moving = ndimage.binary_opening(start.hidden, np.ones(round(_TURNING * fs), bool))
        changes = np.append(start.places[1:][np.diff(fits)], np.flatnonzero(np.diff(moving)))
        edges = [first]
        for edge in offset + np.sort(changes).astype(int):
            if min(edge - edges[-1], last - edge) > _SHORTEST * fs:
                edges.append(int(edge))
        if len(edges) == 1:
            return [Episode(first, last, offset, start)]
        edges.append(last)
    return [episode for span in pairwise(edges) for episode in find_episodes(x, fs, taps, *span)]


def _likeliest_runs(support: np.ndarray) -> np.ndarray:
    """Whether the template fits at each beat, by the Viterbi recursion over two states."""
    lead, leads = 0.0, []
    for nats in support:
        leads.append(lead := min(max(lead, -_SWITCH), _SWITCH) + nats)
    fits = [lead > 0]
    for lead in leads[-2::-1]:
        fits.append(lead > 0 if abs(lead) > _SWITCH else fits[-1])
    return np.array(fits[::-1])
