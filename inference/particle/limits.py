"""Refuses a run that would exhaust memory or never end, before anything is allocated."""

from math import prod
from typing import Any

from cardiozoo.inference.declaration.declaration import Declaration

MOST_PARTICLES = 10**7
MOST_VITERBI_PARTICLES = 10**4  # a step scores every pair at once
_MOST_PAIRS = 10**13  # over a run; a day at 250 Hz with 150 particles has a twentieth of that
_MOST_KEPT = 2**30  # numbers in a result


def numbers_per_particle(declaration: Declaration) -> int:
    items: Any = (*declaration.states, *declaration.reports, *declaration.transition.sites)
    return sum(prod(item.shape) for item in items)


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
