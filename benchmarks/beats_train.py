"""Trains the beat finder's weights, on two thirds of the patients in each database.

    python benchmarks/beats_train.py DATA network|cues [--unseen]

`cues` rests on the network, so it comes second. They take about 15 and 3 minutes on two cores.
With --unseen, they learn from no patient of the QT Database or LUDB, and go to benchmarks/unseen.
"""

import argparse
import multiprocessing
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from beats_examples import Examples
from scipy import fft
from training import Weights, descend, first_weights
from unseen_weights import UNSEEN, unseen_beat_finder

from cardiozoo.analyses.beats.propose import network
from cardiozoo.analyses.beats.propose.candidates import find_candidates
from cardiozoo.analyses.beats.propose.leads import prepare
from cardiozoo.analyses.beats.propose.likeness import compare
from cardiozoo.analyses.beats.propose.network import FRAME, FS
from cardiozoo.analyses.common.signals import Signal

FOLDER = Path(__file__).parents[1] / "toolkit" / "analyses" / "beats" / "data"
FINE, WIDTH, STEPS = 24, 40, 11_000
RECORDINGS = 6000  # for the cues
SAMPLES, MARGIN = 1536, 192
SHAPES = ((1, 32), (1, 32), (2, 16), (1, 32), (2, 16), (1, 32), (5, 6))  # leads and windows


def as_the_network_sees(x: np.ndarray, rng: np.random.Generator, is_level_kept: bool) -> np.ndarray:
    """What `cardiozoo.analyses.beats.propose.leads` does to a recording, but for one window."""
    f, spectrum = fft.rfftfreq(x.shape[1], 1 / FS).clip(1e-6), fft.rfft(x)
    band = np.abs(fft.irfft(spectrum / (1 + (5 / f) ** 4) / (1 + (f / 30) ** 4)))[:, MARGIN:-MARGIN]
    level = np.median(band.reshape(len(x), 3, -1).max(2), 1, keepdims=True) + 1e-6
    level = np.maximum(level, 0.15 * is_level_kept) * np.exp(rng.normal(0, 0.25, level.shape))
    return fft.irfft(spectrum / (1 + (1 / f) ** 4))[:, MARGIN:-MARGIN] / level


def window(examples: Examples, rng: np.random.Generator, leads: int) -> tuple[Any, Any]:
    """The input, and by frame: the offset to the nearest beat, its oddness and its log speed."""
    # At a time scale that is far off, the network is to see no beats.
    wrong = rng.choice([0, rng.uniform(0.1, 0.27), rng.uniform(5.5, 12)], p=[0.9, 0.065, 0.035])
    x, beats, is_odd, speed = examples.draw(leads, SAMPLES + 2 * MARGIN, wrong or None)
    places = np.append((beats[: 0 if wrong else None] * FS - MARGIN + 0.5) / FRAME - 0.5, 1e3)
    offsets = places - np.arange(SAMPLES // FRAME)[:, None]
    nearest = np.abs(offsets).argmin(1)
    offset, odd = offsets[np.arange(len(nearest)), nearest], np.append(is_odd, False)[nearest]
    is_pause = np.diff(beats, prepend=0, append=x.shape[1] / FS).max() > 3 and rng.random() < 0.6
    return as_the_network_sees(x, rng, is_pause), (offset, odd, np.full(len(odd), np.log(speed)))


def make_batches(data: Path, unseen: bool, queue: Any) -> None:
    examples, rng = Examples(data, 0, spare_wave_marks=unseen), np.random.default_rng(1)
    for step in range(STEPS):
        leads, count = SHAPES[step % len(SHAPES)]
        xs, labels = zip(*(window(examples, rng, leads) for _ in range(count)), strict=True)
        queue.put((np.stack(xs, 1).astype(np.float32), np.stack(labels, 1).astype(np.float32)))


def network_loss(weights: Weights, batch: Any) -> jax.Array:
    x, (offset, is_odd, log_speed) = batch
    out = network.respond(weights, x, xp=jnp)
    near = jnp.clip(1.75 - jnp.abs(offset), 0, 1)
    loss = jax.nn.softplus(out.log_odds) - near * out.log_odds
    loss += 0.1 * near * jnp.sqrt((out.offset - offset) ** 2 + 0.05)
    loss += 0.15 * near * (jax.nn.softplus(out.ventricular) - is_odd * out.ventricular)
    return (loss + 0.3 * near * (out.log_speed - log_speed) ** 2).mean()


def train_network(data: Path, unseen: bool) -> Weights:
    spawning = multiprocessing.get_context("spawn")
    spawning.Process(
        target=make_batches, args=(data, unseen, queue := spawning.Queue(32)), daemon=True
    ).start()
    sizes = {"fine": (9 * FRAME // 2, FINE, 1.5), "frame": (6 * FINE, WIDTH, 1.5)}
    sizes |= {f"lead{k}": (3 * WIDTH, WIDTH, 0.5) for k in range(len(network.LEAD_DILATIONS))}
    sizes |= {f"joint{k}": (3 * WIDTH, WIDTH, 0.5) for k in range(len(network.JOINT_DILATIONS))}
    sizes |= {
        "trust": (WIDTH, WIDTH, 0.3),
        "spread": (2 * WIDTH, WIDTH, 0.1),
        "out": (WIDTH, 4, 0.3),
    }
    weights = first_weights(sizes)
    del weights["spread_bias"]
    return descend(network_loss, weights, iter(queue.get, None), STEPS)


def labelled_candidates(data: Path, unseen: bool, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Their features, and which of the three looks is the true one."""
    examples = Examples(data, seed, blocking=0.2, spare_wave_marks=unseen)
    rng, rows = np.random.default_rng(seed), []
    for _ in range(RECORDINGS // 2):
        seconds, count = rng.choice([10, 10, 20, 60]), rng.choice([1, 1, 1, 1, 2, 2, 4])
        x, beats, is_odd, _ = examples.draw(count, round(seconds * FS))
        with unseen_beat_finder() if unseen else nullcontext():
            leads = prepare([Signal(own, FS) for own in x])
            if leads is None or not len((found := find_candidates(leads)).places):
                continue
        distances, looks = np.abs(found.places / FS - beats[:, None]), np.zeros(len(found.places))
        is_matched = distances.min(1) < 0.1
        looks[distances.argmin(1)[is_matched]] = 1 + is_odd[is_matched]
        rows.append((compare(leads, found).features.astype(np.float32), looks.astype(int)))
    features, looks = map(np.concatenate, zip(*rows, strict=True))
    return features, looks


def train_cues(data: Path, unseen: bool) -> Weights:
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        parts = pool.starmap(labelled_candidates, [(data, unseen, 2), (data, unseen, 3)])
    features, looks = map(np.concatenate, zip(*parts, strict=True))
    rng, size = np.random.default_rng(0), features.shape[1]
    fixed = {"centre": features.mean(0), "spread": features.std(0)}
    fixed = {name: own.astype(np.float16) for name, own in fixed.items()}

    def loss(weights: Weights, batch: Any) -> jax.Array:
        scores = jax.nn.log_softmax(network.judge(weights | fixed, batch[0], jnp))
        return -jnp.take_along_axis(scores, batch[1][:, None], 1).mean()

    def batches() -> Iterator[Any]:
        while True:
            yield features[rows := rng.integers(len(looks), size=1024)], looks[rows]

    sizes = {"first": (size, 32, 1.0), "second": (32, 32, 1.0), "out": (32, 3, 0.3)}
    weights = descend(loss, first_weights(sizes), batches(), 2000) | fixed
    # The model has its own odds of a shape, so those of these examples are divided out.
    counts = np.bincount(looks)
    weights["out_bias"] -= np.log([1, *counts[1:] / counts[1:].sum()])
    return weights


def main() -> None:
    parts = {"network": train_network, "cues": train_cues}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--unseen", action="store_true")
    args = parser.parse_args()
    (folder := UNSEEN / "beats" if args.unseen else FOLDER).mkdir(parents=True, exist_ok=True)
    found = parts[args.part](args.data, args.unseen)
    halves: Any = {name: np.asarray(own, np.float16) for name, own in found.items()}
    np.savez_compressed(folder / f"{args.part}.npz", **halves)


if __name__ == "__main__":
    main()
