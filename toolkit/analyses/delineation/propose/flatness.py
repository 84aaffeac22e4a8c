"""Evidence against a P wave where the trace is flat.

The filters learned from readers who saw other leads too, so they expect a P wave where none shows.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage
from scipy.special import logsumexp, ndtri

from cardiozoo.analyses.delineation.propose.windows import OFFSETS, BeatWindows

# Heights are shares of the QRS complex's. These are equally likely for a P wave in one lead.
_HEIGHTS = 0.07 * np.exp(0.8 * ndtri((np.arange(200) + 0.5) / 200))
_RIPPLE = 0.004  # of a flat stretch, apart from noise
_BREATHING, _CHANGED = 0.3, 0.05  # how a P wave's height varies, and the chance of another wave
_MARGIN = 0.03  # s on each side, which gives the base
_NEARBY = 31  # beats


def flatness(leads: Sequence[BeatWindows], bounds: np.ndarray) -> np.ndarray:
    """Log Bayes factors of at most 0, from the lead that shows most. `bounds` is (beat, 3): the P
    wave's onset and offset if there is one, and the QRS onset."""
    kernels = _height_kernels(bounds)
    return np.max([_log_factor(_heights(own, kernels)) for own in leads], 0).clip(max=0)


def _height_kernels(bounds: np.ndarray) -> np.ndarray:
    """(beat, 2, offset): least squares for one lobe and for two, over a sloping base."""
    onset, end, qrs = bounds.T[..., None]
    share = ((OFFSETS - onset) / np.maximum(end - onset, 0.04)).clip(0, 1)
    is_near = (onset - _MARGIN < OFFSETS) & (np.clip(qrs, end, end + _MARGIN) > OFFSETS)
    shapes = np.sin(np.pi * share), np.sin(2 * np.pi * share), 1 + 0 * share, OFFSETS - onset
    basis = np.stack(shapes, 1) * is_near[:, None]
    return np.linalg.solve(basis @ basis.swapaxes(1, 2) + 1e-9 * np.eye(4), basis)[:, :2]


def _heights(beats: BeatWindows, kernels: np.ndarray) -> np.ndarray:
    """(beat, 2); NaN where the wave would reach into a gap."""
    size = np.ptp(beats.typical[:, abs(OFFSETS) < 0.08], axis=1)
    heights = np.einsum("bko,bo->bk", kernels, beats.own) / (size[:, None] + 1e-300)
    is_cut = ((kernels[:, 0] != 0) & ~beats.seen).any(1)
    return np.where(is_cut[:, None], np.nan, heights)


def _log_factor(heights: np.ndarray) -> np.ndarray:
    found, rows = np.zeros(len(heights)), np.flatnonzero(np.isfinite(heights[:, 0]))
    if len(rows) < 3:
        return found
    changes = abs(np.diff(heights[rows, 0], prepend=heights[rows[1], 0]))
    sd = np.hypot(1.05 * ndimage.median_filter(changes, _NEARBY, mode="mirror"), _RIPPLE)
    height = np.hypot(*heights[rows].T)
    flat = _log_normal(height, 0, sd) + np.log(2)
    any_wave = logsumexp(_log_normal(height, _HEIGHTS[:, None], sd), 0, 1 / len(_HEIGHTS))
    usual = ndimage.percentile_filter(height, 75, _NEARBY, mode="mirror")
    same_wave = _log_normal(height, usual, np.hypot(sd, _BREATHING * usual))
    nearby_wave = np.logaddexp(same_wave + np.log1p(-_CHANGED), any_wave + np.log(_CHANGED))
    found[rows] = np.minimum(any_wave, nearby_wave) - flat
    return found


def _log_normal(x: np.ndarray, mean: np.ndarray | float, sd: np.ndarray) -> np.ndarray:
    """Up to a constant."""
    return -0.5 * ((x - mean) / sd) ** 2 - np.log(sd)
