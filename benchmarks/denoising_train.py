"""Learn the cues of `detail_levels`. Takes about twenty minutes on one core.

    python benchmarks/denoising_train.py DIR [--refine]

With --refine it goes on from the shipped weights, in fewer and smaller steps. Those came from one
run without the lone beats and atrial waves, and one refinement with them.
The loss runs the model's chain over the cues, and then a Wiener filter, frame by frame, with the
variances that the chain gives: a quick stand-in for the Kalman smoother.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from denoising_examples import Example, examples
from jax import Array
from training import descend, first_weights, smoothed

from cardiozoo.analyses.common.networks import Weights, read_weights
from cardiozoo.analyses.denoising.infer.sources import noise_beside
from cardiozoo.analyses.denoising.propose.cues import DILATIONS, respond
from cardiozoo.models.detail_levels import DETAIL_LEVELS, level_moves

EXAMPLES, STEPS, MORE_STEPS, BATCH, FRAMES, WIDTH = 2200, 3000, 800, 24, 320, 32
OUT = Path(__file__).parents[1] / "toolkit" / "analyses" / "denoising" / "data" / "cues.npz"


def loss(weights: Weights, batch: Example) -> Array:
    cues = respond(weights, batch.features, jnp).swapaxes(0, 1)
    chances = smoothed(cues, level_moves()).swapaxes(0, 1)
    detail = chances @ DETAIL_LEVELS
    noise = noise_beside(detail, batch.measured, batch.hiss, batch.mixing, jnp)
    mixing = batch.fine_mixing.swapaxes(1, 2)
    heart, other = detail @ mixing[:, 4:], noise @ mixing[:, :4] + 1e-7
    share, (seen, both, true) = heart / (heart + other), batch.products.swapaxes(0, 1)
    error = (share**2 * seen - 2 * share * both + true).sum(2).clip(0) + 1e-5
    variance = (share * other).sum(2) + 1e-5
    # Mostly in decibels, but a record with a large error counts for somewhat more.
    gain = (error.mean(1) + 1e-4) ** 0.15 / 0.15
    band = jnp.log(variance) / 2 + 3 * jnp.log1p(error / variance / 4.5)  # Student's t
    fit = jnp.log(heart + other) + (seen / (heart + other)).clip(0, 20)
    return gain.mean() + 0.25 * band.mean() + 0.1 * fit.mean()


def train(found: list[Example], refine: bool) -> Weights:
    rng, every = np.random.default_rng(0), Example(*map(np.array, zip(*found, strict=True)))

    def batches() -> Iterator[Example]:
        while True:
            own = Example(
                *(part[rows] for rows in [rng.integers(len(found), size=BATCH)] for part in every)
            )
            span = slice(first := rng.integers(own.features.shape[1] - FRAMES), first + FRAMES)
            # Noise on the steady features keeps a recording from being known by them.
            features = own.features[:, span] + rng.normal(0, 0.06, own.features[:, :1].shape)
            yield own._replace(
                features=features.astype(np.float32),
                measured=own.measured[:, span],
                hiss=own.hiss[:, span],
                products=own.products[:, :, span],
            )

    if refine:
        return descend(loss, read_weights(OUT), batches(), MORE_STEPS, top_rate=0.003)
    sizes = {"first": (every.features.shape[-1], WIDTH, 1.0)}
    sizes |= {f"block{k}": (3 * WIDTH, WIDTH, 0.4) for k in range(len(DILATIONS))}
    weights = first_weights(sizes | {"out": (WIDTH, 3 * len(DETAIL_LEVELS), 0.1)})
    weights["out_bias"] = np.tile(-0.1 * (np.arange(len(DETAIL_LEVELS), dtype="f") - 4) ** 2, 3)
    return descend(loss, weights, batches(), STEPS)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--refine", action="store_true")
    options = parser.parse_args()
    learned = train(list(examples(options.data, EXAMPLES)), options.refine)
    np.savez_compressed(OUT, **{name: np.asarray(own, np.float16) for name, own in learned.items()})
