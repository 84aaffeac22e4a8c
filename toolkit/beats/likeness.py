"""Compares each candidate with the recording's usual beat, and with the other candidates.

Each lead counts by the inverse of its own noise there, in which a lead that has fallen off has all
of the usual beat.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, signal
from scipy.special import expit

from cardiozoo.beats.candidates import Candidates
from cardiozoo.beats.leads import Leads
from cardiozoo.beats.network import FS
from cardiozoo.beats.noise import noise_power, whitened
from cardiozoo.dsp import bandpass, windows

QRS = np.arange(-25, 36)  # samples from a candidate
_BEFORE, _AFTER = np.arange(-75, -15, 3), np.arange(18, 105, 3)  # the P and the T wave
_SLACK = 10  # samples by which a candidate may move
_NEIGHBOURS = 60  # candidates on each side
_SAMPLES_A_VALUE = 3.5  # of whitened noise, whose band is that much narrower than it could be
_TAPER = signal.windows.tukey(len(QRS), 0.4)


class Likeness(NamedTuple):
    """Arrays over candidates."""

    features: np.ndarray
    places: np.ndarray  # where the usual beat fits best, in samples
    spread: np.ndarray  # their sd, if it is such a beat
    membership: np.ndarray  # each one's part in the usual beat
    clarity: np.ndarray  # (candidate, lead): the usual beat over the noise, in sds


def compare(leads: Leads, found: Candidates) -> Likeness:
    belief = expit(found.log_odds)
    sure, at = found.places[belief > 0.4], found.places.round().astype(int)
    x = bandpass(leads.values, FS, None, 40.0) / leads.level
    z = np.array([whitened(own, FS, sure) for own in x])
    noise = np.array([noise_power(own, FS, sure, 1.2)[at] for own in z]).T
    noise += 2e-3 * z.var(1) + 1e-12
    noise[~leads.present[:, at].T] = 1e12
    prior = belief**2 * (1.02 - expit(found.ventricular))
    places, membership, weights, spread = _aligned(z, found.places, prior, noise)
    views = [(z, QRS), (x, QRS[::2]), (x, _BEFORE), (x, _AFTER)]
    cut = [_cut(own, places, offsets) for own, offsets in views]
    usual = [_usual_nearby(own, membership[:, None] * weights) for own in cut]
    fits = [_fit(*pair, weights, membership) for pair in zip(cut, usual, strict=True)]
    clarity = np.sqrt((usual[0] ** 2).sum(2) * weights / _SAMPLES_A_VALUE)
    loudness = np.log((weights * noise).sum(1) / weights.sum(1))
    general = [
        *found[1:],
        np.abs(places - found.places) / _SLACK,
        np.log1p((clarity**2).sum(1)) / 2,
        loudness - _typical(loudness, membership),
        np.full(len(at), 1 / np.sqrt(1 + membership.sum())),
        np.minimum(np.minimum(found.places, x.shape[1] - found.places) / QRS[-1], 2),
    ]
    others = _among_neighbours(_cut(x, found.places, QRS[::2]), weights, belief)
    features = np.column_stack([*general, *(own for fit in fits for own in fit), *others])
    return Likeness(features, places, spread, membership, clarity)


def _cut(leads: np.ndarray, places: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """(candidate, lead, offset), each about its own mean."""
    cut = np.stack([windows(own, places, offsets) for own in leads], 1)
    return cut - cut.mean(2, keepdims=True)


def _aligned(
    z: np.ndarray, places: np.ndarray, prior: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The places, the membership, the leads' weights and the places' sd."""
    at, rows, weights = places.round(), np.arange(len(places)), 1 / noise
    wide = _cut(z, at, np.arange(QRS[0] - _SLACK, QRS[-1] + _SLACK + 1))
    shifted = sliding_window_view(wide, len(QRS), axis=2)
    beats = shifted[:, :, _SLACK]
    membership = prior * _like_the_commonest(_unit(beats * _TAPER, weights), prior)
    # A lead that is off for most of the time would otherwise learn a flat beat.
    is_on = ((beats**2).mean(2) / noise - 1).clip(0.05, 1) if len(z) > 1 else 1
    for _ in range(3):
        shares = membership[:, None] * is_on * _capped(weights, membership)
        usual = np.einsum("cl,clo->lo", shares, beats) / (shares.sum(0)[:, None] + 1e-300)
        match = np.einsum("clso,lo->cls", shifted, usual * _TAPER)
        match = np.einsum("cls,cl->cs", match, weights)
        best = match.argmax(1)
        beats = shifted[rows, :, best]
        weights = 1 / (noise + 0.5 * ((beats - usual) ** 2).mean(2))
        likeness = (_unit(beats * _TAPER, weights) * _unit(usual * _TAPER, weights)).sum(1)
        membership = prior * np.clip(likeness / max(_typical(likeness, prior, 0.7), 0.1), 0, 1) ** 8
    left, top, right = (match[rows, (best + k).clip(0, 2 * _SLACK)] for k in (-1, 0, 1))
    between = (right - left) / np.maximum(2 * (2 * top - left - right), 1e-300)
    places = at + best - _SLACK + between.clip(-0.5, 0.5)
    slope = np.gradient(usual, axis=1)
    variance = 1 / (weights @ (slope**2).sum(1) / _SAMPLES_A_VALUE + _SLACK**-2)
    residual = beats - usual + between.clip(-0.5, 0.5)[:, None, None] * slope
    jitter = _shape_jitter(residual, slope, weights, membership, variance)
    return places, membership, weights, np.sqrt(variance + jitter)


def _shape_jitter(
    residual: np.ndarray,
    slope: np.ndarray,
    weights: np.ndarray,
    membership: np.ndarray,
    variance: np.ndarray,
) -> float:
    """The variance that changes of shape add to a beat's time, in samples squared.

    Each half of the complex gives a time. Half their difference errs as much as their mean does.
    """
    information = (np.median(weights, 0) @ slope**2).cumsum()
    is_early = information < information[-1] / 2
    shifts = [
        np.einsum("clo,lo,cl->c", residual, half * slope, weights)
        / (weights @ (half * slope**2).sum(1) + 1e-300)
        for half in (is_early, ~is_early)
    ]
    half_difference = _typical(np.abs(shifts[0] - shifts[1]) / 2, membership, 0.68)
    return max(half_difference**2 - _typical(variance, membership), 0.0)


def _like_the_commonest(unit: np.ndarray, prior: np.ndarray) -> np.ndarray:
    seeds = np.sort(np.argsort(-prior)[: max(round(2 * prior.sum()), 1)])
    seeds = seeds[:: -(-len(seeds) // 100)]
    likeness = np.maximum(unit[seeds] @ unit.T, 0) ** 4
    return likeness[(likeness @ prior * prior[seeds]).argmax()]


def _usual_nearby(cut: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The mean of the other candidates, mostly of those nearby, as the shape drifts."""

    def of_others(rows: np.ndarray) -> np.ndarray:
        width = 2 * _NEIGHBOURS + 1
        near = width * ndimage.uniform_filter1d(rows, width, 0, mode="constant")
        return near - rows + 0.02 * (rows.sum(0) - rows)

    shares = _capped(shares, shares.sum(1))[..., None]
    return of_others(shares * cut) / (np.abs(of_others(shares)) + 1e-6 * shares.max(0) + 1e-300)


def _fit(
    cut: np.ndarray, usual: np.ndarray, weights: np.ndarray, membership: np.ndarray
) -> list[np.ndarray]:
    """How well the usual beat explains each candidate, alone and against its own members."""
    pairs = (cut, usual), (usual, usual), (cut, cut)
    both, size, own = (np.einsum("clo,clo,cl->c", *pair, weights) + 1e-9 for pair in pairs)
    misfit = np.log(np.maximum(own - 2 * both + size, 1e-9) / size).clip(-7, 7)
    correlation = (both / np.sqrt(size * own)).clip(-1, 1)
    usual_misfit = _typical(misfit, membership)
    spread = _typical(misfit, membership, 0.85) - usual_misfit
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
    unit, order = _unit(cut, steady), np.arange(len(cut))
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


def _unit(cut: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted leads of each candidate as one vector of length one."""
    scaled = cut * np.sqrt(weights)[..., None]
    rows = scaled.reshape(len(scaled), -1)
    return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300)


def _capped(weights: np.ndarray, membership: np.ndarray) -> np.ndarray:
    """So that a few quiet moments do not make the whole template."""
    return np.minimum(weights, [_typical(own, membership, 0.6) for own in weights.T])


def _typical(values: np.ndarray, weights: np.ndarray, share: float = 0.5) -> float:
    """A weighted quantile."""
    order = values.argsort()
    mass = weights[order].cumsum()
    return float(values[order[np.searchsorted(mass, share * mass[-1])]])
