"""Runs `beat_presence` over the filter's changepoints, which go on where the heart does not."""

from typing import NamedTuple

import numpy as np

from cardiozoo.analyses.common import dsp
from cardiozoo.analyses.mechanical.propose.starting import Start
from cardiozoo.analyses.mechanical.propose.trains import FINE, upsampled
from cardiozoo.inference import SwitchingKalmanSmoother
from cardiozoo.models.beat_presence import RETURNS, STOPS, beat_presence

_ALIKE = 4.0  # samples of interference that count as one, for it is not white
_MOST_GAIN_SD = 0.3  # a wider spread comes from absent beats, and would make them seem usual
_PRIOR_BEATS, _PRIOR_RUNS = 30, 10  # the defaults of `stops` and `returns` weigh as so many beats
_ROUNDS = 4


class _Beats(NamedTuple):
    sizes: np.ndarray  # NaN in a gap
    size_sd: np.ndarray
    is_hidden: np.ndarray
    gain_sd: float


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
    beats = _Beats(
        np.where(seen, sizes, np.nan), size_sd, is_hidden, min(start.gain_sd, _MOST_GAIN_SD)
    )
    fits = [_learned(beats, 1.0, STOPS, RETURNS)]
    if seen.any() and (large := np.quantile(sizes[seen], 0.75)) > 2 * np.quantile(
        sizes[seen], 0.25
    ):
        # Where every second beat is absent, EM does not get there from the usual chances.
        fits.append(_learned(beats, max(float(large), 1.0), 0.5, 0.8))
    return max(fits, key=lambda fit: fit[0])[1]


def _learned(beats: _Beats, usual: float, stops: float, returns: float) -> tuple[float, np.ndarray]:
    """The log evidence and the two chances, after EM from this size and these chances."""
    sizes, size_sd, is_hidden, gain_sd = beats
    for _ in range(_ROUNDS):
        given = {"size_sd": size_sd / usual, "gain_sd": gain_sd, "stops": stops, "returns": returns}
        result = SwitchingKalmanSmoother(beat_presence).run(
            0, sizes / usual, 1.0 * is_hidden, **given
        )
        is_usual, _, absent, lost = result["smoothed"].dataset["kind_prob"].values.T
        evidence = result["sample_stats"].dataset["log_evidence_increment"].values.sum()
        evidence -= np.isfinite(sizes).sum() * np.log(usual)
        if absent.mean() < STOPS:  # nothing to learn from
            break
        # Absent beats shrink the template, and make the next one less of a surprise.
        weights, present = is_usual * np.isfinite(sizes) * ~is_hidden, 1 - absent
        usual = (weights @ np.nan_to_num(sizes) + 1) / (weights.sum() + 1)
        stops = (present[:-1] @ absent[1:] + STOPS * _PRIOR_BEATS) / (present.sum() + _PRIOR_BEATS)
        returns = (absent[:-1] @ present[1:] + RETURNS * _PRIOR_RUNS) / (absent.sum() + _PRIOR_RUNS)
    return float(evidence), np.array([absent, lost])
