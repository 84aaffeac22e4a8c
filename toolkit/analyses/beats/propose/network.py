"""Two small networks: one proposes QRS complexes from any number of leads, and one judges them.

`benchmarks/beats_train.py` trains both. The same code runs on NumPy's arrays and on JAX's.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cardiozoo.analyses.common import networks
from cardiozoo.analyses.common.networks import Weights

FS = 250.0
FRAME = 8  # samples for each output
LEAD_DILATIONS, JOINT_DILATIONS = (1, 2, 4, 8), (1, 3, 9, 2, 1)  # it sees a second each way


class Frames(NamedTuple):
    """Arrays over frames; all but the first are about the nearest beat."""

    log_odds: Any  # that a beat lies within 40 ms
    offset: Any  # to that beat, in frames
    ventricular: Any  # log odds
    log_speed: Any  # of its waves, against an adult's


def respond(weights: Weights, leads: Any, present: Any = True, xp: Any = np) -> Frames:
    """`leads` is (lead, ..., sample), in units of a typical beat; `present` is by frame."""

    layer, around = partial(networks.layer, weights), partial(networks.with_neighbours, xp=xp)

    def blocks(name: str, h: Any, dilations: tuple[int, ...]) -> Any:
        for depth, reach in enumerate(dilations):
            h = h + layer(f"{name}{depth}", around(xp.maximum(h, 0), reach))
        return h

    halves = xp.arcsinh(2 * leads).reshape(*leads.shape[:-1], -1, FRAME // 2)
    fine = xp.maximum(layer("fine", around(around(halves, 1), 2)), 0)
    h = layer("frame", around(fine.reshape(*fine.shape[:-2], -1, 2 * fine.shape[-1]), 1))
    h = blocks("lead", h, LEAD_DILATIONS)
    if len(h) == 1:
        h = h[0]
    else:  # each lead is heeded as far as it looks sound
        trust = xp.where(xp.asarray(present)[..., None], layer("trust", xp.maximum(h, 0)), -50)
        shares = xp.exp(trust - trust.max(0))
        shares = shares / shares.sum(0)
        mean = (shares * h).sum(0)
        spread = (shares * xp.abs(h - mean)).sum(0), 1 - (shares**2).sum(0)
        h = mean + xp.concatenate(spread, -1) @ weights["spread"]
    out = layer("out", xp.maximum(blocks("joint", h, JOINT_DILATIONS), 0))
    return Frames(*(out[..., k] for k in range(len(Frames._fields))))


def judge(weights: Weights, features: Any, xp: Any = np) -> Any:
    """Log likelihoods of an artefact, the usual shape and another, up to a constant."""
    h = xp.clip((features - weights["centre"]) / weights["spread"], -5, 5)
    for name in ("first", "second"):
        h = xp.maximum(h @ weights[name] + weights[f"{name}_bias"], 0)
    return h @ weights["out"] + weights["out_bias"]
