"""How the beats differ from their template, and how far the template itself is known."""

import numpy as np

from cardiozoo.analyses.common import dsp
from cardiozoo.analyses.mechanical.propose.starting import Start
from cardiozoo.analyses.mechanical.propose.trains import FINE, upsampled

_SHAPES = 2
_FOR_EVER = 1e4  # beats


def variation(start: Start) -> tuple[np.ndarray, np.ndarray, float]:
    """(tap, shape) directions, each scaled by its sd; their memories in beats; and the template's
    standard error. The first direction is that error along the slope, which shifts every beat."""
    template, taps = start.template, np.arange(len(start.template))
    y = upsampled(np.where(start.hidden, np.nan, start.y))
    beats = dsp.windows(y, start.places * FINE, taps * FINE)
    own = taps < np.diff(start.places, append=np.inf)[:, None]
    is_clear = dsp.windows(1.0 * start.hidden, start.places, taps).max(1) == 0
    error = float(max(is_clear.sum(), 1) ** -0.5)
    # A change of size is the gain's to explain, and a shift the beat's time.
    slope = np.gradient(upsampled(template))[::FINE]
    taken = np.linalg.qr(np.column_stack([slope, template]))[0]
    rest = (own * (beats - template))[is_clear]
    rest = np.pad(rest - rest @ taken @ taken.T, [(0, max(_SHAPES + 1 - len(rest), 0)), (0, 0)])
    scores, sizes, directions = np.linalg.svd(rest, full_matrices=False)
    # Noise alone reaches the Marchenko–Pastur edge.
    excess = sizes[:_SHAPES] ** 2 / len(rest) - (1 + np.sqrt(len(taps) / len(rest))) ** 2
    likeness = (scores[1:] * scores[:-1]).sum(0)[:_SHAPES].clip(0.05, 0.97)
    shapes = directions[:_SHAPES].T * np.sqrt(excess.clip(1e-4))
    memory = np.append(_FOR_EVER, -1 / np.log(likeness))
    return np.column_stack([error * taken[:, 0], shapes]), memory, error
