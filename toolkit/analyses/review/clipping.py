"""Where a channel is cut off at an end of its recorder's range."""

from collections.abc import Iterator

import numpy as np

from cardiozoo.analyses.common.spans import runs

_SHORTEST, _FEWEST = 3, 4  # samples in a flat top, and such tops
_BAND = 0.01  # of the range, next to its end
# A round crest that is rounded to whole counts has at most 2.4 times as many samples on its top
# level as on the next.
_PILE_UP = 4


def flat_tops(values: np.ndarray) -> np.ndarray:
    """The first and the last sample of each, at either end of the range."""
    return np.vstack([np.empty((0, 2), int), *_flat_tops(values)])


def _flat_tops(values: np.ndarray) -> Iterator[np.ndarray]:
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    for end, other, outermost in ((high, low, np.fmax), (low, high, np.fmin)):
        if len(tops := runs(is_at_end := values == end, _SHORTEST)) < _FEWEST:
            continue
        next_level = outermost.reduce(values, where=~is_at_end, initial=other)
        edge = end + _BAND * (other - end)
        near = (values >= min(edge, next_level)) if end > other else values <= max(edge, next_level)
        if is_at_end.sum() > _PILE_UP * (near & ~is_at_end).sum():
            yield tops
