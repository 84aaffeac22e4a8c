"""Learn the cues that `rate_choice` gets of a pulse with no accelerometer, from simulated wrists.

    python benchmarks/rate_train.py

The loss is the log chance that the model's own posterior gives to the true rate, so a ridge that
may be the steps' gets a weak cue. It takes about ten minutes on one core.
"""

from collections.abc import Iterator
from itertools import cycle
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from rate_examples import FS, Wrist
from training import Weights, descend, first_weights, smoothed

from cardiozoo.models.rate_choice import RATES, move_chances, moved, rate_choice
from cardiozoo.rate.network import COARSE_BLOCKS, FINE_BLOCKS, LEAP, respond
from cardiozoo.rate.spectra import HOP_SECONDS, ridge_features
from cardiozoo.rate.views import calm_size, views_of
from cardiozoo.signals import Signal

EXAMPLES, STEPS, FINE, COARSE = 2500, 3800, 12, 24
# Of the batches, in turn: how many recordings, of how many windows, and the share of ideal pulses.
SHAPES = ((3, 152, 0.1), (3, 152, 0.1), (12, 11, 0.6), (3, 152, 0.1), (8, 30, 0.4))
OUT = Path(__file__).parents[1] / "toolkit" / "rate" / "data" / "cues.npz"


def example(rng: np.random.Generator, windows: int, ideal: float) -> tuple[np.ndarray, np.ndarray]:
    size = round((windows - rng.uniform(0, 0.9)) * HOP_SECONDS * FS)
    x, bpm = (own[-size:] for own in Wrist(rng, rng.random() < ideal).recording())
    view = views_of([pulse := Signal(x, FS)], "pulse")[0]
    features = ridge_features(view.values[0], view.scale[0], calm_size(pulse))
    return features.astype(np.float16), bpm[:: round(HOP_SECONDS * FS)].astype(np.float32)


def rate_moves() -> Array:
    """From each rate to each, as the model moves. Single precision needs a floor."""
    given = rate_choice.__kwdefaults__ or {}
    chances = move_chances(given["wander"], given["surge"], LEAP, given["fs"])
    places = np.arange(len(RATES))[:, None]
    moves = jnp.full((len(RATES), len(RATES)), 1e-14)
    return moves.at[places, moved(places, np.arange(len(chances)))].add(chances)


def loss(weights: Weights, batch: Any) -> Array:
    features, bpm = batch
    chances = smoothed(respond(weights, features, jnp).swapaxes(0, 1), rate_moves()).swapaxes(0, 1)
    near = jnp.exp(-0.5 * (jnp.log(RATES / bpm[..., None]) / 0.009) ** 2)
    return -jnp.log((chances * near).sum(-1) + 1e-7).mean()


def train(found: dict[int, list[Any]], steps: int = STEPS) -> Weights:
    """`found` holds the examples by their number of windows."""
    rng = np.random.default_rng(0)

    def batches() -> Iterator[Any]:
        for count, windows, _ in cycle(SHAPES):
            chosen = [found[windows][k] for k in rng.integers(len(found[windows]), size=count)]
            yield tuple(np.array(part, "f") for part in zip(*chosen, strict=True))

    sizes = {"first": (next(batches())[0].shape[-1], FINE, 0.7), "down": (FINE, COARSE, 1.0)}
    sizes |= {f"fine{k}": (3 * FINE, FINE, 0.4) for k in range(len(FINE_BLOCKS))}
    for name in ("coarse", "wide"):
        sizes |= {f"{name}{k}": (3 * COARSE, COARSE, 0.4) for k in range(len(COARSE_BLOCKS) // 2)}
    sizes |= {"rivals": (COARSE, COARSE, 0.2), "up": (COARSE, FINE, 0.3)}
    sizes |= {"last": (FINE, FINE, 1.0), "out": (FINE, 1, 0.05)}
    return descend(loss, first_weights(sizes), batches(), steps)


if __name__ == "__main__":
    simulation = np.random.default_rng(0)
    recordings = {
        windows: [example(simulation, windows, ideal) for _ in range(EXAMPLES)]
        for _, windows, ideal in dict.fromkeys(SHAPES)
    }
    learned = train(recordings)
    np.savez_compressed(OUT, **{name: np.asarray(own, np.float16) for name, own in learned.items()})
