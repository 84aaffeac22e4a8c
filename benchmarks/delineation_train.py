"""Learn the cue filters of the default delineation model.

    python benchmarks/delineation_train.py --out folds
    cp folds/all.npz toolkit/analyses/delineation/data/cues.npz

A second run, with another --seed, gives other_cues.npz. The shipped ones were refined by --start.
Each takes under an hour on one core, and also writes the filters that never saw each fold.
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
from delineation_distortions import distort, noise_bank
from delineation_examples import FOLDS, Examples, Record, load_records, pick
from jax import Array
from training import unit_step

from cardiozoo.analyses.common.networks import read_weights
from cardiozoo.analyses.delineation.propose.cues import (
    CUE_FS,
    FRAMES,
    PRIOR_INTERVALS,
    Weights,
    apply_filters,
    describe_beats,
)
from cardiozoo.models.cued_segments import POINTS_PASSED, SEGMENTS, segment_chain

WIDTHS = (16, 24, 36, 48, 56)
BATCH = 48
STEPS, MORE_STEPS = 12000, 1500
LEADS = (1, 2, 1, 2, 2, 1, 2, 1, 2, 4)  # of the batches, in turn
RATE, DECAY = 0.012, 0.08
MISMATCH = -8.0  # the log likelihood of a frame that contradicts the marks


def first_weights(features: int, rng: np.random.Generator) -> Weights:
    top = WIDTHS[-1]
    shapes = {"first": (3 * features, WIDTHS[0]), "middle": (3 * top, top), "whole": (top, top)}
    for level, (fine, coarse) in enumerate(pairwise(WIDTHS)):
        shapes[f"down{level}"] = 6 * fine, coarse
        shapes[f"spread{level}"] = coarse, 2 * fine
        shapes[f"up{level}"] = 3 * fine, fine
    shapes["trust"] = top, 1
    shapes["last"] = WIDTHS[0], len(SEGMENTS)
    weights = {name: rng.normal(0, shape[0] ** -0.5, shape) for name, shape in shapes.items()}
    weights["last"] *= 0.1
    weights["trust"] *= 0.1
    weights |= {f"join{k}": np.zeros((2 * width + 1, width)) for k, width in enumerate(WIDTHS)}
    weights |= {f"{name}_bias": np.zeros(shape[1]) for name, shape in shapes.items()}
    return {name: array.astype(np.float32) for name, array in weights.items()}


def mark_likelihood(batch: Examples, leads: int) -> np.ndarray:
    """(beat, frame, segment) log likelihood of the marks. Unmarked points constrain nothing."""
    marks, present = batch.marks[::leads], batch.present[::leads]
    after = (FRAMES[:, None] - marks[:, None]) / 0.002
    passed = (np.arange(9)[:, None] < POINTS_PASSED).astype(float)
    short, beyond = (np.nan_to_num(np.clip(side * after + 1, 0, 20)) for side in (1, -1))
    total = -short @ (1 - passed) - beyond @ passed
    for wave, absent, others in ((0, "no_p", slice(1, 5)), (1, "no_t", slice(7, 11))):
        total[present[:, wave] == 1, :, SEGMENTS.index(absent)] = MISMATCH
        total[present[:, wave] == 0, :, others] = MISMATCH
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


@jax.jit
def improve(
    weights: Weights, momenta: Weights, features: Array, marks: Array, rate: Array
) -> tuple[Weights, Weights, Array]:
    value, slopes = jax.value_and_grad(loss)(weights, features, marks)
    size = jnp.sqrt(sum((slope**2).sum() for slope in slopes.values()))
    slopes = {name: jnp.nan_to_num(slope / size) for name, slope in slopes.items()}
    momenta = {name: 0.9 * momenta[name] + slope for name, slope in slopes.items()}
    steps = {name: unit_step(slopes[name] + 0.9 * momenta[name]) for name in weights}
    return {n: w - rate * (steps[n] + DECAY * w) for n, w in weights.items()}, momenta, value


def p_counts(batch: Examples, leads: int) -> np.ndarray:
    """Of the beats with and without a P wave, by the nearest of `PRIOR_INTERVALS`."""
    nearest = abs(batch.windows.before[::leads, None] - PRIOR_INTERVALS).argmin(1)
    has_p = batch.present[::leads, 0]
    return np.array([np.bincount(nearest, has_p == k, len(PRIOR_INTERVALS)) for k in (1, 0)])


def train(records: list[Record], out: Path, seed: int, start: Path | None) -> None:
    """Four sets of filters learn from the same batches, which take as long to make as to use."""
    rng, pools = (
        np.random.default_rng(seed),
        [[r for r in records if r.fold == k] for k in range(FOLDS)],
    )
    noise, each = noise_bank(rng), BATCH // (FOLDS - 1)
    fold, place = np.divmod(np.arange(FOLDS * each), each)
    shares = {str(k): fold != k for k in range(FOLDS)} | {"all": place < BATCH // FOLDS}
    features = describe_beats(distort(pick(pools, 1, 1, rng), 1, noise, rng).windows)
    weights = {name: first_weights(features.shape[-1], rng) for name in shares}
    steps, top_rate = (MORE_STEPS, RATE / 3) if start else (STEPS, RATE)
    for name, own in weights.items() if start else ():
        earlier = read_weights(start / f"{name}.npz")
        weights[name] = {key: earlier[key] for key in own}
    momenta, losses = jax.tree.map(np.zeros_like, weights), []
    counts = np.zeros((2, len(PRIOR_INTERVALS)))
    for step in range(1, steps + 1):
        leads = LEADS[step % len(LEADS)]
        batch = distort(pick(pools, each, leads, rng), leads, noise, rng)
        counts += p_counts(batch, leads)
        rate = np.float32(top_rate * min(step / 50, 1, 1.5 * (1 - step / steps) + 0.01))
        features = describe_beats(batch.windows).reshape(len(fold), leads, len(FRAMES), -1)
        marks = mark_likelihood(batch, leads)
        for name, rows in shares.items():
            with jax.enable_x64(True):
                weights[name], momenta[name], value = improve(
                    weights[name], momenta[name], features[rows], marks[rows], rate
                )
            losses.append(float(value))
        if step % 250 == 0:
            print(f"step {step}: loss {np.mean(losses[-1000:]):.2f}", flush=True)
            for name, own in weights.items():
                saved = own | {"p_share": counts[0] / counts.sum(0)}
                np.savez_compressed(out / name, **jax.tree.map(np.float16, saved))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=os.environ.get("CARDIOZOO_DATA"))
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--start", type=Path, help="an earlier --out, to refine in fewer steps")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    train(load_records(args.data), args.out, args.seed, args.start)


if __name__ == "__main__":
    main()
