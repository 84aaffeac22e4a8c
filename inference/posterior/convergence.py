"""Rank-normalized R-hat and bulk effective size (Vehtari, Gelman, Simpson et al. 2021)."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri

HIGHEST_R_HAT = 1.01
_LEAST_SIZE, _LEAST_SHARE = 400, 0.2  # whichever asks for less
_MOST_ELEMENTS = 64  # of one variable, evenly spaced


class Convergence(NamedTuple):
    """The worst over all the elements."""

    r_hat: float
    ess: float
    worst: str
    draws: int
    elements: int

    @property
    def is_good(self) -> bool:
        """Among many elements, or with few draws, chance alone raises the largest R-hat."""
        chance = (2 + np.log(max(self.elements, 1))) * 2 / max(self.ess, 1)
        is_mixed = self.r_hat <= np.clip(1 + chance, HIGHEST_R_HAT, 1.05)
        return bool(is_mixed and self.ess >= min(_LEAST_SIZE, _LEAST_SHARE * self.draws))

    @property
    def doubts(self) -> tuple[str, ...]:
        if np.isnan(self.r_hat):
            return ("There are too few draws to check the chains.",)
        said = (
            f"The chains have not converged: R-hat reaches {self.r_hat:.3f}, and '{self.worst}' "
            f"has an effective size of {self.ess:.0f}. Ask for more draws."
        )
        return () if self.is_good else (said,)


def convergence_of(group: Any) -> Convergence:
    return convergence({str(name): own.values for name, own in group.data_vars.items()})


def convergence(draws: Mapping[str, np.ndarray]) -> Convergence:
    """Each array leads with (chain, draw). Constants are left out; too few draws give NaN."""
    rows, count = [], 0
    for name, values in draws.items():
        count, half = values.shape[0] * values.shape[1], values.shape[1] // 2
        if half < 2:
            return Convergence(np.nan, np.nan, name, count, 0)
        places = np.unique(np.linspace(0, values[0, 0].size - 1, _MOST_ELEMENTS).astype(int))
        if not values.size:
            continue
        index: Any = np.unravel_index(places, values.shape[2:] or (1,))
        flat = values.reshape(*values.shape[:2], *values.shape[2:] or (1,))[
            (slice(None), slice(None), *index)
        ].astype(float)
        halves = np.concatenate([flat[:, :half], flat[:, -half:]])
        halves = halves[..., np.ptp(halves, axis=(0, 1)) > 1e-12 * np.abs(halves).max((0, 1))]
        if not halves.size:
            continue
        bulk, tails = map(_normal_scores, (halves, np.abs(halves - np.median(halves, (0, 1)))))
        with np.errstate(divide="ignore", invalid="ignore"):
            r_hat = np.fmax(gelman_rubin(bulk), gelman_rubin(tails))
            sizes = effective_sample_size(bulk)
        sizes = np.where(sizes > 0, np.minimum(sizes, count * np.log10(count)), count)
        rows.append((float(sizes.min()), float(r_hat.max()), name, len(sizes)))
    if not rows:
        return Convergence(1.0, float(count), "", count, 0)
    size, _, worst, _ = min(rows)
    return Convergence(max(r[1] for r in rows), size, worst, count, sum(r[3] for r in rows))


def _normal_scores(values: np.ndarray) -> np.ndarray:
    """Of the ranks among all chains and draws; ties share one."""
    columns = values.reshape(-1, values.shape[2]).T
    ranks = np.empty(columns.shape)
    for rank, column in zip(ranks, columns, strict=True):
        _, places, counts = np.unique(column, return_inverse=True, return_counts=True)
        rank[:] = (counts.cumsum() - (counts - 1) / 2)[places]
    return ndtri((ranks.T - 0.375) / (len(ranks.T) + 0.25)).reshape(values.shape)
