"""Where transit times cannot be believed. `pulse_transit` learns how far they vary from the
recording itself, so it takes motion that looks like pulses for real change."""

import numpy as np
from scipy import ndimage

LARGEST_JUMP = 0.03  # s; breathing and an uneven rhythm move a transit time by less
_NEARBY = 15  # beats


def is_jumpy(ptt: np.ndarray) -> np.ndarray:
    """For each beat, whether most of the changes from beat to beat nearby are too large."""
    rows = np.flatnonzero(np.isfinite(ptt))
    if len(rows) < _NEARBY // 2:
        return np.zeros(len(ptt), bool)
    changes = ndimage.median_filter(abs(np.diff(ptt[rows])), _NEARBY, mode="mirror")
    return np.interp(np.arange(len(ptt)), rows[1:], changes) > LARGEST_JUMP
