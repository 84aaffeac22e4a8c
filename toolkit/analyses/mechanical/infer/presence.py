"""Runs `beat_presence` over the filter's changepoints, which go on where the heart does not."""

import numpy as np

from cardiozoo.analyses.common import dsp
from cardiozoo.analyses.mechanical.propose.starting import Start
from cardiozoo.analyses.mechanical.propose.trains import FINE, upsampled
from cardiozoo.inference import SwitchingKalmanSmoother
from cardiozoo.models.beat_presence import STOPS, beat_presence

_ALIKE = 4.0  # samples of interference that count as one, for it is not white
_PRIOR_BEATS, _ROUNDS = 30, 4  # `stops` is learned, and its default weighs as so many beats


def absent_and_lost(start: Start, firsts: np.ndarray, is_hidden: np.ndarray) -> np.ndarray:
    """The two chances, for beats whose waveforms begin at the samples `firsts`."""
    if not len(firsts):
        return np.zeros((2, 0))
    template, taps = start.template, np.arange(len(start.template))
    y, total = dsp.windows(upsampled(start.y), firsts * FINE, taps * FINE), template @ template
    own = taps < np.diff(firsts, append=np.inf)[:, None]
    seen = dsp.windows(1.0 * np.isfinite(start.y), firsts, taps) @ template**2 > total / 2
    sizes = (own * y) @ template / total
    left = (own * (y - sizes[:, None] * template) ** 2) @ template**2 / total
    size_sd = np.sqrt(np.maximum(left, 1) * np.where(is_hidden, _ALIKE, 1) / total)
    sizes, usual, stops = np.where(seen, sizes, np.nan), 1.0, STOPS
    for _ in range(_ROUNDS):
        given = {"size_sd": size_sd / usual, "gain_sd": start.gain_sd, "stops": stops}
        result = SwitchingKalmanSmoother(beat_presence).run(
            0, sizes / usual, 1.0 * is_hidden, **given
        )
        is_usual, _, absent, lost = result["smoothed"].dataset["kind_prob"].values.T
        if absent.mean() < STOPS:  # nothing to learn from
            break
        # Absent beats shrink the template, and make the next one less of a surprise.
        weights = is_usual * seen * ~is_hidden
        usual = (weights @ np.nan_to_num(sizes) + 1) / (weights.sum() + 1)
        stops = ((1 - absent[:-1]) @ absent[1:] + STOPS * _PRIOR_BEATS) / (
            len(sizes) + _PRIOR_BEATS
        )
    return np.array([absent, lost])
