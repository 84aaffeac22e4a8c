"""Splits a signal into episodes, in each of which one template explains the beats.

After a sleeper turns over, the old template no longer fits, and the rest gets one of its own. What
no template explains, such as an empty bed or long movement, belongs to no episode.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from cardiozoo.analyses.mechanical.propose.combining import start_from
from cardiozoo.analyses.mechanical.propose.pairs import one_beat_each
from cardiozoo.analyses.mechanical.propose.sensors import Sensor
from cardiozoo.analyses.mechanical.propose.starting import Start
from cardiozoo.inference import SwitchingKalmanFilter
from cardiozoo.models.steady_switch import steady_switch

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


def find_episodes(x: np.ndarray, fs: float, sensor: Sensor, first: int, last: int) -> list[Episode]:
    """The episodes within `x[:, first:last]`, in order. `x` has a row for each channel."""
    offset = max(first - round(MARGIN * fs), 0)
    part = x[:, offset : last + round(MARGIN * fs)]
    start = start_from(part, fs, sensor.taps, are_alike=not sensor.sounds)
    if start is None:
        edges = [first, (first + last) // 2, last] if last - first > _SEARCHED * fs else []
    else:
        fits = _where_it_fits(start.support)
        moving = ndimage.binary_opening(start.hidden, np.ones(round(_TURNING * fs), bool))
        changes = np.append(start.places[1:][np.diff(fits)], np.flatnonzero(np.diff(moving)))
        edges = [first]
        for edge in offset + np.sort(changes).astype(int):
            if min(edge - edges[-1], last - edge) > _SHORTEST * fs:
                edges.append(int(edge))
        if len(edges) == 1:
            return [Episode(first, last, offset, one_beat_each(start, part[0], fs, sensor))]
        edges.append(last)
    return [episode for span in pairwise(edges) for episode in find_episodes(x, fs, sensor, *span)]


def _where_it_fits(support: np.ndarray) -> np.ndarray:
    """At each beat. With this separation and sd, a cue is its own log odds."""
    odds = {"change": np.exp(-_SWITCH), "stray": np.exp(-_MOST_SUPPORT)}
    method = SwitchingKalmanFilter(steady_switch)
    return (
        method.run(0, support, separation=2.0, cue_sd=2.0, **odds)["map"].dataset["on"].values > 0
    )
