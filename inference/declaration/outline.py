"""How a declaration's steps relate to the model as its author wrote it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

NOWHERE = -1


class Placement(NamedTuple):
    """Where the elements of a site outside the scan lie among the steps.

    Elements that share a step go to different layers, and each layer is a site of the step.
    """

    axis: int | None  # the site's time axis; None if the whole site belongs to one step
    steps: np.ndarray  # of each element; −1 stands for the first carry
    layers: dict[str, np.ndarray]  # by the layer's name: each step's element, or NOWHERE
    head: tuple[str, ...] = ()  # the sites of the start that hold the leading elements

    @property
    def is_every_step(self) -> bool:
        index = next(iter(self.layers.values()))
        return self.axis is not None and np.array_equal(self.steps, np.arange(len(index)))

    def by_step(self, layer: str, value: Any) -> Any:
        """From the site's shape to one row a step; a step with no element repeats the first."""
        rows = value[None] if self.axis is None else jnp.moveaxis(value, self.axis, 0)
        return rows[np.maximum(self.layers[layer], 0)]

    def by_element(self, series: Mapping[str, Any], time: int) -> np.ndarray:
        """From each layer's array, whose axis `time` counts steps, to one that counts elements."""
        parts = [np.expand_dims(series[name], time) for name in self.head]
        elements = [np.arange(len(self.head))]
        for layer, index in self.layers.items():
            parts.append(np.take(series[layer], np.flatnonzero(index != NOWHERE), time))
            elements.append(index[index != NOWHERE])
        order = np.argsort(np.concatenate(elements))
        joined = np.take(np.concatenate(parts, time), order, time)
        return joined.squeeze(time) if self.axis is None else joined


@dataclass(frozen=True)
class Outline:
    placements: Mapping[str, Placement] = field(default_factory=dict)
    hidden: frozenset[str] = frozenset()  # the backend's own states, sites and reports
    arguments: Mapping[str, str] = field(default_factory=dict)  # see `curved_reports`
    data: Mapping[str, Any] = field(default_factory=dict)  # observed, but resting on no state
    log_density: Any = 0.0  # of that data
    only_in_draws: tuple[str, ...] = ()  # sites that belong to no single step
    complete: Callable[..., Any] | None = None  # computes those from a draw of all others
    is_uniform: bool = True  # whether the first and the last step are like any other


def unused_name(name: str, taken: Any) -> str:
    while name in taken:
        name += "_site"
    return name
