"""Compares each candidate with the recording's usual beat, and with the other candidates.

Each lead counts by the inverse of its own noise there, in which a lead that has fallen off has all
of the usual beat.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.special import expit

from cardiozoo.analyses.beats.propose.alignment import (
    QRS,
    SAMPLES_A_VALUE,
    SLACK,
    aligned,
    capped,
    cut_out,
    leaps,
    quantile,
    unit_vectors,
)
from cardiozoo.analyses.beats.propose.candidates import Candidates
from cardiozoo.analyses.beats.propose.leads import Leads
from cardiozoo.analyses.beats.propose.network import FS
from cardiozoo.analyses.beats.propose.noise import noise_power, whitened
from cardiozoo.analyses.common.dsp import bandpass

_BEFORE, _AFTER = np.arange(-75, -15, 3), np.arange(18, 105, 3)  # the P and the T wave
_NEIGHBOURS = 60  # candidates on each side


class Likeness(NamedTuple):
    """Arrays over candidates."""

    features: np.ndarray
    places: np.ndarray  # where the usual beat fits best, in samples
    spread: np.ndarray  # their sd, if it is such a beat
    membership: np.ndarray  # each one's part in the usual beat
    clarity: np.ndarray  # (candidate, lead): the usual beat over the noise, in sds
    whitened: np.ndarray  # (lead, sample)
    noise: np.ndarray  # (candidate, lead): its variance there

    def of_usual(self, is_usual: np.ndarray) -> "Likeness":
        """Once it is known which candidates look usual, they may leap to a better place."""
        shares = is_usual * (self.membership + 0.05)
        if (
            not shares.any()
            or not (far := leaps(self.whitened, self.places, shares, self.noise)).any()
        ):
            return self
        places, membership, _, spread = aligned(
            self.whitened, self.places + far, shares, self.noise
        )
        return self._replace(places=places, membership=membership, spread=spread)


def compare(leads: Leads, found: Candidates) -> Likeness:
    belief = expit(found.log_odds)
    sure, at = found.places[belief > 0.4], found.places.round().astype(int)
    x = bandpass(leads.values, FS, None, 40.0) / leads.level
    z = np.array([whitened(own, FS, sure) for own in x])
    noise = np.array([noise_power(own, FS, sure, 1.2)[at] for own in z]).T
    noise += 2e-3 * z.var(1) + 1e-12
    noise[~leads.present[:, at].T] = 1e12
    prior = belief**2 * (1.02 - expit(found.ventricular))
    places, membership, weights, spread = aligned(z, found.places, prior, noise)
    views = [(z, QRS), (x, QRS[::2]), (x, _BEFORE), (x, _AFTER)]
    cut = [cut_out(own, places, offsets) for own, offsets in views]
    usual = [_usual_nearby(own, membership[:, None] * weights) for own in cut]
    fits = [_fit(*pair, weights, membership) for pair in zip(cut, usual, strict=True)]
    clarity = np.sqrt((usual[0] ** 2).sum(2) * weights / SAMPLES_A_VALUE)
    loudness = np.log((weights * noise).sum(1) / weights.sum(1))
    general = [
        *found[1:],
        np.abs(places - found.places) / SLACK,
        np.log1p((clarity**2).sum(1)) / 2,
        loudness - quantile(loudness, membership),
        np.full(len(at), 1 / np.sqrt(1 + membership.sum())),
        np.minimum(np.minimum(found.places, x.shape[1] - found.places) / QRS[-1], 2),
    ]
    others = _among_neighbours(cut_out(x, found.places, QRS[::2]), weights, belief)
    features = np.column_stack([*general, *(own for fit in fits for own in fit), *others])
    return Likeness(features, places, spread, membership, clarity, z, noise)


def _usual_nearby(cut: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The mean of the other candidates, mostly of those nearby, as the shape drifts."""

    def of_others(rows: np.ndarray) -> np.ndarray:
        width = 2 * _NEIGHBOURS + 1
        near = width * ndimage.uniform_filter1d(rows, width, 0, mode="constant")
        return near - rows + 0.02 * (rows.sum(0) - rows)

    shares = capped(shares, shares.sum(1))[..., None]
    return of_others(shares * cut) / (np.abs(of_others(shares)) + 1e-6 * shares.max(0) + 1e-300)


def _fit(
    cut: np.ndarray, usual: np.ndarray, weights: np.ndarray, membership: np.ndarray
) -> list[np.ndarray]:
    """How well the usual beat explains each candidate, alone and against its own members."""
    pairs = (cut, usual), (usual, usual), (cut, cut)
    both, size, own = (np.einsum("clo,clo,cl->c", *pair, weights) + 1e-9 for pair in pairs)
    misfit = np.log(np.maximum(own - 2 * both + size, 1e-9) / size).clip(-7, 7)
    correlation = (both / np.sqrt(size * own)).clip(-1, 1)
    usual_misfit = quantile(misfit, membership)
    spread = quantile(misfit, membership, 0.85) - usual_misfit
    return [
        np.arcsinh(both / size).clip(-3, 3),
        np.log(own / size).clip(-8, 8) / 2,
        correlation,
        np.log(1.002 - correlation),
        misfit - usual_misfit,
        np.full(len(misfit), usual_misfit),
        np.full(len(misfit), spread),
    ]


def _among_neighbours(cut: np.ndarray, weights: np.ndarray, belief: np.ndarray) -> list[np.ndarray]:
    """How many look-alikes the network believes in, and how many it does not."""
    steady = np.median(weights, 0)
    unit, order = unit_vectors(cut, steady), np.arange(len(cut))
    size = np.log((cut**2).sum(2) @ steady + 1e-300) / 2
    near = order[:, None] + np.r_[-_NEIGHBOURS:0, 1 : _NEIGHBOURS + 1]
    is_there, near = (near >= 0) & (near < len(cut)), near.clip(0, len(cut) - 1)
    distance = (
        1 - np.take_along_axis(unit @ unit.T, near, 1) + (size[near] - size[:, None]) ** 2 / 2
    )
    total = (belief[near] * is_there).sum(1) + 1
    return [
        np.log((np.exp(-distance / reach) * is_there * own[near]).sum(1) / total + 1e-3) / 2
        for reach in (0.04, 0.2)
        for own in (belief, 1 - belief)
    ]
