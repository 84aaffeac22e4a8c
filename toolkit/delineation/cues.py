"""The cues that `cued_segments` observes: a small learned bank of nonlinear filters.

It is a one-dimensional U-Net. benchmarks/delineation_train.py makes its weights.
"""

from collections.abc import Mapping
from functools import cache
from importlib.resources import files
from importlib.resources.abc import Traversable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cardiozoo.delineation.windows import OFFSETS, BeatWindows

CUE_FS = 125.0
FRAMES = OFFSETS.reshape(-1, 2).mean(1)  # s from the R peak
LEVELS = 4  # each halves the rate
_STRONGEST = 6.0  # no frame gives more evidence than this, in nats
_BATCH = 32

Weights = Mapping[str, Any]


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
    """(beat, frame, segment)."""

    def mix(name: str, x: Array) -> Array:
        return x @ weights[name] + weights[f"{name}_bias"]

    def convolve(name: str, x: Array) -> Array:
        padded = jnp.pad(x, ((0, 0), (1, 1), (0, 0)))
        return jax.nn.relu(mix(name, jnp.concatenate([padded[:, :-2], x, padded[:, 2:]], -1)))

    x, finer = convolve("first", features), []
    for level in range(LEVELS):
        finer.append(x)
        x = convolve(f"down{level}", x.reshape(len(x), x.shape[1] // 2, -1))
    x += convolve("middle", x) + mix("whole", x.mean(1, keepdims=True))
    for level, skipped in reversed(list(enumerate(finer))):
        x = skipped + mix(f"spread{level}", x).reshape(skipped.shape)
        x += convolve(f"up{level}", x)
    return _STRONGEST / 2 * jnp.tanh(mix("last", x) / (_STRONGEST / 2))


def find_cues(beats: BeatWindows) -> np.ndarray:
    """The mean over both signs of the signal, so that swapping the electrodes changes nothing."""
    weights = jax.device_put(learned_weights())
    features = describe_beats(beats)
    padded = np.pad(features, ((0, -len(features) % _BATCH), (0, 0), (0, 0)))
    parts = [_both_signs(weights, part) for part in np.split(padded, len(padded) // _BATCH)]
    return np.concatenate(parts, dtype=float)[: len(features)]


@cache
def learned_weights() -> Weights:
    return read_weights(files("cardiozoo.delineation") / "data" / "cue_filters.npz")


def read_weights(path: Traversable) -> Weights:
    with path.open("rb") as file:
        return {name: array.astype(np.float32) for name, array in np.load(file).items()}


@jax.jit
def _both_signs(weights: Weights, features: Array) -> Array:
    mirrored = jnp.where(np.arange(features.shape[-1]) < 8, -features, features)
    cues = apply_filters(weights, jnp.concatenate([features, mirrored]))
    return cues.reshape(2, len(features), *cues.shape[1:]).mean(0)
