"""Learn the cue filters of the default delineation model.

    python benchmarks/delineation_train.py --out toolkit/delineation/data/cue_filters.npz
    python benchmarks/delineation_train.py --without-fold 0 --out folds/0.npz

The filters maximize the probability that `cued_segments`, given their cues, assigns to the
cardiologists' marks in the QT Database and LUDB, and to the beat and rhythm labels of MIT-BIH.
"""

import argparse
import os
from itertools import pairwise
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from delineation_examples import Examples, distort, load_examples, noise_bank
from jax import Array

from cardiozoo.delineation.cues import CUE_FS, FRAMES, Weights, apply_filters, describe_beats
from cardiozoo.models.cued_segments import POINTS_PASSED, SEGMENTS, segment_chain

WIDTHS = (16, 24, 32, 40, 48)
BATCH = 48
STEPS = 3000
RATE, DECAY = 0.012, 0.08
MISMATCH = -8.0  # the log likelihood of a frame that contradicts the marks


def first_weights(features: int, rng: np.random.Generator) -> Weights:
    top = WIDTHS[-1]
    shapes = {"first": (3 * features, WIDTHS[0]), "middle": (3 * top, top), "whole": (top, top)}
    for level, (fine, coarse) in enumerate(pairwise(WIDTHS)):
        shapes[f"down{level}"] = 6 * fine, coarse
        shapes[f"spread{level}"] = coarse, 2 * fine
        shapes[f"up{level}"] = 3 * fine, fine
    shapes["last"] = WIDTHS[0], len(SEGMENTS)
    weights = {name: rng.normal(0, shape[0] ** -0.5, shape) for name, shape in shapes.items()}
    weights["last"] *= 0.1
    weights |= {f"{name}_bias": np.zeros(shape[1]) for name, shape in shapes.items()}
    return {name: array.astype(np.float32) for name, array in weights.items()}


def mark_likelihood(batch: Examples) -> np.ndarray:
    """(beat, frame, segment) log likelihood of the marks. Unmarked points constrain nothing."""
    after = (FRAMES[:, None] - batch.marks[:, None]) / 0.002
    passed = (np.arange(9)[:, None] < POINTS_PASSED).astype(float)
    short, beyond = (np.nan_to_num(np.clip(side * after + 1, 0, 20)) for side in (1, -1))
    total = -short @ (1 - passed) - beyond @ passed
    for wave, absent, others in ((0, "no_p", slice(1, 5)), (1, "no_t", slice(7, 11))):
        total[batch.present[:, wave] == 1, :, SEGMENTS.index(absent)] = MISMATCH
        total[batch.present[:, wave] == 0, :, others] = MISMATCH
    total[:, -1, : SEGMENTS.index("after_t")] += MISMATCH / 2
    return np.maximum(total, MISMATCH).astype(np.float32)


def log_evidence(log_likelihood: Array) -> Array:
    """The forward recursion of the model's chain, for many windows at once."""
    first, moves = segment_chain(CUE_FS)

    def step(predicted: Array, likelihood: Array) -> tuple[Array, Array]:
        joint = predicted * likelihood
        total = joint.sum(-1, keepdims=True)
        return (joint / total) @ moves, total

    frames = jnp.exp(log_likelihood).swapaxes(0, 1).astype(float)
    return jnp.log(jax.lax.scan(step, first + 0 * frames[0], frames)[1]).sum((0, 2))


def loss(weights: Weights, features: Array, marks: Array) -> Array:
    cues = apply_filters(weights, features)  # with unit noise, a cue is a log likelihood ratio
    free, marked = jnp.split(log_evidence(jnp.concatenate([cues, cues + marks])), 2)
    return (free - marked).mean()


def direction(momentum: Array) -> Array:
    """Muon's step: a matrix with its singular values brought near one."""
    x = momentum / (jnp.linalg.norm(momentum) + 1e-12)
    if x.ndim == 1:
        return x

    def flatten_spectrum(_: int, x: Array) -> Array:
        gram = x.T @ x
        return 3.4445 * x + x @ (2.0315 * gram @ gram - 4.775 * gram)

    return jax.lax.fori_loop(0, 5, flatten_spectrum, x)


@jax.jit
def improve(
    weights: Weights, momenta: Weights, features: Array, marks: Array, rate: Array
) -> tuple[Weights, Weights, Array]:
    value, slopes = jax.value_and_grad(loss)(weights, features, marks)
    size = jnp.sqrt(sum((slope**2).sum() for slope in slopes.values()))
    slopes = {name: jnp.nan_to_num(slope / size) for name, slope in slopes.items()}
    momenta = {name: 0.9 * momenta[name] + slope for name, slope in slopes.items()}
    steps = {name: direction(slopes[name] + 0.9 * momenta[name]) for name in weights}
    return {n: w - rate * (steps[n] + DECAY * w) for n, w in weights.items()}, momenta, value


def train(examples: Examples, chances: np.ndarray, steps: int = STEPS, seed: int = 0) -> Weights:
    rng = np.random.default_rng(seed)
    noise = noise_bank(rng)
    batches = rng.choice(len(chances), (steps, BATCH), p=chances / chances.sum())
    features = describe_beats(distort(examples, batches[0], noise, rng).windows)
    weights, losses = first_weights(features.shape[-1], rng), []
    momenta = jax.tree.map(np.zeros_like, weights)
    with jax.enable_x64(True):
        for step, rows in enumerate(batches, 1):
            batch = distort(examples, rows, noise, rng)
            rate = np.float32(RATE * min(step / 50, 1, 1.5 * (1 - step / steps) + 0.01))
            inputs = describe_beats(batch.windows), mark_likelihood(batch)
            weights, momenta, value = improve(weights, momenta, *inputs, rate)
            losses.append(float(value))
            if step % 250 == 0:
                print(f"step {step}: loss {np.mean(losses[-250:]):.2f}", flush=True)
    return {name: np.asarray(array, np.float16) for name, array in weights.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=os.environ.get("CARDIOZOO_DATA"))
    parser.add_argument("--without-fold", type=int, default=-1)
    parser.add_argument("--out", type=Path, required=True)
    args = parser.parse_args()
    examples, folds, chances = load_examples(args.data)
    args.out.parent.mkdir(parents=True, exist_ok=True)
    np.savez_compressed(args.out, **train(examples, chances * (folds != args.without_fold)))


if __name__ == "__main__":
    main()
