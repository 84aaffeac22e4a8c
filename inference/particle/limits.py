"""How many particles a run needs, and how many would exhaust memory or never end."""

from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np

from cardiozoo.inference.declaration.declaration import Declaration, Reading

MOST_PARTICLES = 10**7
MOST_VITERBI_PARTICLES = 10**4  # a step scores every pair at once
_MOST_PAIRS = 10**13  # over a run; a day at 250 Hz with 150 particles has a twentieth of that
_MOST_KEPT = 2**30  # numbers in a result
_MOST_REPEATED_WORK = 2.5e7  # numbers moved in a run: about a tenth of a second
FEWEST_REPEATED, _MOST_REPEATED = 16, 4096
PILOT_RUNS = 32
CALM_WEIGHTS = 0.3  # a variance of log weights that keeps three quarters of the draws
_HOPELESS = 50  # times the particles that can be afforded


def numbers_per_particle(declaration: Declaration) -> int:
    items: Any = (*declaration.states, *declaration.reports, *declaration.transition.sites)
    return sum(prod(item.shape) for item in items)


def affordable(reading: Reading, linear: int = 0) -> int:
    """The most particles for a filter that is to run thousands of times, with `linear` states."""
    declaration = reading.declaration
    work = reading.length * (4 + numbers_per_particle(declaration) + linear**2 / 2)
    return int(np.clip(_MOST_REPEATED_WORK / work, FEWEST_REPEATED, _MOST_REPEATED))


def enough_particles(
    estimates: Callable[[int], np.ndarray], count: int, most: int, goal: float
) -> tuple[int, float]:
    """A number of particles at which the log evidence's `estimates` have about the `goal` variance,
    and that variance. Each number tried costs a compilation."""
    count = min(count, most)
    for tries_left in (2, 1, 0):
        found = estimates(count)
        variance = float(found.var(ddof=1)) if np.isfinite(found).all() else np.inf
        wanted = count * min(variance / goal, 16.0)
        is_hopeless = np.isfinite(variance) and count * variance / goal > _HOPELESS * most
        if variance <= 1.5 * goal or count >= most or is_hopeless or not tries_left:
            break
        count = min(int(2 ** np.ceil(np.log2(wanted))), most)
    return count, variance


def check_pairs(particles: int, partners: int, length: int, what: str) -> None:
    if (pairs := particles * partners * length) > _MOST_PAIRS:
        raise ValueError(
            f"num_particles × {what} × time steps is {pairs:.2g}, and the limit is "
            f"{_MOST_PAIRS:.0e}. Use fewer, or a shorter series."
        )


def check_kept(declaration: Declaration, copies: int, length: int, option: str) -> None:
    if (numbers := copies * length * numbers_per_particle(declaration)) > _MOST_KEPT:
        raise ValueError(
            f"{option} asks for about {numbers / 2**27:.0f} GiB of results, and the limit is "
            f"{_MOST_KEPT // 2**27} GiB. Ask for less, or use a shorter series."
        )
