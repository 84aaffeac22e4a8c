"""The cues that `cued_segments` observes: a small learned bank of nonlinear filters.

It is a one-dimensional U-Net, whose descent reads each lead and whose ascent reads them all.
benchmarks/delineation_train.py makes its weights.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logit

from cardiozoo.analyses.common.networks import Weights, shipped_weights
from cardiozoo.analyses.delineation.propose.windows import OFFSETS, BeatWindows
from cardiozoo.inference.speed.compiling import compiled

CUE_FS = 125.0
FRAMES = OFFSETS.reshape(-1, 2).mean(1)  # s from the R peak
LEVELS = 4  # each halves the rate
PRIOR_INTERVALS = np.array([0.35, 0.45, 0.55, 0.7, 0.9, 1.2])  # s
_STRONGEST = 6.0  # no frame gives more evidence than this, in nats
_BATCH = 32


def describe_beats(beats: BeatWindows) -> np.ndarray:
    """(beat, frame, feature), free of the signal's units. The first eight are odd in its sign."""
    size = np.ptp(beats.typical[:, np.abs(OFFSETS) < 0.08], axis=1, keepdims=True)
    size = np.where(size > 0, size, 1.0)
    own, typical, spread = ((part / size).astype(np.float32) for part in beats[:3])
    own = np.where(beats.seen, own, typical)
    waves = [
        10 * own,
        10 * typical,
        80 * np.gradient(own, axis=1),
        160 * np.gradient(typical, axis=1),
    ]
    paired = [np.arcsinh(wave).reshape(len(own), -1, 2) for wave in waves]
    before, after = beats.before[:, None], beats.after[:, None]
    others = [
        np.arcsinh(30 * spread[:, ::2]),
        ~beats.seen[:, ::2],
        3 * FRAMES,
        np.tanh(FRAMES / 0.08),
        2 * np.tanh((FRAMES + before) / 0.3) - 1,
        2 * np.tanh((after - FRAMES) / 0.3) - 1,
        2 * np.tanh(np.log(after / before)),
        2 * np.tanh(beats.irregularity[:, None] / 0.15),
    ]
    context = np.stack(np.broadcast_arrays(*others), axis=-1, dtype=np.float32)
    return np.concatenate([*paired, context], axis=-1, dtype=np.float32)


def apply_filters(weights: Weights, features: Any) -> Array:
    """(beat, frame, segment), from (beat, lead, frame, feature). Peaks are the first lead's."""
    count, leads = features.shape[:2]

    def mix(name: str, x: Array) -> Array:
        return x @ weights[name] + weights[f"{name}_bias"]

    def convolve(name: str, x: Array) -> Array:
        padded = jnp.pad(x, ((0, 0), (1, 1), (0, 0)))
        return jax.nn.relu(mix(name, jnp.concatenate([padded[:, :-2], x, padded[:, 2:]], -1)))

    def joined(level: int, x: Array) -> Array:
        x = x.reshape(count, leads, *x.shape[1:])
        share = shares.repeat(x.shape[2] // shares.shape[2], 2)
        mean = (share * x).sum(1)
        apart = (share * jnp.abs(x - mean[:, None])).sum(1), x[:, 0] - mean, 1 - (share**2).sum(1)
        return mean + jnp.concatenate(apart, -1) @ weights[f"join{level}"]

    x, finer = convolve("first", features.reshape(-1, *features.shape[2:])), []
    for level in range(LEVELS):
        finer.append(x)
        x = convolve(f"down{level}", x.reshape(len(x), x.shape[1] // 2, -1))
    x += convolve("middle", x) + mix("whole", x.mean(1, keepdims=True))
    if leads > 1:  # each part of a beat is read in the leads that show it best
        shares = jax.nn.softmax(mix("trust", x).reshape(count, leads, -1, 1), 1)
        *finer, x = (joined(*own) for own in enumerate([*finer, x]))
    for level, skipped in reversed(list(enumerate(finer))):
        x = skipped + mix(f"spread{level}", x).reshape(skipped.shape)
        x += convolve(f"up{level}", x)
    return _STRONGEST / 2 * jnp.tanh(mix("last", x) / (_STRONGEST / 2))


def find_cues(leads: Sequence[BeatWindows]) -> np.ndarray:
    """The mean of two readings, which differ in the filters, the signal's sign and the order of
    its leads. Swapping the electrodes changes nothing."""
    weights, count, parts = jax.device_put(learned_weights()), len(leads[0].own), []
    for first in range(0, count, _BATCH):
        rows = np.arange(first, first + _BATCH).clip(0, count - 1)
        features = np.stack([describe_beats(own.take(rows)) for own in leads], 1)
        parts.append(_read_twice(weights, features))
    return np.concatenate(parts, dtype=float)[:count]


def learned_weights() -> tuple[Weights, Weights]:
    """Two runs of one recipe. Each errs in its own way on shapes that it has not seen."""
    return shipped_weights("delineation"), shipped_weights("delineation", "other_cues")


def usual_p_odds(intervals: np.ndarray) -> np.ndarray:
    """The log odds of a P wave among the examples after such intervals: the cues' own prior."""
    return np.interp(intervals, PRIOR_INTERVALS, logit(learned_weights()[0]["p_share"]))


@partial(compiled, options={})
def _read_twice(weights: tuple[Weights, Weights], features: Array) -> Array:
    is_odd = np.arange(features.shape[-1]) < 8
    sign = jnp.where((features[:, 0, :, 2] ** 3).sum() < 0, -1, 1)
    upright, turned = (jnp.where(is_odd, own * features, features) for own in (sign, -sign))
    return (apply_filters(weights[0], upright) + apply_filters(weights[1], turned[:, ::-1])) / 2
