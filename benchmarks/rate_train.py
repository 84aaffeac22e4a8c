"""Learn the cues that `rate_choice` gets of a pulse with no accelerometer, from simulated wrists.

    python benchmarks/rate_train.py

The loss is the log chance that the model's own posterior gives to the true rate, so a ridge that
may be the steps' gets a weak cue. It takes about ten minutes on one core.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from rate_examples import FS, Wrist
from training import Weights, descend, first_weights, smoothed

from cardiozoo.analyses.common.signals import Signal
from cardiozoo.analyses.rate.propose.network import COARSE_BLOCKS, FINE_BLOCKS, respond
from cardiozoo.analyses.rate.propose.spectra import HOP_SECONDS, ridge_features
from cardiozoo.analyses.rate.propose.views import calm_size, views_of
from cardiozoo.models.rate_choice import RATES, move_chances, moved, rate_choice

EXAMPLES, STEPS, FINE, COARSE = 2500, 2500, 12, 24
SHAPES = ((3, 152), (3, 152), (3, 152), (8, 12))  # recordings and windows of the batches, in turn
OUT = Path(__file__).parents[1] / "toolkit" / "analyses" / "rate" / "data" / "cues.npz"


def example(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    x, bpm = Wrist(rng).recording()
    view = views_of([pulse := Signal(x, FS)], "pulse")[0]
    features = ridge_features(view.values[0], view.scale[0], calm_size(pulse))
    return features.astype(np.float16), bpm[:: round(HOP_SECONDS * FS)].astype(np.float32)


def rate_moves() -> Array:
    """From each rate to each, by the model's defaults. Single precision needs a floor."""
    given = rate_choice.__kwdefaults__ or {}
    chances = move_chances(*(given[name] for name in ("wander", "surge", "leap", "fs")))
    places = np.arange(len(RATES))[:, None]
    moves = jnp.full((len(RATES), len(RATES)), 1e-14)
    return moves.at[places, moved(places, np.arange(len(chances)))].add(chances)


def loss(weights: Weights, batch: Any) -> Array:
    features, bpm = batch
    chances = smoothed(respond(weights, features, jnp).swapaxes(0, 1), rate_moves()).swapaxes(0, 1)
    near = jnp.exp(-0.5 * (jnp.log(RATES / bpm[..., None]) / 0.009) ** 2)
    return -jnp.log((chances * near).sum(-1) + 1e-7).mean()


def train(found: list[tuple[np.ndarray, np.ndarray]], steps: int = STEPS) -> Weights:
    rng = np.random.default_rng(0)

    def batches() -> Iterator[Any]:
        for step in range(steps):
            count, windows = SHAPES[step % len(SHAPES)]
            span = slice(first := rng.integers(len(found[0][1]) - windows + 1), first + windows)
            chosen = [found[k] for k in rng.integers(len(found), size=count)]
            yield tuple(np.array([own[part][span] for own in chosen], "f") for part in (0, 1))

    sizes = {"first": (found[0][0].shape[-1], FINE, 0.7), "down": (FINE, COARSE, 1.0)}
    sizes |= {f"fine{k}": (3 * FINE, FINE, 0.4) for k in range(len(FINE_BLOCKS))}
    for name in ("coarse", "wide"):
        sizes |= {f"{name}{k}": (3 * COARSE, COARSE, 0.4) for k in range(len(COARSE_BLOCKS) // 2)}
    sizes |= {"rivals": (COARSE, COARSE, 0.2), "up": (COARSE, FINE, 0.3)}
    sizes |= {"last": (FINE, FINE, 1.0), "out": (FINE, 1, 0.05)}
    return descend(loss, first_weights(sizes), batches(), steps)


if __name__ == "__main__":
    simulation = np.random.default_rng(0)
    learned = train([example(simulation) for _ in range(EXAMPLES)])
    np.savez_compressed(OUT, **{name: np.asarray(own, np.float16) for name, own in learned.items()})
