"""From the probabilities of segments to the points between them."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import expit, logit, softmax

from cardiozoo.errors import InputError
from cardiozoo.models.cued_segments import POINTS_PASSED

_PEAKS = [1, 4, 7]
_CREST_WIDTHS = {1: 0.008, 7: 0.014}  # s of smoothing, by point
_CREST_PULL = 15.0  # log odds of a wave's top against its base
_R_REACH = 0.016  # s
_RIVAL = 0.5  # of the largest deflection
# By the number of segments: how many of a beat's nine points lie before each.
_PASSED = {7: np.array([0, 1, 3, 4, 6, 7, 9]), len(POINTS_PASSED): POINTS_PASSED}


class Points(NamedTuple):
    """Arrays over (beat, point)."""

    offset: np.ndarray  # s from the beat's time, if the wave is there
    sd: np.ndarray
    presence: np.ndarray  # the probability that it is

    def take(self, rows: np.ndarray | slice) -> "Points":
        return Points(*(part[rows] for part in self))

    def reported_at(self, offset: np.ndarray) -> "Points":
        """The sd becomes the posterior's root mean square distance from these places."""
        return Points(offset, np.hypot(self.sd, offset - self.offset), self.presence)


def posterior_points(probability: np.ndarray, offsets: np.ndarray) -> Points:
    """`probability` is over (beat, offset, segment). Segments run left to right, so the share that
    has passed a point by each time is that point's distribution function."""
    passed = np.arange(9) < _points_passed(probability)[:, None]
    # Beats without a P wave start past its points; counting those short of them leaves these out.
    crossed = np.concatenate([-(probability @ ~passed[:, :3]), probability @ passed[:, 3:]], axis=2)
    mass = np.maximum(np.diff(crossed, axis=1), 0.0)
    presence, step = mass.sum(1), offsets[1] - offsets[0]
    mass /= np.maximum(presence, 1e-300)[:, None]
    times = offsets[1:] - step / 2
    mean = times @ mass
    variance = np.maximum(times**2 @ mass - mean**2, 0.0) + step**2 / 12
    return Points(mean, np.sqrt(variance), np.repeat(presence[:, _PEAKS], 3, axis=1))


def stepwise_path(probability: np.ndarray) -> np.ndarray:
    """The paper's rule (9): move on once the next segment is more probable than the present one."""
    beats, length, count = probability.shape
    if count != 7:
        raise InputError("decoding='stepwise' is the paper's rule, for models of seven segments.")
    rows, path = np.arange(beats), np.zeros((beats, length), int)
    for t in range(1, length):
        now, onward = path[:, t - 1], np.minimum(path[:, t - 1] + 1, count - 1)
        moves_on = probability[rows, t, onward] > probability[rows, t, now]
        path[:, t] = np.where(moves_on, onward, now)
    return np.eye(count)[path]


def with_largest_deflections(points: Points, ecg: np.ndarray, offsets: np.ndarray) -> Points:
    """The paper's peak rule: the largest absolute value between a wave's onset and its offset.

    Its sd is that of the times at which noise could have made the signal as large.
    """
    offset, sd, step = points.offset.copy(), points.sd.copy(), offsets[1] - offsets[0]
    noise = np.median(np.abs(np.diff(ecg, 2)), axis=1, keepdims=True)
    for k in _PEAKS:
        inside = (offsets > offset[:, [k - 1]] - step / 2) & (
            offsets < offset[:, [k + 1]] + step / 2
        )
        size = np.where(inside, np.abs(ecg), -1.0)
        offset[:, k] = offsets[size.argmax(1)]
        rivals = size >= size.max(1, keepdims=True) - 2 * noise
        squares = (rivals * (offsets - offset[:, [k]]) ** 2).sum(1) / rivals.sum(1)
        sd[:, k] = np.sqrt(squares + step**2 / 12)
    return Points(offset, sd, points.presence)


def with_r_on_the_trace(
    points: Points, ecg: np.ndarray, typical: np.ndarray, offsets: np.ndarray, sds: float = 2.0
) -> Points:
    """Move R peaks to a turning point within a reach and so many `sds`: a mean of two peaks is on
    neither. Of an R and an S that are both large in the `typical` beat, like beats take the first.
    """
    slope, rows = np.diff(ecg), np.arange(len(ecg))
    turns = slope[:, :-1] * slope[:, 1:] < 0
    share = slope[:, :-1] / np.where(turns, slope[:, :-1] - slope[:, 1:], 1.0)
    times = offsets[1:-1] + (share - 0.5) * (offsets[1] - offsets[0])
    onset, peak, end = points.offset[:, 3:6].T[..., None]
    reach = _R_REACH + sds * points.sd[:, [4]]
    turns &= (np.abs(times - peak) < reach) & (times > onset) & (times < end)
    heights = np.where(turns, typical[:, 1:-1], 0.0)
    is_large = abs(heights) >= _RIVAL * abs(heights).max(1, keepdims=True)
    turns &= heights * heights[rows, is_large.argmax(1), None] >= 0
    best, offset = np.where(turns, np.abs(ecg[:, 1:-1]), -1.0).argmax(1), points.offset.copy()
    offset[:, 4] = np.where(turns[rows, best], times[rows, best], offset[:, 4])
    return points.reported_at(offset)


def with_peaks_on_the_crests(points: Points, ecg: np.ndarray, offsets: np.ndarray) -> Points:
    """Draw P and T peaks, within their uncertainty, to where the wave is farthest off its base."""
    offset = points.offset.copy()
    for k, width in _CREST_WIDTHS.items():
        smooth = gaussian_filter1d(ecg, width / (offsets[1] - offsets[0]), axis=1)
        onset, peak, end = points.offset[:, k - 1 : k + 2].T[..., None]
        places = np.minimum(np.searchsorted(offsets, np.hstack([onset, end])), len(offsets) - 1)
        levels = np.take_along_axis(smooth, places, axis=1)
        share = (offsets - onset) / np.maximum(end - onset, 1e-6)
        height = (smooth - levels[:, :1] - share * np.diff(levels)) * (np.abs(share - 0.5) < 0.5)
        height /= np.maximum(abs(height).max(1, keepdims=True), 1e-300)
        doubt = 0.5 * ((offsets - peak) / (1.5 * points.sd[:, [k]])) ** 2
        weights = softmax(_CREST_PULL * abs(height) - doubt, axis=1)
        # The mean over two lobes would lie in neither.
        weights *= height * (weights * np.sign(height)).sum(1, keepdims=True) >= 0
        offset[:, k] = weights @ offsets / weights.sum(1)
    return points.reported_at(offset)


def with_p_evidence(points: Points, log_factor: np.ndarray) -> Points:
    presence = points.presence.copy()
    presence[:, :3] = expit(log_odds(presence[:, :3]) + log_factor[:, None])
    return points._replace(presence=presence)


def log_odds(probability: np.ndarray) -> np.ndarray:
    return logit(np.clip(probability, 1e-12, 1 - 1e-12))


def has_peak_segments(probability: np.ndarray) -> bool:
    """Whether some segment begins at a wave's peak."""
    return 2 in _points_passed(probability)


def _points_passed(probability: np.ndarray) -> np.ndarray:
    if (count := probability.shape[-1]) not in _PASSED:
        raise InputError(
            f"The model's 'segment' takes {count} values. It must take the 7 of switching_waves or "
            f"the {len(POINTS_PASSED)} of cued_segments."
        )
    return _PASSED[count]
