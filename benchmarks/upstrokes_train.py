"""Learn the network that proposes a pulse's upstrokes, from simulated pulses.

    python benchmarks/upstrokes_train.py DATA

Some of their noise is the second channel of `nstdb`; the first is left for tests. It takes about
ten minutes on one core.
"""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import wfdb
from jax import Array
from training import Weights, descend, first_weights
from upstrokes_examples import recording

from cardiozoo.analyses.beats.propose.upstrokes import FS, REACHES, describe, respond
from cardiozoo.analyses.common.dsp import resample

EXAMPLES, STEPS, WIDTH = 4000, 14000, 24
SHAPE = 12, 512  # recordings and samples of a batch
NEAR, FAR = 1.2, 2.2  # samples from an upstroke: within one it is there, and beyond the other not
OUT = Path(__file__).parents[1] / "toolkit" / "analyses" / "beats" / "data" / "upstrokes.npz"


def example(rng: np.random.Generator, noises: list[np.ndarray]) -> np.ndarray:
    """The features, then the sign, and the samples to the nearest upstroke."""
    x, beats = recording(rng, noises)
    places, samples = np.r_[-1e3, beats * FS, 1e5], np.arange(len(x))
    lags = places[np.searchsorted((places[1:] + places[:-1]) / 2, samples)] - samples
    sign = rng.choice([1, -1], p=[0.85, 0.15])
    return np.column_stack([describe(sign * x), sign + 0 * lags, lags.clip(-9, 9)]).astype(
        np.float16
    )


def loss(weights: Weights, batch: Any) -> Array:
    odds, shift, log_sd, up = jnp.moveaxis(respond(weights, batch[..., :-2], jnp), -1, 0)
    sign, lags = batch[..., -2], batch[..., -1]
    is_near, is_far = abs(lags) < NEAR, abs(lags) > FAR
    detection = is_near * jax.nn.softplus(-odds) + is_far * jax.nn.softplus(odds)
    # A Laplace distribution of that sd, which a far miss does not upset.
    timing = np.sqrt(2) * abs(lags - shift) * jnp.exp(-log_sd) + log_sd
    return (detection + 0.15 * ~is_far * timing + 0.05 * jax.nn.softplus(-sign * up)).mean()


def main(data: Path) -> None:
    rng, noises = np.random.default_rng(0), []
    for kind in ("em", "em", "ma"):
        record = wfdb.rdrecord(str(data / "nstdb" / kind), channels=[1])
        noise = resample(record.p_signal[:, 0], record.fs, FS)[0]
        noises.append((noise - noise.mean()) / noise.std())
    found = np.array([example(rng, noises) for _ in range(EXAMPLES)])

    def batches() -> Iterator[np.ndarray]:
        while True:
            rows, firsts = (
                rng.integers(n, size=(SHAPE[0], 1)) for n in (EXAMPLES, found.shape[1] - SHAPE[1])
            )
            yield found[rows, firsts + np.arange(SHAPE[1])].astype(np.float32)

    sizes = {"first": (3 * (found.shape[-1] - 2), WIDTH, 1.0), "out": (WIDTH, 4, 0.1)}
    sizes |= {f"block{k}": (3 * WIDTH, WIDTH, 0.4) for k in range(len(REACHES))}
    learned = descend(loss, first_weights(sizes), batches(), STEPS)
    np.savez_compressed(OUT, **{name: np.asarray(own, np.float16) for name, own in learned.items()})


if __name__ == "__main__":
    main(Path(sys.argv[1]))
