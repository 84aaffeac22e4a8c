"""Every place that the network does not rule out."""

from typing import NamedTuple

import numpy as np
from scipy import signal

from cardiozoo.analyses.beats.propose.leads import Leads
from cardiozoo.analyses.beats.propose.network import FRAME, FS, respond
from cardiozoo.analyses.common.networks import shipped_weights

_LEAST_LOG_ODDS = -5.5
_APART = 0.09  # s


class Candidates(NamedTuple):
    places: np.ndarray  # samples, ascending
    log_odds: np.ndarray
    ventricular: np.ndarray
    log_speed: np.ndarray


def find_candidates(leads: Leads) -> Candidates:
    length = leads.values.shape[1]
    x = np.pad(leads.values / leads.level * leads.present, [(0, 0), (0, -length % FRAME)])
    frames = respond(
        shipped_weights("beats", "network"), x.astype(np.float32), leads.present[:, ::FRAME]
    )
    odds = np.pad(frames.log_odds.astype(float), 1, constant_values=-np.inf)
    peaks = signal.find_peaks(odds, height=_LEAST_LOG_ODDS, distance=3)[0] - 1
    places = (peaks + frames.offset[peaks].clip(-1.2, 1.2) + 0.5) * FRAME - 0.5
    places, odds = places.clip(0, length - 1), odds[peaks + 1]
    is_kept = leads.present[:, places.round().astype(int)].sum(0) > 0
    is_close, is_weaker = np.diff(places) < _APART * FS, np.diff(odds) < 0
    is_kept &= ~np.r_[False, is_close & is_weaker][: len(peaks)]
    is_kept &= ~np.r_[is_close & ~is_weaker, False][: len(peaks)]
    rest = (own[peaks[is_kept]].astype(float) for own in frames[2:])
    return Candidates(places[is_kept], odds[is_kept], *rest)
