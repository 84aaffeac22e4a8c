"""From the channels to the cues of `rate_choice`, and to the one signal that is then tracked."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from cardiozoo.analyses.common import dsp
from cardiozoo.analyses.common.signals import Signal
from cardiozoo.analyses.rate.propose.spectra import (
    HOP_SECONDS,
    Cues,
    cues_of,
    ridge_cues,
    seen_shares,
)
from cardiozoo.analyses.rate.propose.views import (
    VIEW_FS,
    WAVEFORM,
    View,
    lagged_motion,
    smoothness,
    views_of,
)
from cardiozoo.models.rate_choice import RATES

_SEGMENT_WINDOWS, _MARGIN_WINDOWS = 150, 10
HOP = round(HOP_SECONDS * VIEW_FS)
NOTHING = "nothing"  # the view of a segment with no data


class Proposal(NamedTuple):
    """Of one segment, with its margins."""

    segment: dsp.Segment  # in windows
    name: str
    tracked: np.ndarray  # NaN where there is nothing
    scale: np.ndarray
    cues: Cues  # without the margins


def segments_of(length: int) -> list[dsp.Segment]:
    """For so many samples at `VIEW_FS`."""
    windows = -(-length // HOP)
    longest = _SEGMENT_WINDOWS + (windows % _SEGMENT_WINDOWS == 1)
    return list(dsp.segments(windows, longest, _MARGIN_WINDOWS))


def parts_in(segment: dsp.Segment, channels: list[Signal]) -> list[Signal]:
    return [
        own.part(*(round(edge * HOP_SECONDS * own.fs) for edge in segment[:2])) for own in channels
    ]


def propose(
    segment: dsp.Segment,
    channels: list[Signal],
    calms: list[float],
    axes: list[Signal],
    kind: str | None,
    length: int,
) -> Proposal:
    """The view in which a rhythm stands out most is taken. `calms` are sizes at rest."""
    size = min(segment.stop * HOP, length) - segment.start * HOP
    kept = np.arange(segment.keep_start, segment.keep_stop) - segment.start
    live = [
        pair for pair in zip(parts_in(segment, channels), calms, strict=True) if pair[0].has_data
    ]
    if not (parts := [own for own, _ in live]):
        nothing = np.zeros((len(kept), len(RATES)))
        gap = np.full(size, np.nan)
        return Proposal(segment, NOTHING, gap, gap, Cues(nothing, nothing - 3))
    views = views_of(parts, kind)
    motion = (
        fitted_to(lagged_motion(parts_in(segment, axes)), views[0].values.shape[1])
        if axes
        else None
    )
    rivals = [(cues_of(view, motion), view) for view in views]
    # A signal with little fast power is no ECG, and a rhythm in its envelopes a stray one.
    head_start = 4 * float(np.clip(smoothness(parts[0]), -0.3, 0.3)) if len(views) > 1 else 0.0

    def merit(rival: tuple[Cues, View]) -> float:
        return _lasting_best(rival[0].fit) + head_start * (rival[1].name == WAVEFORM)

    cues, view = max(rivals, key=merit)
    # Where nothing recorded the motion, it may still be there.
    recorded = np.zeros(1) if motion is None else seen_shares(motion).max(0)
    if view.name == WAVEFORM and (is_blind := recorded[:, None] < 0.5).any():
        ridge = ridge_cues(view, [calm for _, calm in live])
        cues = cues._replace(fit=np.where(is_blind, ridge, cues.fit))
    tracked, scale = (fitted_to(own, size) for own in (_merged(view.values), _scale(view)))
    fit, clarity = (own.take(kept, 0, mode="clip") for own in cues)
    return Proposal(segment, view.name, tracked, scale, Cues(fit, clarity))


def _lasting_best(scores: np.ndarray) -> float:
    """Of the best rate in each run of five windows, so that a lucky window counts for little."""
    lasting = ndimage.uniform_filter1d(ndimage.maximum_filter1d(scores, 3, 1), 5, 0)
    return float(lasting.max(1).mean())


def motion_in(proposal: Proposal, axes: list[Signal]) -> np.ndarray:
    """(sample, input), levelled as the tracked signal is, and then of about unit size."""
    inputs = fitted_to(lagged_motion(parts_in(proposal.segment, axes)), len(proposal.scale))
    inputs = np.nan_to_num(inputs / proposal.scale) * (np.nan_to_num(proposal.tracked) != 0)
    return inputs.T / (np.sqrt(np.mean(inputs**2)) + 1e-300)


def fitted_to(x: np.ndarray, size: int) -> np.ndarray:
    """Rounding can leave a view a sample short or long."""
    return x.take(np.arange(size), -1, mode="clip")


def _scale(view: View) -> np.ndarray:
    """The first channel's, bridged wherever it holds nothing."""
    is_live = np.nan_to_num(view.values[0]) != 0
    return (
        dsp.bridge_gaps(np.where(is_live, view.scale[0], np.nan))
        if is_live.any()
        else view.scale[0]
    )


def _merged(values: np.ndarray) -> np.ndarray:
    """The channels' mean, with each turned to agree with the first."""
    filled = np.nan_to_num(values)
    signs = np.where(filled @ filled[0] < 0, -1.0, 1.0)
    count = np.isfinite(values).sum(0)
    return signs @ filled / np.where(count, count, np.nan)
