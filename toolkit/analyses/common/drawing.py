"""Draws of a few long sites, a few at a time, as one draw holds every state of the model."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cardiozoo.errors import InputError

_AT_ONCE = 20
MOST_BYTES = 4 * 2**30


def draws_in_turn(
    method: Callable[..., Any],
    seed: int,
    count: int,
    arguments: dict[str, Any],
    sites: Sequence[str],
) -> np.ndarray:
    """(site, draw, time). `method(num_draws=)` is the method with its model. An observed site gives
    its posterior predictive."""
    runner, found = method(num_draws=min(count, _AT_ONCE)), []
    for first in range(0, count, _AT_ONCE):
        result = runner.run(seed * count + first, **arguments)
        groups = [name for name in ("posterior_predictive", "posterior") if name in result]
        held = {name: own for group in groups for name, own in result[group].dataset.items()}
        if missing := [site for site in sites if site not in held]:
            raise InputError(f"This model and method give no draws of '{missing[0]}'.")
        found.append(
            np.array([held[site].values[0, : count - first] for site in sites], np.float32)
        )
    return np.concatenate(found, 1)


def require_room(draws: int, values: int) -> None:
    """For so many single-precision `values` in each draw."""
    if 4 * draws * values > MOST_BYTES:
        raise InputError(
            f"{draws} draws of this signal take {4 * draws * values / 2**30:.1f} GiB, and the "
            f"limit is {MOST_BYTES // 2**30}. Ask for at most {MOST_BYTES // (4 * values)}, or "
            "pass a part of the recording."
        )
