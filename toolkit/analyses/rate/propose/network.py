"""A small network that tells a pulse's ridge in a spectrogram from those of steps and gestures.

It serves where no accelerometer does. `benchmarks/rate_train.py` makes its weights, from simulated
wrists alone. The same code runs on NumPy's arrays and on JAX's.
"""

from typing import Any

import numpy as np

from cardiozoo.analyses.common.networks import Weights, layer, with_neighbours

LEAP = 1e-7  # for `rate_choice`: these cues do not repeat their evidence, so it need not be dear
POOL = (4, 2)  # windows and rates in a coarse cell
_TIME, _RATE = -3, -2
FINE_BLOCKS = ((_TIME, 1), (_RATE, 2))
# Over two minutes each way, and from a rate to its half and its double.
COARSE_BLOCKS = ((_TIME, 1), (_RATE, 1), (_TIME, 3), (_RATE, 4), (_RATE, 23), (_TIME, 9))


def respond(weights: Weights, features: Any, xp: Any = np) -> Any:
    """(..., window, rate) log likelihoods, from features along one more axis."""

    def blocks(name: str, h: Any, reaches: tuple[tuple[int, int], ...]) -> Any:
        for depth, (axis, reach) in enumerate(reaches):
            h = h + layer(
                weights, f"{name}{depth}", with_neighbours(xp.maximum(h, 0), reach, axis, xp)
            )
        return h

    *lead, count, rates, _ = features.shape
    features = xp.pad(
        features, [(0, 0)] * len(lead) + [(0, -count % POOL[0]), (0, 0), (0, 0)], "edge"
    )
    h = blocks("fine", layer(weights, "first", features), FINE_BLOCKS)
    cells = h.reshape(*lead, -1, POOL[0], rates // POOL[1], POOL[1], h.shape[-1])
    coarse = layer(weights, "down", xp.maximum(cells, 0).mean((-4, -2)))
    coarse = blocks("coarse", coarse, COARSE_BLOCKS[:3])
    coarse = coarse + layer(weights, "rivals", coarse.max(_RATE, keepdims=True))
    coarse = layer(weights, "up", xp.maximum(blocks("wide", coarse, COARSE_BLOCKS[3:]), 0))
    h = (cells + coarse[..., None, :, None, :]).reshape(h.shape)
    h = xp.maximum(layer(weights, "last", xp.maximum(h, 0)), 0)
    return layer(weights, "out", h)[..., :count, :, 0]
