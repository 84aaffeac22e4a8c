"""What the small networks that propose cues have in common. It runs on NumPy's arrays and JAX's."""

from collections.abc import Mapping
from functools import cache
from importlib.resources import files
from importlib.resources.abc import Traversable
from typing import Any

import numpy as np

Weights = Mapping[str, Any]


@cache
def shipped_weights(analysis: str, name: str = "cues") -> Weights:
    return read_weights(files(f"cardiozoo.analyses.{analysis}") / "data" / f"{name}.npz")


def read_weights(path: Traversable) -> Weights:
    with path.open("rb") as file, np.load(file) as saved:
        return {name: own.astype(np.float32) for name, own in saved.items()}


def layer(weights: Weights, name: str, h: Any) -> Any:
    flat = h.reshape(-1, h.shape[-1]) @ weights[name] + weights[f"{name}_bias"]
    return flat.reshape(*h.shape[:-1], -1)


def with_neighbours(h: Any, reach: int, axis: int = -2, xp: Any = np) -> Any:
    """Each place's features between those `reach` places before and after it; zero beyond the ends.
    `axis` counts from the last."""
    rest = -axis - 1
    padded = xp.pad(h, [(0, 0)] * (h.ndim + axis) + [(reach, reach)] + [(0, 0)] * rest)
    sides = (slice(None, -2 * reach), slice(2 * reach, None))
    before, after = (padded[(..., own, *[slice(None)] * rest)] for own in sides)
    return xp.concatenate([before, h, after], -1)
